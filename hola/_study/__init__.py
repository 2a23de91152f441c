"""Simulation studies. A method is one of `Fit.test`'s, or a function that the study is given."""
