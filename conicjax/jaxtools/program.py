"""Traced code as a plain list of steps, for running it in other ways than JAX does.

Calls are opened up, and what is repeated or unused is dropped. So are custom derivative rules and
`stop_gradient`: a program serves only where no derivative passes.
"""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from conicjax.jaxtools.jaxprs import Primitive, unwrapped

if TYPE_CHECKING:
    from jax.extend.core import JaxprEqn

# The parameters that hold the code of a call, and of a branch or loop.
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vmap_call": "call"}
_BODIES = {"cond": ("branches",), "while": ("cond_jaxpr", "body_jaxpr"), "scan": ("jaxpr",)}


@dataclasses.dataclass(eq=False, slots=True)
class Value:
    shape: tuple[int, ...]
    dtype: Any
    constant: Any = None


@dataclasses.dataclass(eq=False, slots=True)
class Step:
    primitive: Primitive
    params: dict[str, Any]
    inputs: list[Value]
    outputs: list[Value]
    bodies: list["Program"]

    @property
    def name(self) -> str:
        return self.primitive.name

    @property
    def combiners(self) -> list[str] | None:
        """For a `reduce` of sums from 0 and maxima from −∞ side by side, which each one is."""
        combiner = unwrapped(self.params["jaxpr"])
        count, names = len(combiner.outvars), [part.primitive.name for part in combiner.eqns]
        apart = [[*combiner.invars[i::count], combiner.outvars[i]] for i in range(count)]
        starts = [{"add": 0, "max": -np.inf}.get(name, np.nan) for name in names]
        plain = [[*part.invars, *part.outvars] for part in combiner.eqns] == apart
        return names if plain and starts == [v.constant for v in self.inputs[count:]] else None

    @property
    def size(self) -> int:
        """Roughly how many numbers it works on, besides those of its bodies."""
        whole = self.name in ("dot_general", "reduce")
        values = self.inputs if whole else [] if self.bodies else self.outputs
        return sum(math.prod(value.shape) for value in values)


@dataclasses.dataclass(eq=False, slots=True)
class Program:
    inputs: list[Value]
    steps: list[Step]
    outputs: list[Value]

    @classmethod
    def of(cls, jaxpr: Any) -> "Program":
        inputs, reader = list(map(_blank, unwrapped(jaxpr).invars)), _Reader()
        outputs = reader.read(jaxpr, inputs)
        return cls(inputs, reader.steps, outputs).keeping(range(len(outputs)))

    def keeping(self, places: Sequence[int]) -> "Program":
        """The program for these of its outputs alone."""
        outputs = [self.outputs[place] for place in places]
        needed, steps = set(outputs), []
        for step in reversed(self.steps):
            used = [place for place, value in enumerate(step.outputs) if value in needed]
            if used and step.name == "cond":
                results = [step.outputs[place] for place in used]
                bodies = [body.keeping(used) for body in step.bodies]
                step = dataclasses.replace(step, outputs=results, bodies=bodies)
            if used:
                steps.append(step)
                needed.update(step.inputs)
        return Program(self.inputs, steps[::-1], outputs)

    def all_steps(self) -> Iterator[Step]:
        """The steps, with those of the branches and loops among them."""
        for step in self.steps:
            yield step
            for body in step.bodies:
                yield from body.all_steps()


def _blank(variable: Any) -> Value:
    return Value(variable.aval.shape, variable.aval.dtype)


class _Reader:
    def __init__(self) -> None:
        self.steps: list[Step] = []
        self._results: dict[object, list[Value]] = {}
        self._scalars: dict[object, Value] = {}

    def read(self, jaxpr: Any, inputs: Sequence[Value]) -> list[Value]:
        constants = [self._constant(c) for c in getattr(jaxpr, "consts", ())]
        jaxpr = unwrapped(jaxpr)
        values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*constants, *inputs), strict=True))

        def value(atom: Any) -> Value:
            literal = hasattr(atom, "val")
            return self._constant(atom.val, atom.aval.dtype) if literal else values[atom]

        for equation in jaxpr.eqns:
            results = self._apply(equation, list(map(value, equation.invars)))
            values.update(zip(equation.outvars, results, strict=True))
        return list(map(value, jaxpr.outvars))

    def _constant(self, given: Any, dtype: Any = None) -> Value:
        array = np.array(given, dtype)
        value = Value(array.shape, array.dtype, array[()])
        if array.ndim:
            return value
        return self._scalars.setdefault((array.dtype, array.tobytes()), value)

    def _apply(self, equation: "JaxprEqn", inputs: list[Value]) -> list[Value]:
        name, params = equation.primitive.name, equation.params
        if name in _CALLS:
            return self.read(params[_CALLS[name]], inputs)
        if name == "stop_gradient":
            return inputs
        if name == "convert_element_type" and params.get("sharding") is None:
            if inputs[0].dtype == params["new_dtype"]:
                return inputs
            if inputs[0].constant is not None:
                return [self._constant(inputs[0].constant.astype(params["new_dtype"]))]
        if name == "select_n" and inputs[0].constant is not None and not inputs[0].shape:
            return [inputs[1 + int(inputs[0].constant)]]

        # Two calls to the host are two events, however alike.
        alone = equation if equation.effects or "callback" in name else None
        key = (equation.primitive, alone, *inputs, *params.items())
        if (outputs := self._results.get(key)) is None:
            outputs = self._results[key] = list(map(_blank, equation.outvars))
            held = [params[body] for body in _BODIES.get(name, ())]
            held = held[0] if name == "cond" else held
            bodies = list(map(Program.of, held))
            self.steps.append(Step(equation.primitive, params, inputs, outputs, bodies))
        return outputs
