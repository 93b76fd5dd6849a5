"""The elementwise operations, with XLA's meaning. None traps or gives poison, on any input."""

from collections.abc import Callable

import numpy as np

from conicjax.kernel.codegen.code import Code, Value, literal, suffix, vector
from conicjax.kernel.graph import BOOL, ON_FLAGS

Instruction = Callable[..., Value]


def operate(code: Code, op: str, *operands: Value) -> Value:
    lanes = max([x.lanes for x in operands])
    op = ON_FLAGS.get(op, op) if operands[0].dtype == BOOL else op
    return _INSTRUCTIONS[op](code, *[code.splat(x, lanes) for x in operands])


def _opcode(code: Code, opcode: str, a: Value, b: Value) -> Value:
    return Value(code.pure(f"{opcode} {code.typed(a)}, {b.text}"), a.dtype, a.lanes)


def _intrinsic(code: Code, name: str, *xs: Value, last: tuple[tuple[str, str], ...] = ()) -> Value:
    _, dtype, lanes = xs[0]
    kind = code.type(dtype, lanes)
    args = [(kind, x.text) for x in xs]
    return Value(code.call(f"llvm.{name}.{suffix(dtype, lanes)}", kind, *args, *last), dtype, lanes)


def _by_kind(emit: Instruction, real: str, signed: str, unsigned: str = "") -> Instruction:
    names = {"f": real, "i": signed, "u": unsigned or signed, "b": unsigned or signed}
    return lambda code, *xs: emit(code, names[xs[0].dtype.kind], *xs)


def _compare(code: Code, opcode: str, a: Value, b: Value) -> Value:
    if a.dtype == BOOL:
        a, b = (convert(code, x, np.dtype(np.uint8)) for x in (a, b))
    return code.flags(code.pure(f"{opcode} {code.typed(a)}, {b.text}"), a.lanes)


def _select(code: Code, flag: Value, a: Value, b: Value) -> Value:
    if "%" not in flag.text:
        return b if flag.text.endswith(("false", "false)", " 0)")) else a
    choice = f"select {vector('i1', a.lanes)} {code.bits(flag)}, {code.typed(a)}, {code.typed(b)}"
    return Value(code.pure(choice), a.dtype, a.lanes)


def _ones(dtype: np.dtype) -> Value:
    return literal(np.invert(dtype.type(0)), dtype)


def _negate(code: Code, x: Value) -> Value:
    if x.dtype.kind == "f":
        return x._replace(text=code.pure(f"fneg {code.typed(x)}"))
    return operate(code, "sub", literal(0, x.dtype), x)


def _absolute(code: Code, x: Value) -> Value:
    if x.dtype.kind == "f":
        return _intrinsic(code, "fabs", x)
    return operate(code, "max", x, _negate(code, x)) if x.dtype.kind == "i" else x


def _division(op: str) -> Instruction:
    """Of integers, x / 0 = −1 and x % 0 = x, and the lowest over −1 wraps around."""

    def emit(code: Code, a: Value, b: Value) -> Value:
        dtype = a.dtype
        if dtype.kind == "f":
            return _opcode(code, f"f{op}", a, b)
        traps = by_zero = operate(code, "eq", b, literal(0, dtype))
        if dtype.kind == "i":
            lowest = operate(code, "eq", a, literal(np.iinfo(dtype).min, dtype))
            wraps = operate(code, "and", lowest, operate(code, "eq", b, literal(-1, dtype)))
            traps = operate(code, "or", by_zero, wraps)
        is_plain = "%" not in b.text and b.text.split()[-1].strip(")") not in ("0", "-1")
        safe = b if is_plain else operate(code, "select", traps, literal(1, dtype), b)
        found = _opcode(code, ("s" if dtype.kind == "i" else "u") + op, a, safe)
        return operate(code, "select", by_zero, _ones(dtype) if op == "div" else a, found)

    return emit


def _shift(opcode: str) -> Instruction:
    """A shift by the width or more, or by a negative number, shifts every bit out."""

    def emit(code: Code, x: Value, by: Value) -> Value:
        most = code.splat(literal(8 * x.dtype.itemsize - 1, x.dtype), x.lanes)
        within = _compare(code, "icmp ule", by, most)
        shifted = _opcode(code, opcode, x, _select(code, within, by, most))
        if opcode == "ashr":
            return shifted
        return operate(code, "select", within, shifted, literal(0, x.dtype))

    return emit


