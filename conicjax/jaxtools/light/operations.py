"""JAX's primitives in terms of NumPy's functions."""

import functools
import operator
import string
from collections.abc import Callable
from typing import Any

import numpy as np

from conicjax.jaxtools.program import Step

Operation = Callable[..., Any]

# On NumPy's scalars an operator is ten times as fast as a function.
_OPERATORS: dict[str, Operation] = {
    **{name: getattr(operator, name) for name in ("abs", "add", "sub", "mul", "neg", "xor")},
    **{name: getattr(operator, name) for name in ("eq", "ne", "lt", "le", "gt", "ge", "pow")},
    "add_any": operator.add,
    "and": operator.and_,
    "or": operator.or_,
    "not": operator.invert,
    "shift_left": operator.lshift,
    "shift_right_arithmetic": operator.rshift,
    "copy": lambda v: v,
    "optimization_barrier": lambda *values: values,
}
_FUNCTIONS = {
    **{name: name for name in ("exp", "expm1", "log", "log1p", "sin", "sqrt", "square")},
    **{name: name for name in ("conj", "imag", "real", "sign")},
    "is_finite": "isfinite",
    "max": "maximum",
    "min": "minimum",
    "rem": "fmod",
}
_REDUCERS: dict[str, np.ufunc] = {
    "sum": np.add,
    "add": np.add,
    "prod": np.multiply,
    "max": np.maximum,
    "min": np.minimum,
    "and": np.logical_and,
    "or": np.logical_or,
}


def operation(step: Step) -> Operation | None:
    """The step as a function of its inputs, or None if there is no rule for it."""
    if step.name in _OPERATORS:
        return _OPERATORS[step.name]
    if step.name in _FUNCTIONS:
        return getattr(np, _FUNCTIONS[step.name])
    rules = _Rules(step)
    if (combine := step.name.removeprefix("reduce_")) in _REDUCERS:
        return rules.reduction(combine, step.params["axes"])
    rule = getattr(rules, f"for_{step.name.replace('-', '_')}", None)
    return None if rule is None else rule()


