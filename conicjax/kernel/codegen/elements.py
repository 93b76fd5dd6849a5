"""The code for one element of an array."""

from collections.abc import Callable, Sequence

from conicjax.kernel.codegen.code import INDEX, Code, Value, literal
from conicjax.kernel.codegen.instructions import bitcast, convert, joined, operate, part_of
from conicjax.kernel.codegen.memory import Buffer, Index, combined, load
from conicjax.kernel.graph import Function, Node, Window, strides

Place = tuple[Index, ...]


def flat(place: Place, node: Node) -> Index:
    return place[0] if len(place) == 1 else combined(zip(place, strides(node.shape), strict=True))


class Elements:
    """An element is loaded if its array has a home, and else computed from its operands."""

    def __init__(self, code: Code) -> None:
        self.code = code
        self.homes: dict[Node, Buffer] = {}
        self.scalars: dict[Node, Value] = {}

    def at(self, node: Node, place: Place = ()) -> Value:
        if not node.shape:
            if (found := self.scalars.get(node)) is not None:
                return found
            place = ()
        known, key = self.code.known, (self, node, place)
        if (found := known.get(key)) is None:
            if node.op == "constant" and not any(i.terms or i.step for i in place):
                found = literal(node.param[tuple(i.offset for i in place)], node.dtype)
            elif (home := self.home(node)) is not None:
                found = load(self.code, home, flat(place, node))
            else:
                found = self.compute(node, place)
            known[key] = found
        return found

    def home(self, node: Node) -> Buffer | None:
        if node.op != "constant" or not node.shape:
            return self.homes.get(node)
        data = node.param.tobytes()

        def define(name: str) -> str:
            text = data.hex("\\")
            return f'{name} = private constant [{len(data)} x i8] c"\\{text}", align 64'

        return Buffer(self.code.unit.once(data, define), node.dtype)

    def compute(self, node: Node, place: Place) -> Value:
        code, op, xs = self.code, node.op, node.operands
        if op == "undefined":
            return literal(0, node.dtype)
        if op == "view":
            return self.at(xs[0], self.through(node.param, xs[1:], place))
        if op == "flatten":
            home = self.home(xs[0])
            return literal(0, node.dtype) if home is None else load(code, home, place[0])
        if op == "rarely":
            return self._rarely(*(lambda x=x: self.at(x, place) for x in xs))
        values = [self.at(x, place) for x in xs]
        if op == "apply":
            return (_inlined if node.param.is_inline else _called)(code, node.param, values)
        if op == "convert" or op == "bitcast":
            return (convert if op == "convert" else bitcast)(code, values[0], node.dtype)
        return operate(code, op, *values)

    def apply_together(self, node: Node, places: Sequence[Place]) -> None:
        """Work out a function at two or four places in one wide vector.

        Its long chains of operations then alternate, and the processor overlaps them.
        """
        code, keys = self.code, [(self, node, place) for place in places]
        rows = [[self.at(x, place) for x in node.operands] for place in places]
        widths = {max(x.lanes for x in row) for row in rows}
        if len(widths) > 1 or (lanes := widths.pop()) == 1 or any(map(code.known.get, keys)):
            return
        rows = [[code.splat(x, lanes) for x in row] for row in rows]
        while len(rows) > 1:
            rows = [
                [*map(joined, [code] * len(a), a, b)]
                for a, b in zip(rows[::2], rows[1::2], strict=True)
            ]
        wide = _inlined(code, node.param, rows[0])
        for k, key in enumerate(keys):
            code.known[key] = part_of(code, wide, k * lanes, lanes)

    def through(self, window: Window, indices: Sequence[Node], place: Place) -> Place:
        """The place that a window maps this one to.

        Every index that is computed is clamped here, so none leaves its array, even in a lane
        that is idle and holds anything.
        """
        code, given, found = self.code, iter(indices), []
        for offset, terms, limit in window:
            parts = [(place[axis], factor) for axis, factor in terms]
            if limit is not None:
                value = self.at(next(given), place)
                narrow = value.dtype.itemsize < 4
                value = convert(code, value, INDEX) if narrow else value
                value = operate(code, "max", value, literal(0, value.dtype))
                value = operate(code, "min", value, literal(limit, value.dtype))
                parts.append((Index(0, ((convert(code, value, INDEX), 1),)), 1))
            is_plain = offset == 0 and len(parts) == 1 and parts[0][1] == 1
            found.append(parts[0][0] if is_plain else combined(parts, offset))
        return tuple(found)

    def _rarely(self, *parts: Callable[[], Value]) -> Value:
        code, flag, usual = self.code, parts[0](), parts[2]()
        usual = code.splat(usual, max(flag.lanes, usual.lanes))

        def rare() -> Value:
            return operate(code, "select", flag, parts[1](), usual)

        return code.when(code.any(flag), rare, usual, rare=True)


def _inlined(code: Code, function: Function, values: Sequence[Value]) -> Value:
    inner, lanes = Elements(code), max(x.lanes for x in values)
    pairs = zip(function.arguments, values, strict=True)
    inner.scalars = {node: code.splat(x, lanes) for node, x in pairs}
    return code.splat(inner.at(function.result), lanes)


def _called(code: Code, function: Function, values: Sequence[Value]) -> Value:
    lanes = max(x.lanes for x in values)
    values = [code.splat(x, lanes) for x in values]
    kind = code.type(function.result.dtype, lanes)

    def define(name: str) -> str:
        body = Code(code.unit)
        arguments = [x._replace(text=f"%a{k}") for k, x in enumerate(values)]
        result = _inlined(body, function, arguments)
        header = f"define internal fastcc {kind} {name}({', '.join(map(body.typed, arguments))}) #0"
        return body.text(header, f"ret {body.typed(result)}")

    name = code.unit.once((function, lanes), define)
    call = f"call fastcc {kind} {name}({', '.join(map(code.typed, values))})"
    return Value(code.pure(call), function.result.dtype, lanes)
