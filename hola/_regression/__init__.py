"""Regression from a formula: what it asks for, and the data that it picks from a table."""
