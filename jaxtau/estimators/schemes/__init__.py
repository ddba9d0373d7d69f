"""Sums of levels: how each estimator builds its own, and samples it to a tolerance."""
