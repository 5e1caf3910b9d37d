"""Optimal plans: finding them, making them exact and checking them."""
