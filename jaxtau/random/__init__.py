"""Counter-based random bits, and the variates made from them."""
