"""Reading one call of an entry point that takes an objective."""

from collections.abc import Callable, Collection
from typing import Any, NamedTuple, TypeVar

from conicjax.core.array_likes import as_real
from conicjax.core.layout import Layout, PyTree
from conicjax.core.method import Method
from conicjax.engine.constraints.objective import ConstrainedObjective
from conicjax.engine.objective import Objective
from conicjax.engine.options import Options
from conicjax.engine.squares import unwrap_partial
from conicjax.engine.trace import trace_objective
from conicjax.inputs.bounds import read_bounds
from conicjax.inputs.constraints import read_constraints, read_limits
from conicjax.inputs.method import read_method
from conicjax.inputs.pairs import reusable
from conicjax.inputs.readings import Arguments
from conicjax.inputs.sparsity import pattern_of
from conicjax.inputs.tables import check_aligned
from conicjax.inputs.variables import explaining, read_variables
from conicjax.inputs.wrapping import refuse_wrapped
from conicjax.jaxtools.partition import Partition, call_partitioned

R = TypeVar("R")


class Inputs(NamedTuple):
    fun: Any
    args: Arguments
    x0: PyTree
    given_x0: PyTree
    method: Method
    options: Options  # whose bounds are as the user gave them, until `bounded`

    def bounded(self, like: PyTree) -> Options:
        """The options of a problem whose x has the shapes of `like`."""
        if self.options.bounds is None:
            return self.options
        return self.options.replace(bounds=read_bounds(self.options.bounds, like))

    def limited(self, options: Options, objective: Objective, axes: int = 0) -> Options:
        """The options with the limits in place of the constraints, which the objective holds."""
        if not isinstance(objective, ConstrainedObjective):
            return options
        limits = read_limits(self.options.constraints, objective.row_types, axes)
        return options.replace(constraints=(), limits=limits)

    def attempt(self, call: Callable[[tuple[Any, ...]], R]) -> R:
        """`call(args)`, in the first reading of args for which it succeeds. It must only trace."""
        with explaining(self.given_x0):
            return self.args.attempt(call)

    def trace(self, fun_args: Partition, layout: Layout, shared: Any = None) -> Objective:
        """In a batch, `fun_args` holds only types, and `shared` has any array that is shared."""
        objective = trace_objective(fun_args, layout, self.options)
        sources = [("fun", self.fun), ("grad", self.options.grad), *self.args.named]
        sources += [("constraints", one.fun) for one in self.options.constraints]
        refuse_wrapped(objective.function, sources)
        arrays = objective.arrays if shared is None else shared
        pattern = pattern_of(objective, arrays, self.fun, self.method, self.options)
        return objective.replace(pattern=pattern)

    def objective(self, layout: Layout) -> Objective:
        """The objective of one problem, with its data as they are now."""

        def trace(args: tuple[Any, ...]) -> Objective:
            return call_partitioned(lambda parts: self.trace(parts, layout), (self.fun, args))

        return self.attempt(trace)


def read_args(fun: Any, args: Any) -> tuple[Any, tuple[Any, ...]]:
    """The pair (fun, args). As in SciPy, args that are not a tuple are one argument."""
    if not callable(fun):
        raise TypeError(f"fun must be callable, got {fun!r}.")
    return unwrap_partial(fun), args if type(args) is tuple else (args,)


def read_inputs(
    fun: Any,
    x0: PyTree,
    args: Any,
    method: Any = "auto",
    options: Options = Options(),  # noqa: B008, as it is frozen
    mapped: Collection[int] = (),
) -> Inputs:
    """`mapped` holds the positions of those args that the user has called arrays."""
    fun, args = read_args(fun, args)
    sides = options.bounds[:2] if isinstance(options.bounds, tuple | list) else [options.bounds]
    check_aligned([("x0", x0), *(("bounds", side) for side in sides)])
    tolerances = {name: as_real(name, getattr(options, name)) for name in ("gtol", "xtol", "ftol")}
    return Inputs(
        fun=fun,
        x0=read_variables(x0),
        given_x0=x0,
        method=read_method(method),
        args=Arguments(args, mapped=mapped),
        options=options.replace(
            **tolerances,
            bounds=reusable(options.bounds),
            constraints=read_constraints(options.constraints),
        ),
    )


def with_args(call: Callable[[Any, tuple[Any, ...]], R], fun: Any, args: Any) -> R:
    """`call(fun, args)` on the clean form of args, for those who only evaluate `fun`."""
    fun, args = read_args(fun, args)
    return Arguments(args).attempt(lambda args: call(fun, args))