class _Rules:
    def __init__(self, step: Step) -> None:
        self.step, self.inputs, self.params = step, step.inputs, step.params
        self.shape, self.dtype = step.outputs[0].shape, step.outputs[0].dtype

    def for_div(self) -> Operation:
        if self.dtype.kind in "iu":  # XLA rounds towards 0
            return lambda top, bottom: (top - np.fmod(top, bottom)) // bottom
        return operator.truediv

    def for_rsqrt(self) -> Operation:
        return lambda v: 1 / np.sqrt(v)

    def for_integer_pow(self) -> Operation:
        power = self.params["y"]
        return (lambda v: v * v) if power == 2 else lambda v: v**power

    def for_round(self) -> Operation | None:
        return np.rint if self.params["rounding_method"].name == "TO_NEAREST_EVEN" else None

    def for_clamp(self) -> Operation:
        return lambda low, v, high: np.minimum(np.maximum(v, low), high)

    def for_complex(self) -> Operation:
        # Arithmetic with 1j would turn an infinite part into NaN.
        return lambda *parts: np.stack(parts, -1).view(self.dtype)[..., 0]

    def for_shift_right_logical(self) -> Operation:
        unsigned = np.dtype(f"u{self.dtype.itemsize}")
        return lambda v, by: (v.view(unsigned) >> by.view(unsigned)).view(self.dtype)

    def for_convert_element_type(self) -> Operation:
        dtype = self.dtype
        return lambda v: v.astype(dtype)

    def for_bitcast_convert_type(self) -> Operation | None:
        return (lambda v: v.view(self.dtype)) if self.shape == self.inputs[0].shape else None

    def for_select_n(self) -> Operation:
        if self.inputs[0].dtype != bool:
            return lambda which, *cases: np.choose(which, cases, mode="clip")
        if self.inputs[0].shape:
            return lambda flag, no, yes: np.where(flag, yes, no)
        return lambda flag, no, yes: yes if flag else no

    def reduction(self, combine: str, axes: tuple[int, ...]) -> Operation:
        return functools.partial(_REDUCERS[combine].reduce, axis=tuple(axes), dtype=self.dtype)

    def for_reduce(self) -> Operation | None:
        if (names := self.step.combiners) is None:
            return None
        each = [self.reduction(name, self.params["dimensions"]) for name in names]
        return lambda *terms: [reduce(term) for reduce, term in zip(each, terms, strict=False)]

    def for_argmax(self) -> Operation:
        return lambda v: v.argmax(*self.params["axes"]).astype(self.dtype)

    def for_argmin(self) -> Operation:
        return lambda v: v.argmin(*self.params["axes"]).astype(self.dtype)

    def for_eigh(self) -> Operation | None:
        if self.params["subset_by_index"] is not None or not self.params["lower"]:
            return None

        def eigh(matrix: Any) -> list[Any]:
            # NumPy raises where XLA gives NaN.
            finite = np.isfinite(matrix).all((-2, -1))[..., None, None]
            values, vectors = np.linalg.eigh(np.where(finite, matrix, 0))
            return [np.where(finite, vectors, np.nan), np.where(finite[..., 0], values, np.nan)]

        return eigh

    def for_dot_general(self) -> Operation:
        (left_sum, right_sum), (left_batch, right_batch) = self.params["dimension_numbers"]
        ranks = [len(value.shape) for value in self.inputs]
        plain = (left_sum, right_sum) == ((ranks[0] - 1,), (0,)) and max(ranks) <= 2
        if plain and not left_batch:
            return operator.matmul
        left = string.ascii_lowercase[: ranks[0]]
        shared = dict(zip((*right_sum, *right_batch), (*left_sum, *left_batch), strict=True))
        right = "".join(
            left[shared[axis]] if axis in shared else string.ascii_uppercase[axis]
            for axis in range(ranks[1])
        )
        result = [left[axis] for axis in left_batch]
        result += [letter for letter in left + right if (letter in left) != (letter in right)]
        return functools.partial(np.einsum, f"{left},{right}->{''.join(result)}")

    def for_broadcast_in_dim(self) -> Operation:
        shape, lengths = self.shape, [1] * len(self.shape)
        pairs = zip(self.params["broadcast_dimensions"], self.inputs[0].shape, strict=True)
        for axis, length in pairs:
            lengths[axis] = length
        if not self.inputs[0].shape:
            return functools.partial(np.full, shape)
        if tuple(lengths) == shape:
            return lambda v: v.reshape(shape)
        return lambda v: np.full(shape, v.reshape(lengths))

    def for_iota(self) -> Operation:
        return lambda: np.indices(self.shape, self.dtype)[self.params["dimension"]]

    def for_reshape(self) -> Operation | None:
        return self.for_squeeze() if self.params["dimensions"] is None else None

    def for_squeeze(self) -> Operation:
        return lambda v: v.reshape(self.shape)[()]

    def for_transpose(self) -> Operation:
        return lambda v: v.transpose(self.params["permutation"])

    def for_rev(self) -> Operation:
        return lambda v: np.flip(v, tuple(self.params["dimensions"]))

    def for_slice(self) -> Operation:
        starts, limits = self.params["start_indices"], self.params["limit_indices"]
        strides = self.params["strides"] or [1] * len(starts)
        return operator.itemgetter(tuple(map(slice, starts, limits, strides)))

    def for_concatenate(self) -> Operation:
        return lambda *parts: np.concatenate(parts, self.params["dimension"])

    def for_stack(self) -> Operation:
        return lambda *parts: np.stack(parts, self.params["axis"])

    def for_unstack(self) -> Operation:
        return lambda v: list(np.moveaxis(v, self.params["axis"], 0))

    def for_pad(self) -> Operation | None:
        widths = self.params["padding_config"]
        if any(min(low, high) < 0 or between for low, high, between in widths):
            return None
        return lambda v, fill: np.pad(v, [width[:2] for width in widths], constant_values=fill)

    def _window(self, starts: Any, sizes: tuple[int, ...]) -> tuple[Any, ...]:
        """As in XLA, a window that would stick out is moved inside."""
        parts = list(zip(starts, sizes, self.inputs[0].shape, strict=True))
        return tuple(slice(i := min(max(int(at), 0), end - n), i + n) for at, n, end in parts)

    def for_dynamic_slice(self) -> Operation:
        return lambda v, *starts: v[self._window(starts, self.shape)]

    def _written(self, v: Any, part: Any, starts: Any, sizes: tuple[int, ...]) -> Any:
        v = np.array(v)
        v[self._window(starts, sizes)] = part
        return v

    def for_dynamic_update_slice(self) -> Operation:
        return lambda v, part, *starts: self._written(v, part, starts, self.inputs[1].shape)

    def for_scatter(self, combine: Operation = lambda old, new: new) -> Operation | None:
        """Only as `v.at[i]` makes it, for one row. One out of range is left out."""
        numbers, (_, index, part) = self.params["dimension_numbers"], self.inputs
        on_rows = numbers.inserted_window_dims == numbers.scatter_dims_to_operand_dims == (0,)
        if not (on_rows and index.shape == (1,) and part.shape == self.shape[1:]):
            return None
        sizes, rest = (1, *part.shape), [np.int32(0)] * len(part.shape)
        clips = self.params["mode"].name == "CLIP"

        def scatter(v: Any, index: Any, new: Any) -> Any:
            starts, inside = [index[0], *rest], (index[0] >= 0) & (index[0] < len(v))
            old = v[self._window(starts, sizes)]
            return self._written(v, np.where(inside | clips, combine(old, new), old), starts, sizes)

        return scatter

    def for_scatter_add(self) -> Operation | None:
        return self.for_scatter(operator.add)

    def for_scatter_mul(self) -> Operation | None:
        return self.for_scatter(operator.mul)
