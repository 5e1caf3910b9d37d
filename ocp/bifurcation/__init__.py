"""How equilibria, cycles and basins change with the parameters."""
