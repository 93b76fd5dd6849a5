"""Running a program step by step in NumPy."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from conicjax.jaxtools.light.operations import Operation, operation
from conicjax.jaxtools.program import Program, Step, Value

Runner = Callable[..., Sequence[Any]]


class NoRuleError(Exception):
    """The program has a step that cannot be run this way."""


def prepare(program: Program) -> Runner:
    """The program as a function. Its values lie in one list, in the order of their making."""
    used = [value for step in program.steps for value in step.inputs] + program.outputs
    constants = [value for value in dict.fromkeys(used) if value.constant is not None]
    order = [*constants, *program.inputs, *(v for step in program.steps for v in step.outputs)]
    places = {value: place for place, value in enumerate(order)}

    def getter(values: list[Value]) -> Callable[[list[Any]], Sequence[Any]]:
        if len(values) > 1:
            return operator.itemgetter(*(places[value] for value in values))
        first = places[values[0]] if values else 0
        return operator.itemgetter(slice(first, first + len(values)))

    known = [value.constant for value in constants]
    steps = [
        (_operation(step), getter(step.inputs), step.primitive.multiple_results)
        for step in program.steps
    ]
    results = getter(program.outputs)

    def run(*inputs: Any) -> Sequence[Any]:
        values = [*known, *inputs]
        for function, arguments, several in steps:
            if several:
                values += function(*arguments(values))
            else:
                values.append(function(*arguments(values)))
        return results(values)

    return run


def _operation(step: Step) -> Operation:
    bodies = list(map(prepare, step.bodies))
    if step.name == "cond":
        return lambda index, *values: bodies[index](*values)
    if step.name == "while":
        return functools.partial(_repeat, step, *bodies)
    if step.name == "scan":
        return functools.partial(_scan, step, bodies[0])
    if (function := operation(step)) is None:
        raise NoRuleError(step.name)
    return function


def _repeat(step: Step, test: Runner, body: Runner, *inputs: Any) -> Sequence[Any]:
    for_test, fixed, carry = _split(step, inputs)
    while test(*for_test, *carry)[0]:
        carry = body(*fixed, *carry)
    return carry


def _split(loop: Step, inputs: Sequence[Any]) -> tuple[Sequence[Any], ...]:
    """What a loop's test reads, what its body reads, and what it carries."""
    first = loop.params["cond_nconsts"]
    last = first + loop.params["body_nconsts"]
    return inputs[:first], inputs[first:last], inputs[last:]


def _scan(step: Step, body: Runner, *values: Any) -> Sequence[Any]:
    # The names of the parameters that count these differ between releases. The ranks tell too.
    inside = step.bodies[0]
    stacked = sum(a.shape != b.shape for a, b in zip(step.outputs, inside.outputs, strict=True))
    whole = sum(a.shape == b.shape for a, b in zip(step.inputs, inside.inputs, strict=True))
    carried = len(step.outputs) - stacked
    fixed, carry = values[: whole - carried], values[whole - carried : whole]
    stacks = [np.empty(value.shape, value.dtype) for value in step.outputs[carried:]]
    for row in range(step.params["length"])[:: -1 if step.params["reverse"] else 1]:
        results = body(*fixed, *carry, *(rows[row] for rows in values[whole:]))
        carry = tuple(results[:carried])
        for stack, entry in zip(stacks, results[carried:], strict=True):
            stack[row] = entry
    return [*carry, *stacks]
