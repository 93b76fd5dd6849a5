"""The methods inside other libraries: optax and SciPy."""
