"""Branch and prune for few variables, on batches of boxes, and the list of all solutions."""
