"""Likelihoods of observed counts, and the rates that maximise them."""
