"""The methods of meta-analysis, each for a batch of data sets at once."""
