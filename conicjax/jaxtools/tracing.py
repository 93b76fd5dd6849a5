"""Whether code is being traced or run."""

import contextlib
import sys

import jax
import numpy as np
from jax import lax


def is_traced(value: object) -> bool:
    return isinstance(value, jax.core.Tracer)


def is_eager(arguments: object = ()) -> bool:
    """Whether no transform is under way, and `jit` compiles. If JAX cannot tell, this is false."""
    outermost = getattr(sys.modules.get("jax._src.core"), "trace_state_clean", bool)()
    traced = any(map(is_traced, jax.tree.leaves(arguments)))  # under ensure_compile_time_eval
    return outermost and not (traced or setting("disable_jit"))


def setting(name: str) -> object:
    """A setting of JAX, as a `with` block in this thread may have changed it."""
    return getattr(jax.config, f"jax_{name}")


def runs_now(arguments: object) -> bool:
    """Whether a compiled call on these arguments would run at once, and not be traced."""
    probe = lax.stop_gradient(jax.device_put(np.int32(0)))  # a tracer inside any jit
    traced = any(map(is_traced, jax.tree.leaves((arguments, probe))))
    return not traced and not setting("disable_jit")


def eagerly() -> contextlib.AbstractContextManager[None]:
    """Within this, a call on arrays that are not traced runs at once, even inside a transform."""
    return jax.core.eval_context()
