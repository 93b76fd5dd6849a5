"""`jit` without the wait: NumPy runs a function's trace, unless that is large or beyond it."""

import functools
from collections.abc import Callable
from typing import Generic, TypeVar

import jax
import numpy as np

from conicjax.jaxtools.interruptible import Interruptible
from conicjax.jaxtools.jaxprs import TracedFunction
from conicjax.jaxtools.light.interpreter import NoRuleError, Runner, prepare
from conicjax.jaxtools.once import once_per_type, trace_once
from conicjax.jaxtools.program import Program
from conicjax.jaxtools.tidy import replay

R = TypeVar("R")

# In seconds: NumPy's time for a step and for each number in it, and a compiled call's overhead.
STEP, NUMBER, DISPATCH = 4e-7, 7e-10, 4e-4
LONGEST = 2e-3  # a function that would take NumPy longer is compiled


class LightFunction(Generic[R]):
    """A function for arguments of one type, called where nothing is being traced.

    Its results are NumPy's arrays if it `uses_numpy`, and JAX's otherwise. Then it may overwrite
    the `donated` arguments.
    """

    def __init__(self, traced: TracedFunction, name: str, donated: tuple[int, ...]) -> None:
        self._traced, self._program = traced, Program.of(traced.jaxpr)
        steps = list(self._program.all_steps())
        values = [*self._program.inputs, *(value for step in steps for value in step.outputs)]
        self._plain = all(isinstance(value.dtype, np.dtype) for value in values)  # no random keys
        read = {*self._program.outputs, *(value for step in steps for value in step.inputs)}
        self._dtypes = [value.dtype if value in read else None for value in self._program.inputs]
        self.seconds_for_steps = STEP * len(steps)
        self.seconds_for_numbers = NUMBER * sum(step.size for step in steps)

        def call(*args: object) -> R:
            return replay(traced, *args)

        call.__name__ = name  # which profiles and logs show
        self.compiled = Interruptible(call, donate_argnums=donated)

    @property
    def uses_numpy(self) -> bool:
        return self.seconds_for_numbers <= LONGEST and self._runner is not None

    @property
    def overhead(self) -> float:
        """Roughly the seconds that a call would save inside a compiled loop."""
        return self.seconds_for_steps + self.seconds_for_numbers if self.uses_numpy else DISPATCH

    def __call__(self, *args: object) -> R:
        if not self.uses_numpy:
            return self.compiled(*args)
        assert self._runner is not None
        pairs = zip((*self._constants, *jax.tree.leaves(args)), self._dtypes, strict=True)
        # As in XLA, overflow and NaN are values like any other.
        with np.errstate(all="ignore"):
            inputs = [None if kind is None else np.asarray(leaf, kind)[()] for leaf, kind in pairs]
            results = self._runner(*inputs)
        return self._traced.out_tree.unflatten(results)

    @functools.cached_property
    def _constants(self) -> list[np.ndarray]:
        return list(map(np.asarray, self._traced.consts))

    @functools.cached_property
    def _runner(self) -> Runner | None:
        try:
            return prepare(self._program) if self._plain else None
        except NoRuleError:
            return None


class Light(Generic[R]):
    """A function that is traced once for each type of its arguments, as under `jit`."""

    def __init__(self, function: Callable[..., R], donated: tuple[int, ...] = ()) -> None:
        @once_per_type
        def prepare(*args: object) -> LightFunction[R]:
            return LightFunction(trace_once(function, *args), function.__name__, donated)

        self.prepare: Callable[..., LightFunction[R]] = prepare

    def __call__(self, *args: object) -> R:
        return self.prepare(*args)(*args)
