"""All that leans on JAX's insides, and the pytree and compilation tools built on it."""
