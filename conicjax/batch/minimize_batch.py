"""`minimize_batch`: many problems of one shape in one compiled loop."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from conicjax.batch.devices import on_one_device
from conicjax.batch.problem_batch import Mapped, ProblemBatch, SolveInputs, is_mapped, map_mapped
from conicjax.batch.schedule import solve_batch
from conicjax.batch.varying import AxisMarker
from conicjax.core.array_likes import is_array_like, is_number_list
from conicjax.core.checks import warn_caller
from conicjax.core.layout import Layout, PyTree
from conicjax.core.method import Method
from conicjax.core.operator import trace_functions
from conicjax.core.sharded_layout import automatic_axes_for
from conicjax.engine.options import read_options
from conicjax.engine.result import Result
from conicjax.inputs.call import Inputs, read_inputs
from conicjax.jaxtools.partition import Partition, call_partitioned


def minimize_batch(
    fun: Callable[..., Any],
    x0: PyTree,
    args: Any = (),
    method: str | Method = "auto",
    *,
    in_axes: Any = 0,
    mesh: Mesh | None = None,
    lanes: int | None = None,
    **options: Any,
) -> Result:
    """Minimise `fun(x, *args)` for many starts, many arguments, or both.

    A fixed number of lanes runs in one compiled loop, and a finished lane takes the next problem,
    so a slow or failing problem delays no other. Outside `jit`, a CPU uses all its cores.

    Args:
        fun: the objective of one problem, as in `minimize`.
        x0: the starts.
        args: further arguments of `fun`.
        method: a name in `METHODS`, or what one of its factories returns.
        in_axes: as in `jax.vmap`, over `(x0, *args)`: the axis that runs over the problems, or
            None for what they share. Scalars and whatever is not an array are always shared.
        mesh: devices to share the problems out over.
        lanes: how many problems each core or device works on at once. The default depends on the
            platform and the size of a problem.
        **options: those of `minimize`. A tolerance, limit, bound or numeric parameter of the
            method differs between problems if it has one more axis, in front. `progress` counts
            finished problems.

    Returns:
        A `Result` with the problems along the first axis of every field, and no `state`.

    >>> import conicjax as cj, numpy as np
    >>> fun = lambda x, centre: (x - centre) ** 2
    >>> cj.minimize_batch(fun, 0.0, (np.arange(1.0, 4.0),), in_axes=(None, 0)).x.round(4).tolist()
    [1.0, 2.0, 3.0]
    """
    in_axes = tuple(in_axes) if isinstance(in_axes, list) else in_axes
    named = in_axes[1:] if isinstance(in_axes, tuple) else ()
    mapped = [position for position, axes in enumerate(named) if jax.tree.leaves(axes)]
    inputs = read_inputs(fun, x0, args, method, read_options(**options), mapped)

    def trace(args: tuple[Any, ...]) -> ProblemBatch:
        (x0, *marked), size = _mark_inputs((inputs.x0, *args), in_axes)
        shape = None if size is None else (size,)
        batch = trace_marked(inputs._replace(x0=x0), (inputs.fun, tuple(marked)), shape, mesh)
        if not isinstance(in_axes, tuple):
            _warn_of_shared(args, in_axes, size)
        return batch

    return solve_batch(inputs.attempt(trace), inputs.options, lanes, mesh)


def _warn_of_shared(args: tuple[Any, ...], axis: int, size: int | None) -> None:
    """A Series that `fun` takes as it is is shared, where an array of its shape would not be."""
    for path, leaf in jax.tree.leaves_with_path(args):
        if is_array_like(leaf) and size in np.shape(leaf)[axis:][:1]:
            warn_caller(
                f"args{jax.tree_util.keystr(path)}, a {type(leaf).__name__}, is shared by all "
                f"{size} problems, though it has as many rows. Say which is meant by an entry in "
                "in_axes for each argument: 0 for a row each, or None to share it."
            )


def trace_marked(
    inputs: Inputs, fun_args: Any, shape: tuple[int, ...] | None, mesh: Mesh | None
) -> ProblemBatch:
    """The problems whose (fun, args), start and method hold `Mapped` arrays."""
    like = map_mapped(lambda mapped: np.broadcast_to(0.0, mapped.shape), inputs.x0)
    marker = AxisMarker(shape)
    options = marker.options(inputs.bounded(like), jax.tree.map(np.ndim, like))
    method = marker.method(inputs.method)
    layout = Layout.of(map_mapped(lambda mapped: mapped.type, inputs.x0))
    nodes = jax.tree.leaves(fun_args, is_leaf=is_mapped)

    def trace(partition: Partition) -> ProblemBatch:
        marks = zip(nodes, partition.static_leaves, strict=True)
        arrays = [node for node, leaf in marks if leaf is None]
        # One problem's arrays, with their sharding left to the compiler.
        types = [(node if is_mapped(node) else Mapped(array=node, axes=())).type for node in arrays]
        given = arrays, inputs.x0, method, options
        with automatic_axes_for(given) if mesh is None else on_one_device(mesh):
            shared = [kind if is_mapped(a) else a for a, kind in zip(arrays, types, strict=True)]
            objective = inputs.trace(partition.replace(arrays=types), layout, shared)
            traced_method = trace_functions(method, layout)
        limited = marker.limits(inputs.limited(options, objective, len(shape or (1,))), objective)
        if marker.shape is None:
            raise ValueError(
                "Nothing differs between the problems: in_axes selects no axis of x0 or args. "
                "For one problem, call minimize."
            )
        problem = SolveInputs(arrays, inputs.x0, traced_method, limited)
        return ProblemBatch.of(objective, problem, marker.shape)

    return call_partitioned(trace, map_mapped(lambda mapped: mapped.array, fun_args))


def _mark_inputs(inputs: tuple[Any, ...], in_axes: Any) -> tuple[tuple[Any, ...], int | None]:
    """(x0, *args) with `Mapped` around each array that has an axis of problems; their number."""
    sizes: dict[int, str] = {}

    def mark(path: Any, axis: int, leaf: Any) -> Any:
        leaf = np.asarray(leaf) if is_number_list(leaf) else leaf
        if not Partition.of(leaf).arrays or np.ndim(leaf) == 0:
            return leaf
        name = "x0" if path[0].idx == 0 else f"args[{path[0].idx - 1}]"
        name += jax.tree_util.keystr(path[1:])
        if not -leaf.ndim <= axis < leaf.ndim:
            raise ValueError(f"in_axes asks for axis {axis} of {name}, of shape {leaf.shape}.")
        sizes.setdefault(leaf.shape[axis], name)
        return Mapped(array=leaf, axes=(axis % leaf.ndim,))

    def mark_all(path: Any, axis: Any, subtree: PyTree) -> PyTree:
        if axis is None:
            return subtree
        if isinstance(axis, bool) or not isinstance(axis, int | np.integer):
            raise TypeError(f"in_axes must hold integers and None, got {axis!r}.")
        return jax.tree.map_with_path(
            lambda rest, leaf: mark(path + rest, int(axis), leaf), subtree, is_leaf=is_number_list
        )

    try:
        jax.tree.map(lambda *_: None, in_axes, inputs, is_leaf=_is_none)
    except ValueError as error:
        raise ValueError(
            f"in_axes must be an integer, or a tuple with an entry for x0 and for each of the "
            f"{len(inputs) - 1} args, where an entry may be a prefix of its pytree: {error}"
        ) from None
    marked = jax.tree.map_with_path(mark_all, in_axes, inputs, is_leaf=_is_none)
    if len(sizes) > 1:
        found = ", ".join(f"{size} in {name}" for size, name in sizes.items())
        raise ValueError(
            f"The inputs disagree on the number of problems: {found}. "
            "Give None in in_axes for what the problems share, as in in_axes=(None, 0)."
        )
    return marked, next(iter(sizes), None)


def _is_none(node: Any) -> bool:
    return node is None
