"""Estimates, statistics and intervals, written once for `hola.pure` and for `Model` and `Fit`.

A module holds its statistic's formulas, as kernels on one data set, and the steps that put them
together. Those steps work on a batch; `batch.py` explains how they also run under a JAX trace.
"""