def convert(code: Code, x: Value, dtype: np.dtype) -> Value:
    """To any dtype but bool. A float beyond the integers saturates, and NaN becomes 0."""
    old, new, kinds = (
        code.type(x.dtype, x.lanes),
        code.type(dtype, x.lanes),
        x.dtype.kind + dtype.kind,
    )
    if x.dtype == BOOL:
        return operate(code, "select", x, literal(1, dtype), literal(0, dtype))
    if old == new:
        return x._replace(dtype=dtype)
    if kinds in ("fi", "fu"):
        name = f"llvm.fpto{'s' if kinds == 'fi' else 'u'}i.sat"
        types = f"{suffix(dtype, x.lanes)}.{suffix(x.dtype, x.lanes)}"
        return Value(code.call(f"{name}.{types}", new, (old, x.text)), dtype, x.lanes)
    opcode = {"ff": "fptrunc", "if": "sitofp", "uf": "uitofp"}.get(kinds, "trunc")
    if dtype.itemsize > x.dtype.itemsize and opcode.endswith("trunc"):
        opcode = {"f": "fpext", "i": "sext", "u": "zext"}[x.dtype.kind]
    return Value(code.pure(f"{opcode} {old} {x.text} to {new}"), dtype, x.lanes)


def bitcast(code: Code, x: Value, dtype: np.dtype) -> Value:
    return Value(
        code.pure(f"bitcast {code.typed(x)} to {code.type(dtype, x.lanes)}"), dtype, x.lanes
    )


def part_of(code: Code, x: Value, start: int, lanes: int) -> Value:
    if lanes == 1:
        return Value(code.pure(f"extractelement {code.typed(x)}, i32 {start}"), x.dtype)
    return _shuffled(code, x, x, range(start, start + lanes))


def joined(code: Code, a: Value, b: Value) -> Value:
    """Two vectors of one length, end to end."""
    return _shuffled(code, a, b, range(2 * a.lanes))


def _shuffled(code: Code, a: Value, b: Value, places: range) -> Value:
    picks = f"<{len(places)} x i32> <{', '.join(f'i32 {k}' for k in places)}>"
    text = code.pure(f"shufflevector {code.typed(a)}, {code.typed(b)}, {picks}")
    return Value(text, a.dtype, len(places))


def across(code: Code, op: str, x: Value) -> Value:
    """Reduce a vector to a scalar. That is done in halves, where LLVM would take lane by lane."""
    if x.lanes == 1:
        return x
    if x.dtype == BOOL:
        count = across(code, ON_FLAGS.get(op, op), convert(code, x, np.dtype(np.uint8)))
        return operate(code, "ne", count, literal(0, count.dtype))
    half = x.lanes // 2
    halves = operate(code, op, part_of(code, x, 0, half), part_of(code, x, half, half))
    total = across(code, op, halves)
    return operate(code, op, total, part_of(code, x, x.lanes - 1, 1)) if x.lanes % 2 else total


def _larger_size(code: Code, a: Value, b: Value) -> Value:
    """Floats with no sign are ordered as their bits are, with NaN on top."""
    bits = np.dtype(f"i{a.dtype.itemsize}")
    return bitcast(
        code, operate(code, "max", bitcast(code, a, bits), bitcast(code, b, bits)), a.dtype
    )


_INSTRUCTIONS: dict[str, Instruction] = {
    "copy": lambda code, x: x,
    "select": _select,
    "add": _by_kind(_opcode, "fadd", "add"),
    "sub": _by_kind(_opcode, "fsub", "sub"),
    "mul": _by_kind(_opcode, "fmul", "mul"),
    "max": _by_kind(_intrinsic, "maximum", "smax", "umax"),
    "min": _by_kind(_intrinsic, "minimum", "smin", "umin"),
    "max_size": _larger_size,
    "div": _division("div"),
    "rem": _division("rem"),
    "neg": _negate,
    "abs": _absolute,
    # These three are fused if the machine can, and `fma` always.
    "muladd": lambda code, *xs: _intrinsic(code, "fmuladd", *xs),
    "mulsub": lambda code, a, b, c: _intrinsic(code, "fmuladd", a, b, _negate(code, c)),
    "submul": lambda code, a, b, c: _intrinsic(code, "fmuladd", _negate(code, a), b, c),
    "eq": _by_kind(_compare, "fcmp oeq", "icmp eq"),
    "ne": _by_kind(_compare, "fcmp une", "icmp ne"),
    "not": lambda code, x: operate(code, "xor", x, _ones(x.dtype)),
    "shift_left": _shift("shl"),
    "shift_right_logical": _shift("lshr"),
    "shift_right_arithmetic": _shift("ashr"),
    "population_count": lambda code, x: _intrinsic(code, "ctpop", x),
    "clz": lambda code, x: _intrinsic(code, "ctlz", x, last=(("i1", "false"),)),
}
for _op in ("lt", "le", "gt", "ge"):
    _INSTRUCTIONS[_op] = _by_kind(_compare, f"fcmp o{_op}", f"icmp s{_op}", f"icmp u{_op}")
for _op in ("and", "or", "xor"):
    _INSTRUCTIONS[_op] = _by_kind(_opcode, _op, _op)
for _op in ("fma", "sqrt", "floor", "ceil", "round", "roundeven"):
    _INSTRUCTIONS[_op] = _by_kind(_intrinsic, _op, _op)
