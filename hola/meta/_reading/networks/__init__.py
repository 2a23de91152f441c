"""A network's file, with a row for each arm, each contrast or each trial."""
