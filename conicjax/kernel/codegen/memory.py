"""Where arrays lie, and how their elements are read and written."""

import dataclasses
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from conicjax.kernel.codegen.code import INDEX, Code, Value, alignment, element, literal, vector
from conicjax.kernel.codegen.instructions import convert, operate
from conicjax.kernel.graph import BOOL


class Index(NamedTuple):
    """offset + Σ factor · value, plus k · step in lane k of a vector along the data."""

    offset: int = 0
    terms: tuple[tuple[Value, int], ...] = ()
    step: int = 0
    lanes: int = 1


def combined(parts: Iterable[tuple[Index, int]], offset: int = 0) -> Index:
    """Σ factor · index."""
    terms: list[tuple[Value, int]] = []
    step, lanes = 0, 1
    for index, factor in parts:
        offset += factor * index.offset
        terms += [(value, factor * f) for value, f in index.terms]
        step, lanes = step + factor * index.step, max(lanes, index.lanes)
    return Index(offset, tuple(terms), step, lanes if step else 1)


@dataclasses.dataclass(eq=False)
class Buffer:
    """With several lanes, those of one element lie together, so that a vector loads them."""

    pointer: str
    dtype: np.dtype
    lanes: int = 1
    start: Index = Index()  # noqa: RUF009, as it is a tuple
    mask: Value | None = None  # the lanes for which it holds anything
    span: tuple[int, int] | None = None  # its bytes in the scratch memory


def bytes_of(code: Code, dtype: np.dtype, lanes: int) -> int:
    """Of one element in all its lanes."""
    return lanes * (
        max(code.target.mask_bits // 8, 1) if _is_mask(dtype, lanes) else dtype.itemsize
    )


def _is_mask(dtype: np.dtype, lanes: int) -> bool:
    return lanes > 1 and dtype == BOOL


class Scratch:
    """The memory of one group of lanes. An array takes the first gap that is large enough."""

    def __init__(self) -> None:
        self.size = 0
        self._taken: list[tuple[int, int]] = []

    def take(self, size: int) -> tuple[int, int]:
        start, step = 0, alignment(size)
        place = len(self._taken)
        for k, (low, high) in enumerate(self._taken):
            if start + size <= low:
                place = k
                break
            start = high + -high % step
        self._taken.insert(place, (start, start + size))
        self.size = max(self.size, start + size)
        return start, start + size

    def give_back(self, span: tuple[int, int]) -> None:
        self._taken.remove(span)


def _stored(code: Code, buffer: Buffer) -> tuple[str, int]:
    """The type of an element in one lane, and its bytes."""
    size = bytes_of(code, buffer.dtype, buffer.lanes) // buffer.lanes
    return f"i{8 * size}" if buffer.dtype == BOOL else element(buffer.dtype), size


def _address(code: Code, buffer: Buffer, index: Index) -> tuple[str, int, bool]:
    """One pointer, or one for each lane; the count of lanes; and whether it is the latter."""
    if buffer.start.terms:
        index = combined([(index, 1), (buffer.start, 1)])
    kind, pointer, each = _stored(code, buffer)[0], buffer.pointer, buffer.lanes
    lanes, step, spread = max(each, index.lanes), 1 if each > 1 else index.step, []
    for value, factor in index.terms:
        if value.lanes > 1:
            spread.append(operate(code, "mul", value, literal(factor * each, INDEX)))
        elif factor > 0:
            row = f"[{factor * each} x {kind}]"
            pointer = code.pure(f"getelementptr {row}, ptr {pointer}, i64 {value.text}")
        else:
            place = operate(code, "mul", value, literal(factor * each, INDEX))
            pointer = code.pure(f"getelementptr {kind}, ptr {pointer}, i64 {place.text}")
    if index.offset:
        pointer = code.pure(f"getelementptr {kind}, ptr {pointer}, i64 {index.offset * each}")
    if not spread and (lanes == 1 or step == 1):
        return pointer, lanes, False
    lanes = spread[0].lanes if spread else lanes
    places = Value(f"<{', '.join(f'i64 {k * step}' for k in range(lanes))}>", INDEX, lanes)
    for term in spread:
        places = operate(code, "add", places, term)
    return code.pure(f"getelementptr {kind}, ptr {pointer}, {code.typed(places)}"), lanes, True


def _masked_access(kind: str, lanes: int, size: int) -> tuple[str, list[tuple[str, str]]]:
    name = {"double": "f64", "float": "f32"}.get(kind, kind)
    return f"v{lanes}{name}.v{lanes}p0", [
        ("i32", str(size)),
        (f"<{lanes} x i1>", "splat (i1 true)"),
    ]


def load(code: Code, buffer: Buffer, index: Index) -> Value:
    (kind, size), (pointer, lanes, scattered) = _stored(code, buffer), _address(code, buffer, index)
    whole = vector(kind, lanes)
    if scattered:
        types, rest = _masked_access(kind, lanes, size)
        args = (f"<{lanes} x ptr>", pointer), *rest, (whole, "poison")
        text = code.call(f"llvm.masked.gather.{types}", whole, *args, pure=False)
    else:
        text = code.emit(f"load {whole}, ptr {pointer}, align {alignment(size * buffer.lanes)}")
    if buffer.dtype != BOOL or whole == code.type(BOOL, lanes):
        return Value(text, buffer.dtype, lanes)
    return code.flags(code.pure(f"icmp ne {whole} {text}, zeroinitializer"), lanes)


def store(code: Code, buffer: Buffer, index: Index, x: Value, mask: Value | None = None) -> None:
    """Lanes outside the mask keep what they hold."""
    if mask is not None:
        x = operate(code, "select", mask, x, load(code, buffer, index))
    (kind, size), (pointer, lanes, scattered) = _stored(code, buffer), _address(code, buffer, index)
    whole, x = vector(kind, lanes), code.splat(x, lanes)
    if buffer.dtype == BOOL and whole != code.type(BOOL, lanes):
        x = convert(code, x, np.dtype(np.uint8))
    if scattered:
        types, rest = _masked_access(kind, lanes, size)
        args = (whole, x.text), (f"<{lanes} x ptr>", pointer), *rest
        code.call(f"llvm.masked.scatter.{types}", "void", *args)
    else:
        # LLVM would make a masked store of a blend, which without mask registers is far slower.
        plain = "volatile " * (lanes > 1 and code.target.mask_bits > 1 and buffer.span is not None)
        aligned = alignment(size * buffer.lanes)
        code.lines.append(f"store {plain}{whole} {x.text}, ptr {pointer}, align {aligned}")
