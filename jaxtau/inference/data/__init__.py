"""Observations: their reader, their noise, and the order in which likelihoods take them."""
