"""NumPy drivers that turn kernel calls into estimates, statistics and interval ends."""
