"""Many problems of one shape, described without a copy of anything that they share."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from conicjax.core.layout import PyTree
from conicjax.core.method import Method
from conicjax.engine.engine import EngineState
from conicjax.engine.loop import Loop, TracedProblem
from conicjax.engine.objective import Objective
from conicjax.engine.options import Options
from conicjax.jaxtools.module import Module, static

MAX_PROBLEMS = 2**30 - 1  # their numbers, with padding, must fit an int32


def described(shape: tuple[int, ...]) -> str:
    return f"The grid of shape {shape}" if len(shape) > 1 else "The batch or grid"


class Mapped(Module):
    """An array that differs between problems. It stands where one problem's value would."""

    array: Any
    # For each axis of the batch, the array's axis that runs along it, or None.
    axes: tuple[int | None, ...] = static()

    @property
    def shape(self) -> tuple[int, ...]:
        """That of one problem's value."""
        return tuple(n for axis, n in enumerate(np.shape(self.array)) if axis not in self.axes)

    @property
    def type(self) -> jax.ShapeDtypeStruct:
        """Likewise."""
        whole = jax.typeof(self.array)
        return jax.ShapeDtypeStruct(self.shape, whole.dtype, weak_type=whole.weak_type)

    def at(self, coordinates: list[Array]) -> Array:
        array = jnp.asarray(self.array)
        pairs = [(a, c) for a, c in zip(self.axes, coordinates, strict=True) if a is not None]
        starts, sizes = [np.int32(0)] * array.ndim, list(array.shape)
        for axis, coordinate in pairs:
            starts[axis], sizes[axis] = coordinate, 1  # type: ignore[call-overload]
        if array.size == 0:
            piece = jnp.zeros_like(array, shape=sizes)
        else:
            piece = lax.dynamic_slice(array, starts, sizes, allow_negative_indices=False)
        return lax.squeeze(piece, [axis for axis, _ in pairs])


def is_mapped(node: Any) -> bool:
    return isinstance(node, Mapped)


def map_mapped(function: Callable[[Mapped], Any], tree: PyTree) -> PyTree:
    return jax.tree.map(lambda n: function(n) if is_mapped(n) else n, tree, is_leaf=is_mapped)


class SolveInputs(NamedTuple):
    arrays: list[Any]  # of (fun, args)
    x0: PyTree
    method: Method
    options: Options


class ProblemBatch(Module):
    """A run of consecutive problems on a grid, in row-major order.

    On a grid of one axis, the mapped arrays hold just this run, and can be cut up with it.
    On a grid of more axes they are small, and every run holds them whole.
    """

    objective: Objective  # its `arrays` are left in `problem`
    problem: SolveInputs  # with `Mapped` in place of some arrays
    shape: tuple[int, ...] = static()  # of the whole grid
    size: int = static()  # of this run
    first: Any = np.int32(0)  # where this run starts
    counts_problems: bool = static(default=False)  # for `progress`, in place of each solve's lines

    @classmethod
    def of(cls, objective: Objective, problem: SolveInputs, shape: tuple[int, ...]) -> Self:
        size = math.prod(shape)
        if size > MAX_PROBLEMS:
            raise ValueError(
                f"{described(shape)} asks for {size:,} problems, and the limit for one call is "
                f"{MAX_PROBLEMS:,}. Solve them in parts."
            )
        progress, options = problem.options.progress, problem.options.replace(progress=False)
        loop = "auto" if options.loop == "host" else options.loop
        return cls(
            objective=objective.replace(arrays=[]),
            problem=problem._replace(options=options.replace(grad=objective.grad, loop=loop)),
            shape=shape,
            size=size,
            counts_problems=progress,
        )

    @property
    def slots(self) -> Array:
        return jnp.arange(self.size, dtype=jnp.int32)

    @property
    def real_size(self) -> Array:
        """How many of this run's problems are not padding."""
        return jnp.clip(math.prod(self.shape) - self.first, 0, self.size)

    def at(self, slot: Array) -> SolveInputs:
        """The problem at a place in this run."""
        coordinates = [slot]
        if len(self.shape) != 1:
            coordinates, rest = [], jnp.minimum(self.first + slot, math.prod(self.shape) - 1)
            for length in reversed(self.shape):
                rest, coordinate = jnp.divmod(rest, max(length, 1))
                coordinates.insert(0, coordinate)
        return map_mapped(lambda mapped: mapped.at(coordinates), self.problem)

    def loop(self, slot: Array) -> Loop:
        arrays, _, method, options = self.at(slot)
        return TracedProblem.of(self.objective.replace(arrays=arrays), method, options).loop()

    def start(self, slot: Array) -> EngineState:
        loop = self.loop(slot)
        return loop.init(loop.engine.layout.flatten(self.at(slot).x0))

    def pieces(self, count: int) -> tuple[Self, list[Array]]:
        """Cut this run into equal pieces, filling the last with copies of the last problem.

        Returns what the pieces share, and arrays with one row for each piece. See `piece`.
        """
        size = -(-self.size // count)
        rows = [self.first + size * jnp.arange(count, dtype=jnp.int32)]

        def take_out(mapped: Mapped) -> Mapped:
            if len(self.shape) > 1 or mapped.axes[0] is None:
                return mapped
            rows.append(cut(jnp.moveaxis(mapped.array, mapped.axes[0], 0), count))
            return Mapped(array=None, axes=(0,))

        return self.replace(problem=map_mapped(take_out, self.problem), size=size), rows

    def piece(self, rows: list[Array]) -> Self:
        """What the pieces share, made whole again by the rows of one piece."""
        own = iter(rows[1:])

        def put_back(mapped: Mapped) -> Mapped:
            return mapped.replace(array=next(own)) if mapped.array is None else mapped

        return self.replace(problem=map_mapped(put_back, self.problem), first=rows[0])


def cut(array: Array, count: int) -> Array:
    """The array in `count` equal pieces along a new first axis, filled up with its last row."""
    size = -(-len(array) // count)
    if missing := size * count - len(array):
        array = jnp.concatenate([array, jnp.repeat(array[-1:], missing, axis=0)])
    return array.reshape(count, size, *array.shape[1:])


def join(pieces: PyTree, size: int) -> PyTree:
    """The inverse of `cut`, for every leaf."""
    return jax.tree.map(lambda array: lax.collapse(array, 0, 2)[:size], pieces)


def in_chunks(
    function: Callable[[ProblemBatch, PyTree], PyTree], batch: ProblemBatch, rows: PyTree, most: int
) -> PyTree:
    """`function(batch, rows)`, on at most `most` problems and their rows at a time."""
    if batch.size <= most:
        return function(batch, rows)
    count = -(-batch.size // most)
    shared, own = batch.pieces(count)
    chunks = (own, jax.tree.map(lambda array: cut(array, count), rows))
    done = lax.map(lambda chunk: function(shared.piece(chunk[0]), chunk[1]), chunks)
    return join(done, batch.size)
