"""The text of an LLVM function: values, instructions, branches and loops."""

import contextlib
import functools
import itertools
import struct
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from conicjax.kernel.graph import BOOL

INDEX = np.dtype(np.int64)
ALIGNMENT = 64  # a cache line


class Value(NamedTuple):
    """A register or a literal: a scalar, or a vector of `lanes` elements."""

    text: str
    dtype: np.dtype
    lanes: int = 1


class Target(NamedTuple):
    """What the code depends on of the machine."""

    lanes: int  # problems that are solved side by side
    vector_bytes: int  # of a step along an array that is the same in all lanes; 0 for no vectors
    mask_bits: int  # of each flag in a vector: 1 with mask registers, else those of a float
    unrolling: int  # operations in a pass of a loop, up to which it takes several elements
    together: int  # elements that a function such as exp takes at once: 1, 2 or 4
    in_registers: int  # elements, up to which an array is left to LLVM and not put in the scratch


@functools.cache
def element(dtype: np.dtype) -> str:
    named = {"float64": "double", "float32": "float", "bool": "i1"}
    return named.get(dtype.name, f"i{8 * dtype.itemsize}")


def vector(kind: str, lanes: int) -> str:
    return kind if lanes == 1 else f"<{lanes} x {kind}>"


def suffix(dtype: np.dtype, lanes: int) -> str:
    """A type as the name of an intrinsic has it."""
    return f"v{lanes}" * (lanes > 1) + f"{'f' if dtype.kind == 'f' else 'i'}{8 * dtype.itemsize}"


def alignment(size: int) -> int:
    return min(1 << (size - 1).bit_length(), ALIGNMENT)


def literal(number: Any, dtype: np.dtype) -> Value:
    if dtype.kind == "f":
        return Value(f"0x{struct.pack('>d', dtype.type(number)).hex()}", dtype)
    return Value(str(bool(number)).lower() if dtype == BOOL else str(int(number)), dtype)


class Unit:
    """The functions, constants and declarations of one kernel."""

    def __init__(self, target: Target) -> None:
        self.target = target
        self.parts: list[str] = []
        self._names: dict[Hashable, str] = {}

    def once(self, key: Hashable, define: Callable[[str], str]) -> str:
        """The name of a global, whose text `define(name)` gives when it is first asked for."""
        if key not in self._names:
            name = self._names[key] = f"@{key}" if isinstance(key, str) else f"@g{len(self._names)}"
            self.parts.append(define(name))
        return self._names[key]


