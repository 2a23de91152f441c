"""Headlines, plots and the HTML report."""
