"""Analyses of grouped data. Each reads its file into a `Setup`, and shares the rest."""
