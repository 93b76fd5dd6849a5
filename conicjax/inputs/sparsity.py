"""The pattern of a fit's Jacobian: the user's, checked, or else one that is found by probing."""

import dataclasses
import functools
import hashlib
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from conicjax.core.layout import Layout, PyTree
from conicjax.core.method import Method
from conicjax.core.sharded_layout import ShardedLayout
from conicjax.engine.certificate.verdict import COMPLETE_UP_TO
from conicjax.engine.objective import Objective, explained
from conicjax.engine.options import Options
from conicjax.engine.roots.objective import RootObjective
from conicjax.jaxtools.partition import is_array
from conicjax.jaxtools.placement import is_spread
from conicjax.jaxtools.tracing import eagerly, is_eager, is_traced
from conicjax.search.probes import hashed_vector
from conicjax.sparse.pattern import Pattern
from conicjax.sparse.probing import find_pattern


def pattern_of(
    objective: Objective, arrays: list[Any], fun: Any, method: Method, options: Options
) -> Pattern | None:
    """`arrays` are the objective's, as far as they are known."""
    if (m := objective.num_residuals) is None:
        return None
    n, obstacle = objective.layout.size, _obstacle(objective, options)
    if (given := fun.pattern) is not None:
        if given.shape != (m, n):
            raise ValueError(
                f"sparsity has shape {given.shape}, but there are {m} residuals and {n} variables. "
                "A complex number counts as two."
            )
        if obstacle:
            raise ValueError(f"sparsity does not work with {obstacle}. Leave one of them out.")
        return given
    function = objective.function
    opaque = function.has_while_loop or function.has_custom_vjp or function.calls_host
    is_dense = 2 * function.operations > m * n  # as a product with a matrix is
    if n <= COMPLETE_UP_TO or obstacle or opaque or is_dense:
        return None
    if method.for_sparse(m, n, isinstance(objective, RootObjective)) is None:
        return None
    if objective.suit(method, objective.cost).takes_passes or is_spread((arrays, function)):
        return None
    return _probe(objective.replace(arrays=arrays))


def _obstacle(objective: Objective, options: Options) -> str | None:
    obstacles = {
        "constraints": bool(options.constraints),
        "this grad=": objective.grad not in ("reverse", "forward"),
        "differentiate='unrolled'": options.differentiate == "unrolled",
        "sharded variables": isinstance(objective.layout, ShardedLayout),
    }
    return next((name for name, holds in obstacles.items() if holds), None)


def check_pattern(objective: Objective, x0: PyTree) -> None:
    """Refuse a pattern that is wrong at the start. Under a transform the status says so."""
    if objective.pattern is None or not objective.pattern.is_given or not is_eager((objective, x0)):
        return
    if (rows := np.flatnonzero(_wrong_rows(objective, x0))).size:
        raise ValueError(
            f"sparsity lacks an entry of the Jacobian in row {rows[0]}, and in {rows.size - 1:,} "
            "more. Its rows are the residuals and its columns the variables, both ravelled in "
            "pytree order, in which a dict's keys are sorted."
        )


@jax.jit
def _wrong_rows(objective: Objective, x0: PyTree) -> Array:
    x = objective.layout.flatten(x0)
    with explained():
        return objective.fit.unaccounted_rows(x, objective.fit.sparse_jacobian(x))


def _is_known(leaf: Any) -> bool:
    return not (is_traced(leaf) or isinstance(leaf, jax.ShapeDtypeStruct))


def _is_real(leaf: Any) -> bool:
    return jnp.issubdtype(leaf.dtype if hasattr(leaf, "dtype") else type(leaf), jnp.inexact)


def _probe(objective: Objective) -> Pattern | None:
    """Ones stand in for data that are traced, unless those may be indices."""
    leaves, treedef = jax.tree.flatten(objective)
    unknown = [leaf for leaf in leaves if not _is_known(leaf)]
    if not all(_is_real(leaf) or leaf.dtype == bool for leaf in unknown):
        return None
    leaves = [leaf if _is_known(leaf) else np.ones(leaf.shape, leaf.dtype) for leaf in leaves]
    # The arbitrary point may lie outside the domain, which does no harm.
    with eagerly(), jax.debug_nans(False), jax.debug_infs(False):
        push = _linearise(jax.tree.unflatten(treedef, leaves))
        indices = [
            leaf for leaf in jax.tree.leaves(push) if jnp.issubdtype(leaf.dtype, jnp.integer)
        ]
        digests = (hashlib.sha256(np.asarray(leaf).tobytes()).digest() for leaf in indices)
        key = jax.tree.structure(push), *digests
        return _found(_Probed(key, [push]), objective.num_residuals, objective.layout)


@dataclasses.dataclass(frozen=True)
class _Probed:
    """A pattern depends on the code and the indices alone, so new data need no new probes."""

    key: Hashable
    push: list[Any] = dataclasses.field(compare=False)  # emptied on use, so that no data are kept


@functools.lru_cache(4)
def _found(probed: _Probed, m: int, layout: Layout) -> Pattern | None:
    forms = _without_zeros(probed.push.pop())

    def images(columns: np.ndarray) -> np.ndarray:
        return np.asarray(_images(forms, columns, dtype=layout.dtype))

    # Constant tangents of 0 are among the coefficients, so a form need not take 0 to 0.
    base = images(np.zeros(layout.size, bool))
    return find_pattern(lambda columns: (images(columns) != base).any(axis=0), m, layout.size)


@jax.jit
def _linearise(objective: Objective) -> Any:
    """The product with J at an arbitrary point, as a pytree of its coefficients and indices."""
    like = jnp.zeros(objective.layout.size, objective.layout.dtype)
    with explained():
        return jax.linearize(objective.fit.flat, _arbitrary(like, 0))[1]


def _arbitrary(like: Array, seed: int) -> Array:
    numbers = 1 + hashed_vector(jnp.zeros(like.size, jnp.float32), jnp.int32(seed)) / 2
    numbers = numbers * (1 + 0.5j) if jnp.iscomplexobj(like) else numbers
    return numbers.reshape(like.shape).astype(like.dtype)


@jax.jit
def _without_zeros(push: Any) -> list[Any]:
    """The product with arbitrary coefficients, so that none is 0 or NaN by chance.

    A `where` has a mask among them. Four forms take both branches, of nested ones too.
    """
    leaves, treedef = jax.tree.flatten(push)
    leaves = [_arbitrary(a, i) if _is_real(a) else a for i, a in enumerate(leaves)]
    masks = [i for i, leaf in enumerate(leaves) if is_array(leaf) and leaf.dtype == bool]
    forms = []
    for flags in [(True, True), (False, False), (True, False), (False, True)][: 2 ** len(masks)]:
        filled = {i: jnp.full_like(leaves[i], flags[k % 2]) for k, i in enumerate(masks)}
        forms.append(jax.tree.unflatten(treedef, [filled.get(i, a) for i, a in enumerate(leaves)]))
    return forms


@functools.partial(jax.jit, static_argnames="dtype")
def _images(forms: list[Any], columns: Array, dtype: Any) -> Array:
    v = jnp.where(columns, _arbitrary(columns.astype(dtype), -1), 0)
    return jnp.stack([push(v) for push in forms])
