"""Running small traced functions in NumPy, so that XLA need not compile them."""
