"""From catches and indices of abundance to a model."""