class Code:
    def __init__(self, unit: Unit) -> None:
        self.unit, self.target = unit, unit.target
        self.entry: list[str] = []  # what must come first
        self.lines: list[str] = []
        self.known: dict[Hashable, Any] = {}  # what the blocks that lead here have computed
        self._numbers, self._block = itertools.count(), "entry"

    def text(self, header: str, footer: str) -> str:
        return "\n".join([f"{header} {{\nentry:", *self.entry, *self.lines, footer, "}"])

    # Values

    def name(self) -> str:
        return f"%v{next(self._numbers)}"

    def type(self, dtype: np.dtype, lanes: int) -> str:
        if lanes == 1:
            return element(dtype)
        return f"<{lanes} x {f'i{self.target.mask_bits}' if dtype == BOOL else element(dtype)}>"

    def typed(self, x: Value) -> str:
        return f"{self.type(x.dtype, x.lanes)} {x.text}"

    def emit(self, instruction: str) -> str:
        name = self.name()
        self.lines.append(f"{name} = {instruction}")
        return name

    def pure(self, instruction: str) -> str:
        """Emit it, unless a block that leads here has."""
        if (name := self.known.get(instruction)) is None:
            name = self.known[instruction] = self.emit(instruction)
        return name

    def call(self, name: str, kind: str, *args: tuple[str, str], pure: bool = True) -> str:
        """A call of a function from outside, with the type and the text of each argument."""
        types = ", ".join(t for t, _ in args)
        name = self.unit.once(name, lambda name: f"declare {kind} {name}({types})")
        call = f"call {kind} {name}({', '.join(map(' '.join, args))})"
        if kind == "void":
            self.lines.append(call)
            return ""
        return self.pure(call) if pure else self.emit(call)

    def splat(self, x: Value, lanes: int) -> Value:
        if x.lanes == lanes:
            return x
        assert x.lanes == 1
        kind, text, bits = element(x.dtype), x.text, self.target.mask_bits
        if x.dtype == BOOL and bits > 1:
            known = {"true": "-1", "false": "0"}
            kind, text = f"i{bits}", known.get(text) or self.pure(f"sext i1 {text} to i{bits}")
        if text[0] != "%":
            return Value(f"splat ({kind} {text})", x.dtype, lanes)
        whole = vector(kind, lanes)
        first = self.pure(f"insertelement {whole} poison, {kind} {text}, i32 0")
        copies = f"shufflevector {whole} {first}, {whole} poison, <{lanes} x i32> zeroinitializer"
        return Value(self.pure(copies), x.dtype, lanes)

    def flags(self, bits: str, lanes: int) -> Value:
        """From the result of a comparison."""
        if lanes == 1 or self.target.mask_bits == 1:
            return Value(bits, BOOL, lanes)
        wide = self.pure(f"sext <{lanes} x i1> {bits} to {self.type(BOOL, lanes)}")
        self.known["bits", wide, self._block] = bits
        return Value(wide, BOOL, lanes)

    def bits(self, flags: Value) -> str:
        """The inverse of `flags`."""
        if flags.lanes == 1 or self.target.mask_bits == 1:
            return flags.text
        known = self.known.get(("bits", flags.text, self._block))
        return known or self.pure(f"icmp slt {self.typed(flags)}, zeroinitializer")

    def any(self, flags: Value) -> str:
        return (
            flags.text if flags.lanes == 1 else self.pure(f"icmp ne i64 {self._packed(flags)}, 0")
        )

    def how_many(self, flags: Value) -> Value:
        return Value(self.call("llvm.ctpop.i64", "i64", ("i64", self._packed(flags))), INDEX)

    def _packed(self, flags: Value) -> str:
        packed = self.pure(f"bitcast <{flags.lanes} x i1> {self.bits(flags)} to i{flags.lanes}")
        return self.pure(f"zext i{flags.lanes} {packed} to i64")

    def reserve(self, size: int) -> str:
        """Bytes on the stack, which LLVM keeps in registers if it can."""
        self.entry.append(
            f"{(pointer := self.name())} = alloca [{size} x i8], align {alignment(size)}"
        )
        return pointer

    # Control flow

    def label(self) -> str:
        return f"b{next(self._numbers)}"

    def begin(self, label: str) -> None:
        self.lines.append(f"{label}:")
        self._block = label

    @contextlib.contextmanager
    def nested(self) -> Iterator[None]:
        """What is computed inside is forgotten after it."""
        count = len(self.known)
        yield
        while len(self.known) > count:
            self.known.popitem()

    def when(
        self, flag: str, then: Callable[[], Any], otherwise: Value | None = None, rare: bool = False
    ) -> Any:
        """Run `then` if a scalar flag holds. With `otherwise`, the result is one or the other."""
        before, inside, end = self._block, self.label(), self.label()
        odds = ', !prof !{!"branch_weights", i32 1, i32 1000}' * rare
        self.lines.append(f"br i1 {flag}, label %{inside}, label %{end}{odds}")
        self.begin(inside)
        with self.nested():
            result, last = then(), self._block
        self.lines.append(f"br label %{end}")
        self.begin(end)
        if otherwise is None:
            return None
        kind, widens = self.type(result.dtype, result.lanes), result.lanes > otherwise.lanes
        skipped = "zeroinitializer" if widens else otherwise.text
        text = self.emit(f"phi {kind} [{skipped}, %{before}], [{result.text}, %{last}]")
        if widens:
            usual = self.typed(self.splat(otherwise, result.lanes))
            text = self.emit(f"select i1 {flag}, {kind} {text}, {usual}")
        return result._replace(text=text)

    def repeat(self, body: Callable[[], str]) -> None:
        """Run `body`, and again for as long as the flag that it returns holds."""
        top, end = self.label(), self.label()
        self.lines.append(f"br label %{top}")
        self.begin(top)
        with self.nested():
            again = body()
        self.lines.append(f"br i1 {again}, label %{top}, label %{end}")
        self.begin(end)

    def count(
        self,
        start: int | str,
        stop: int | str,
        step: int,
        body: Callable[[Value, list[Value]], Sequence[Value]],
        carried: Sequence[Value] = (),
    ) -> list[Value]:
        """`carried = body(i, carried)` for i in range(start, stop, step), which is not empty."""
        before, place = self._block, len(self.lines) + 2
        first = [Value(str(start), INDEX), *carried]
        current = [x._replace(text=self.name()) for x in first]
        last: list[Value] = []

        def one_pass() -> str:
            results = body(current[0], current[1:])
            following = self.emit(f"add nuw nsw i64 {current[0].text}, {step}")
            last.extend([Value(following, INDEX), *results])
            self.lines[place:place] = [
                f"{x.text} = phi {self.type(x.dtype, x.lanes)} "
                f"[{a.text}, %{before}], [{b.text}, %{self._block}]"
                for x, a, b in zip(current, first, last, strict=True)
            ]
            return self.emit(f"icmp ult i64 {following}, {stop}")

        self.repeat(one_pass)
        return last[1:]
