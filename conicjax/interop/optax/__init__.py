"""The methods as links of an optax chain."""
