"""What the paths that a sample lacks could do to an estimate."""
