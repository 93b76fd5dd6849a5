"""Handing JAX a turn in the form that compiles best, where no derivative will pass through it."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import lax

from conicjax.jaxtools.jaxprs import TracedFunction
from conicjax.jaxtools.program import Program, Step, Value

# A `cond` copies what it passes on. Beyond this many numbers, that costs more than a loop does.
WORTH_A_LOOP = 2048


def replay(traced: TracedFunction, *args: object) -> Any:
    if traced.calls_host or not all(kind.sharding.mesh.empty for kind in traced.input_types):
        return traced(*args)
    program = Program.of(traced.jaxpr)
    return traced.out_tree.unflatten(_Replay()(program, *traced.consts, *jax.tree.leaves(args)))


class _Replay:
    def __call__(self, program: Program, *inputs: Any) -> list[Any]:
        values = dict(zip(program.inputs, inputs, strict=True))

        def read(value: Value) -> Any:
            return values[value] if value.constant is None else value.constant

        for step in program.steps:
            values.update(zip(step.outputs, self._bind(step, *map(read, step.inputs)), strict=True))
        return list(map(read, program.outputs))

    def _bind(self, step: Step, *inputs: Any) -> Sequence[Any]:
        bodies = [functools.partial(self, body) for body in step.bodies]
        if step.name == "cond":
            large = sum(math.prod(value.shape) for value in step.outputs) > WORTH_A_LOOP
            if large and len(bodies) == 2 and not step.bodies[0].steps:
                return self._in_place(step, *inputs)
            return lax.switch(inputs[0], bodies, *inputs[1:])
        results = step.primitive.bind(*inputs, **step.params)
        return results if step.primitive.multiple_results else [results]

    def _in_place(self, step: Step, index: Any, *operands: Any) -> list[Any]:
        """A branch that may do nothing, as a loop of at most one pass."""
        (idle, busy), given = step.bodies, step.inputs[1:]
        sources = list(map(dict(zip(idle.inputs, given, strict=True)).get, idle.outputs))

        def once(carry: tuple[Any, list[Any]]) -> tuple[Any, list[Any]]:
            carried = dict(zip(sources, carry[1], strict=True))
            return np.False_, self(busy, *map(carried.get, given, operands))

        return lax.while_loop(lambda carry: carry[0], once, (index == 1, self(idle, *operands)))[1]
