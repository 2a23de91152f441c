"""The analyses of independent studies, each with its result."""
