"""The particle filter: its compiled loop, its passes, its search, and paths given the data."""
