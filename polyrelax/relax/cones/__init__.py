"""One module for each way to relax X = xx'."""
