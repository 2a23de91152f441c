"""What users hold: fits, tests, intervals and profiles, with their tables and plots."""
