"""`jax.jit` for functions that are handed the user's own functions."""

import functools
import threading
from collections.abc import Callable, Hashable
from typing import Any, Generic, ParamSpec, TypeVar

import jax
from jax.tree_util import PyTreeDef

from conicjax.jaxtools.module import Module, static
from conicjax.jaxtools.tracing import current_trace, is_traced, runs_now, setting
from conicjax.jaxtools.watch import Version, current_version

P = ParamSpec("P")
R = TypeVar("R")

MAX_PROGRAMS = 2048  # as many as JAX keeps traces of


class ClosureJit(Generic[P, R]):
    """A jitted function whose arguments may hold, in static fields, closures over tracers.

    `jax.jit` would keep such a closure as a key of its caches. Its tracers would leak from their
    trace, and a later call with the same closure would meet them again. So each structure of the
    arguments has a program of its own. One that captured a tracer serves only the trace in which it
    was made, and is dropped for that of the next.

    Keyword arguments are static. If it is `watched`, so is the version of the user's data.
    """

    def __init__(self, function: Callable[P, R], watched: bool = False) -> None:
        self._function: Callable[..., R] = function
        self._watched = watched
        self._programs: dict[Hashable, _Entry] = {}
        self._scoped: tuple[object, dict[Hashable, _Entry]] = (None, {})  # of the last trace
        self._lock = threading.Lock()

    def __call__(self, *args: P.args, **keywords: P.kwargs) -> R:
        if setting("disable_jit"):
            return self._function(*args, **keywords)
        program, leaves = self._find(args, keywords)
        return program.unflatten(program.jitted(*leaves))

    def eval_shape(self, *args: P.args, **keywords: P.kwargs) -> R:
        """The result's static fields and shapes, cached as a compilation is."""
        program, leaves = self._find(args, keywords)
        return program.unflatten(program.jitted.eval_shape(*leaves))

    def _find(self, args: object, keywords: dict[str, Any]) -> tuple["_Entry", list[Any]]:
        leaves, in_tree = jax.tree.flatten(args)
        key = (in_tree, *keywords.items())
        version = current_version() if self._watched else None
        if (program := self._programs.get(key)) is not None and program.version == version:
            program.in_trees[0] = in_tree  # equal, but only its objects are known to be unchanged
            return program, leaves
        scope, scoped = self._scoped
        if scope != (now := current_trace()):
            scope, scoped = now, {}
        if (program := scoped.get(key)) is not None and program.version == version:
            return program, leaves

        bound = functools.partial(self._function, **keywords)
        program = _Entry(self._function.__name__, bound, in_tree, version)
        # The leak checker minds any tracer that is kept, even one that a closure never reads.
        checking = setting("check_tracer_leaks")
        if program.captures_tracer(leaves):
            self._scoped = (scope, {} if checking else scoped | {key: program})
        elif not checking or runs_now(leaves):
            with self._lock:
                if len(self._programs) >= MAX_PROGRAMS:
                    del self._programs[next(iter(self._programs))]
                self._programs[key] = program
        return program, leaves


class _FlatResult(Module):
    leaves: list[Any]
    trace_number: int = static()


class _Entry:
    """JAX sees only leaves, since it also caches the structures that go in and come out."""

    def __init__(
        self, name: str, function: Callable[..., Any], in_tree: PyTreeDef, version: Version | None
    ) -> None:
        self.version = version
        self.in_trees = in_trees = [in_tree]  # shared with `call`, which must not hold `self`
        out_trees: list[PyTreeDef] = []  # one for each trace

        def call(*leaves: object) -> _FlatResult:
            results, out_tree = jax.tree.flatten(function(*in_trees[0].unflatten(leaves)))
            out_trees.append(out_tree)
            return _FlatResult(leaves=results, trace_number=out_trees.index(out_tree))

        call.__name__ = name  # which profiles and logs show
        self.jitted, self._out_trees = jax.jit(call), out_trees

    def unflatten(self, result: _FlatResult) -> Any:
        return self._out_trees[result.trace_number].unflatten(result.leaves)

    def captures_tracer(self, leaves: list[Any]) -> bool:
        # The call that follows finds this trace in JAX's cache.
        return any(map(is_traced, jax.make_jaxpr(self.jitted)(*leaves).consts))
