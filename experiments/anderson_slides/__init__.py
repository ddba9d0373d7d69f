"""Anderson: "Computational methods for stochastic models of biochemical systems", slides."""
