"""Expectations to a tolerance: Monte Carlo, multilevel, dual weights and control variates."""
