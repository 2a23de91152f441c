"""What every layer uses: errors, statuses, types, random streams, small linear algebra, display."""
