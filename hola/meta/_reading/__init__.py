"""From a table to studies: one matcher of columns and one set of checks, for every command."""
