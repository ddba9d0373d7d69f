"""The likelihoods that need no bridges, and the searches for their peaks."""
