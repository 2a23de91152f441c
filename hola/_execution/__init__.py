"""Compiling, caching, padding, batching, threads, devices and remote workers."""
