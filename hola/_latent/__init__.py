"""Latent normal effects: find how the observations share them, and integrate them out."""
