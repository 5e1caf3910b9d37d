"""Equilibria, and the reference points of harvesting among them."""
