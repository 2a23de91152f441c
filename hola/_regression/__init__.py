"""Regression from a formula: the data that it picks, its model, and what is asked of its fit."""
