"""What a user declares: parameters, distributions, data and the model."""
