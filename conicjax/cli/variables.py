"""The variables of a run as one flat vector, with a name for each entry."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

from conicjax.cli.config.values import match
from conicjax.cli.errors import ConfigError
from conicjax.core.checks import unknown
from conicjax.core.passive import restored


def as_arrays(point: Any, dtype: str) -> Any:
    """A config's point, a list or a table of lists, as an array or a dict of arrays."""
    if isinstance(point, dict):
        return {name: np.asarray(entry, dtype) for name, entry in point.items()}
    return np.asarray(point, dtype)


@dataclasses.dataclass(frozen=True)
class Variables:
    template: Any  # x0, as the objective takes it
    x0: np.ndarray
    unflatten: Callable[[Any], Any]

    @classmethod
    def of(cls, x0: Any, dtype: str) -> Self:
        leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(x0)]
        if not any(a.size for a in leaves) or any(a.dtype.kind not in "iuf" for a in leaves):
            raise ConfigError("x0", "Expected real numbers, one or more.")
        template = jax.tree.map(lambda leaf: np.asarray(leaf, dtype), x0)
        flat, unflatten = ravel_pytree(template)
        return cls(template, np.asarray(flat), lambda x: restored(unflatten(x)))

    @property
    def size(self) -> int:
        return self.x0.size

    def names(self) -> list[str]:
        """Such as x[0], or x.rate and x.weights[1,2] where x0 is a table."""
        return [
            f"x.{jax.tree_util.keystr(path, simple=True, separator='.')}".removesuffix(".")
            + (f"[{','.join(map(str, index))}]" if index else "")
            for path, leaf in jax.tree.leaves_with_path(self.template)
            for index in np.ndindex(leaf.shape)
        ]

    def spread(self, key: str, given: Any, missing: float | None = None) -> np.ndarray:
        """A config's point as a flat vector. One number stands for every variable it covers."""
        return _spread(key, given, self.template, missing).astype(self.x0.dtype)


def _spread(key: str, given: Any, template: Any, missing: float | None) -> np.ndarray:
    if isinstance(given, dict):
        if not isinstance(template, dict):
            raise ConfigError(key, "The variables have no names, so give a number or a list.")
        named = {}
        for name, entry in given.items():
            if (found := match(name, template)) is None:
                raise ConfigError(f"{key}.{name}", unknown("variable", name, template))
            if found in named:
                raise ConfigError(f"{key}.{name}", f"{found!r} is given twice.")
            named[found] = entry
        parts = [
            _spread(f"{key}.{name}", named.get(name, missing), template[name], missing)
            for name in sorted(template)  # JAX's order
        ]
        return np.concatenate(parts)
    if given is None:
        raise ConfigError(key, "This key is required.")
    if np.ndim(given) == 0:
        return np.full(sum(leaf.size for leaf in jax.tree.leaves(template)), given)
    if not isinstance(template, np.ndarray):
        raise ConfigError(key, "The variables have names, so give a number or a table of names.")
    if np.shape(given) != template.shape:
        raise ConfigError(key, f"Expected shape {template.shape}, got {np.shape(given)}.")
    return np.ravel(given)
