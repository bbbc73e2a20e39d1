"""MPS, free or fixed."""
