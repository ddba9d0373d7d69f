"""Two paths that share their Poisson processes, for the levels of an estimate."""
