"""One module for each family of valid inequalities."""
