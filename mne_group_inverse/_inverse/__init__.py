"""From data to source estimates, and what users do with those."""
