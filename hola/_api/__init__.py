"""What users hold: models, fits, tests, intervals and profiles, with their tables and plots."""
