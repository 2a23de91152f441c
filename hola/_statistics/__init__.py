"""A module for each test statistic, with its formula. methods.py lists them by name."""
