"""Reading one call of an entry point that takes an objective."""

import functools
from collections.abc import Callable, Collection
from typing import Any, NamedTuple, TypeVar

import jax

from conicjax.core.array_likes import as_real, is_array_like
from conicjax.core.layout import PyTree
from conicjax.core.method import Method
from conicjax.engine.options import Options
from conicjax.engine.squares import unwrap_partial
from conicjax.inputs.bounds import read_bounds
from conicjax.inputs.method import read_method
from conicjax.inputs.pairs import reusable
from conicjax.inputs.readings import Arguments
from conicjax.inputs.tables import check_aligned
from conicjax.inputs.variables import explaining, read_variables
from conicjax.inputs.wrapping import refuse_wrapped, wide_integers
from conicjax.jaxtools.jaxprs import TracedFunction
from conicjax.jaxtools.partition import is_array
from conicjax.jaxtools.watch import Watch, blaming_inputs
from conicjax.methods import resolve

R = TypeVar("R")


class Inputs(NamedTuple):
    fun_args: tuple[Any, tuple[Any, ...]]
    x0: PyTree
    method: Method
    options: Options  # whose bounds are as the user gave them, until `bounded`

    def bounded(self, like: PyTree) -> Options:
        """The options of a problem whose x has the shapes of `like`."""
        if self.options.bounds is None:
            return self.options
        return self.options.replace(bounds=read_bounds(self.options.bounds, like))


def read_args(fun: Any, args: Any) -> tuple[Any, tuple[Any, ...]]:
    """The pair (fun, args). As in SciPy, args that are not a tuple are one argument."""
    if not callable(fun):
        raise TypeError(f"fun must be callable, got {fun!r}.")
    return unwrap_partial(fun), args if type(args) is tuple else (args,)


def with_inputs(
    solve: Callable[[Inputs], R],
    fun: Any,
    x0: PyTree,
    args: Any,
    method: Any = "auto",
    options: Options = Options(),  # noqa: B008, as it is frozen
    mapped: Collection[int] = (),
) -> R:
    """`solve` on the clean form of the inputs, while the caches know their version.

    `mapped` holds the positions of those args that the user has called arrays.
    """
    fun, args = read_args(fun, args)
    sides = options.bounds[:2] if isinstance(options.bounds, tuple | list) else [options.bounds]
    check_aligned([("x0", x0), *(("bounds", side) for side in sides)])
    notes = explaining(x0)
    x0, method, arguments = read_variables(x0), resolve(method), Arguments(args)
    tolerances = {name: as_real(name, getattr(options, name)) for name in ("gtol", "xtol", "ftol")}
    options = options.replace(**tolerances, bounds=reusable(options.bounds))

    code = [*_parts("fun", fun), *_parts("grad", options.grad)]
    data = [*_parts("x0", x0), *_nodes("args", args)]
    data += [(name, leaf) for name, leaf in arguments.named if _can_change(leaf)]

    def inspect(traced: TracedFunction) -> None:
        refuse_wrapped(traced, wide_integers(code + data))

    things = [thing for _, thing in code], [thing for _, thing in data]
    with notes, Watch(*things, inspect, meddled=options.callback is not None) as watch:
        read = functools.partial(Inputs, x0=x0, method=read_method(method, watch), options=options)
        # New values in an array-like are read as the last were.
        versions = zip(code + data, watch.version, strict=True)
        key = tuple(version for (_, part), version in versions if not is_array_like(part))
        return arguments.attempt(lambda args: solve(read((fun, args))), key, set(mapped))


def with_args(call: Callable[[Any, tuple[Any, ...]], R], fun: Any, args: Any) -> R:
    """`call(fun, args)` on the clean form of args, for those who only evaluate `fun`."""

    def attempt(inputs: Inputs) -> R:
        with blaming_inputs():
            return call(*inputs.fun_args)

    return with_inputs(attempt, fun, None, args)


def _can_change(leaf: Any) -> bool:
    """Whether a leaf is compiled in, and holds more than `jit` would compare."""
    return not (is_array(leaf) or isinstance(leaf, str | int | float | complex | list))


def _nodes(name: str, tree: PyTree) -> list[tuple[str, object]]:
    """The tree's structure, if it may have static fields."""
    flat = jax.tree_util.all_leaves(tree if type(tree) is tuple else [tree])
    return [] if flat or tree is None else [(name, jax.tree.structure(tree))]


def _parts(name: str, tree: PyTree) -> list[tuple[str, object]]:
    """All of the tree that is compiled in."""
    leaves = filter(_can_change, jax.tree.leaves(tree))
    return [*((name, leaf) for leaf in leaves), *_nodes(name, tree)]
