"""Maximisers, as pure JAX functions of one data set."""
