"""The master equation on a fixed list of states, as a JAX function of the fitted values."""
