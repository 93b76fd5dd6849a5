"""What a model is, and what the models share."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array


class Model(NamedTuple):
    objective: Callable[[Array], Array]
    x0: np.ndarray


def flat(loss: Callable[..., Array], *starts: Any) -> Model:
    """A loss of several arrays, as a function of one vector."""
    # Unlike ravel_pytree, this keeps float64 whether or not JAX has it switched on yet.
    arrays = [np.asarray(start, float) for start in starts]
    ends = np.cumsum([array.size for array in arrays])

    def objective(x: Array) -> Array:
        parts = (
            x[end - a.size : end].reshape(a.shape) for a, end in zip(arrays, ends, strict=True)
        )
        return loss(*parts)

    return Model(objective, np.concatenate([array.ravel() for array in arrays]))


def cross_entropy(logits: Array, labels: np.ndarray) -> Array:
    chosen = np.eye(logits.shape[1])[labels]
    return -(chosen * jax.nn.log_softmax(logits)).sum(axis=1).mean()
