"""All that leans on JAX's internals. Try this package first when a new JAX comes out."""
