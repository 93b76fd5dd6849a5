"""Whether code is being traced or run."""

import jax
import numpy as np
from jax import lax


def is_traced(value: object) -> bool:
    return isinstance(value, jax.core.Tracer)


def setting(name: str) -> object:
    """A setting of JAX, as a `with` block in this thread may have changed it."""
    return getattr(jax.config, f"jax_{name}")


def runs_now(arguments: object) -> bool:
    """Whether a compiled call on these arguments would run at once, and not be traced."""
    probe = lax.stop_gradient(jax.device_put(np.int32(0)))  # a tracer inside any jit
    traced = any(map(is_traced, jax.tree.leaves((arguments, probe))))
    return not traced and not setting("disable_jit")
