"""One small regression for each of very many responses."""
