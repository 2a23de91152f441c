"""Pure JAX functions of one data set. They know nothing of batches or compilation."""
