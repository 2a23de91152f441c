"""Simulation studies. They sit above `hola.meta`, whose classical methods can take part."""
