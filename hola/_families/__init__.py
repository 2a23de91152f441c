"""Distributions, each with its expected log-likelihood or its pivot where it has one."""
