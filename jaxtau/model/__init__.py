"""Networks, their expressions, and the kernels that evaluate them."""
