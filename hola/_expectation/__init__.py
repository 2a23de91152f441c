"""K(a, b), the expected log-likelihood: the one seam between a model and its statistics."""
