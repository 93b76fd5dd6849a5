"""The program that a jaxpr is translated to: a dozen operations on real arrays.

| op | operands | param |
|---|---|---|
| `constant` | | the array |
| `argument`, `output` | | which of the call's buffers it is |
| `undefined` | | |
| `view` | an array, then indices | a `Window` |
| `flatten` | an array | |
| `reduce` | an array, or two whose products are summed | the operation; how many last axes go |
| `update` | an array, new values, whether each is valid, then indices | a `Window`; the operation |
| `loop` | the first values of its carries, of which the first says whether to go on | a `Scope` |
| `branch` | a flag for each branch | a `Scope` for each |
| `carry` | | its place in the loop |
| `result` | a loop or a branch | its place |
| `apply` | scalars or arrays of one shape | a `Function` |
| any other: see `codegen/instructions.py` | likewise | |

Equal nodes are merged, constants are folded, and what a loop does not change is moved out of it.
"""

import contextlib
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

Shape = tuple[int, ...]
BOOL, INT = np.dtype(bool), np.dtype(np.int32)
MOST_FOLDED = 4096  # numbers in a constant that is worked out ahead


class Axis(NamedTuple):
    """An index along one axis: offset + Σ factor · index[axis] + clamp(operand, 0, limit)."""

    offset: int = 0
    terms: tuple[tuple[int, int], ...] = ()  # (axis, factor)
    limit: int | None = None  # with one, it takes the node's next index operand


Window = tuple[Axis, ...]


def along(axis: int, factor: int = 1, offset: int = 0) -> Axis:
    return Axis(offset, ((axis, factor),))


def identity(rank: int) -> Window:
    return tuple(map(along, range(rank)))


class Scope:
    """The top of a program, the body of a loop, or a branch."""

    def __init__(self, parent: "Scope | None" = None, is_loop: bool = False) -> None:
        self.parent, self.is_loop = parent, is_loop
        self.passes: int | None = None  # of a loop, if they are known ahead
        self.depth: int = parent.depth + 1 if parent else 0
        self.carries: list[Node] = []
        self.outputs: list[Node] = []
        self.known: dict[Hashable, Node] = {}


class Node:
    __slots__ = ("dtype", "op", "operands", "param", "scope", "shape")

    def __init__(
        self,
        op: str,
        operands: Sequence["Node"],
        shape: Shape,
        dtype: Any,
        param: Any,
        scope: Scope,
    ) -> None:
        self.op, self.operands, self.param, self.scope = op, tuple(operands), param, scope
        self.shape, self.dtype = shape, dtype

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def scopes(self) -> Sequence[Scope]:
        return (self.param,) if self.op == "loop" else self.param if self.op == "branch" else ()

    @property
    def scalar(self) -> "Node":
        """The scalar that this array repeats, or else the array."""
        return self.operands[0] if self.op == "view" and not self.param else self

    @property
    def number(self) -> Any:
        """The value of every element, if that is known."""
        node = self.scalar
        return node.param[()] if node.op == "constant" and not node.shape else None


class Function(NamedTuple):
    """A rule on scalars, which is emitted for each element."""

    arguments: tuple[Node, ...]
    result: Node
    length: int  # in operations
    is_inline: bool


_FOLDS: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "neg": np.negative,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
    "not": np.invert,
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "select": np.where,
}
ON_FLAGS = {"add": "or", "max": "or", "mul": "and", "min": "and"}
_COMPARISONS = {"eq", "ne", "lt", "le", "gt", "ge"}


class Graph:
    def __init__(self) -> None:
        self.root = self.scope = Scope()
        self.nodes: list[Node] = []  # operands come before their readers
        self._zeros_absorb = False

    def new(self, op: str, operands: Sequence[Node], shape: Shape, dtype: Any, param: Any) -> Node:
        """A node that stays where it is made."""
        self.nodes.append(Node(op, operands, shape, dtype, param, self.scope))
        return self.nodes[-1]

    def _pure(self, op: str, operands: Any, shape: Shape, dtype: Any, param: Any = None) -> Node:
        scope, deepest = self.scope, max([x.scope.depth for x in operands])
        while scope.is_loop and deepest < scope.depth:
            scope = scope.parent  # type: ignore[assignment]
        # Nothing is shared with a branch: what runs always would keep arrays for what runs seldom.
        key = op, shape, dtype, param, *operands
        if (node := scope.known.get(key)) is None:
            node = scope.known[key] = Node(op, operands, shape, dtype, param, scope)
            self.nodes.append(node)
        return node

    @contextlib.contextmanager
    def inside(self, is_loop: bool) -> Iterator[Scope]:
        outer, self.scope = self.scope, Scope(self.scope, is_loop)
        yield self.scope
        self.scope = outer

    @contextlib.contextmanager
    def absorbing_zeros(self) -> Iterator[None]:
        """Within this, 0 · x = 0 / x = 0 for a known 0, whatever x is."""
        before, self._zeros_absorb = self._zeros_absorb, True
        yield
        self._zeros_absorb = before

    def constant(self, numbers: Any, dtype: Any) -> Node:
        array = np.asarray(numbers, dtype)
        data = array.tobytes()
        if array.shape and data == data[: array.itemsize] * array.size:
            first = array.flat[0] if array.size else 0
            return self.broadcast(self.constant(first, dtype), array.shape)
        if (node := self.root.known.get(key := (array.shape, array.dtype, data))) is None:
            node = Node("constant", (), array.shape, array.dtype, array, self.root)
            self.root.known[key] = node
            self.nodes.append(node)
        return node

    def broadcast(self, scalar: Node, shape: Shape) -> Node:
        return self._pure("view", (scalar,), shape, scalar.dtype, ()) if shape else scalar

    def view(self, x: Node, shape: Shape, window: Window, indices: Sequence[Node] = ()) -> Node:
        if not (x := x.scalar).shape:
            return self.broadcast(x, shape)
        window, indices = _simplified(window, shape, indices)
        if not indices:
            if shape == x.shape and window == _simplified(identity(len(shape)), shape, ())[0]:
                return x
            if x.op == "view" and len(x.operands) == 1 and x.operands[0].op != "argument":
                return self.view(x.operands[0], shape, _composed(x.param, window))
            if x.op == "constant" and math.prod(shape) <= MOST_FOLDED:
                places = np.indices(shape, sparse=True)
                index = tuple(a.offset + sum(f * places[k] for k, f in a.terms) for a in window)
                return self.constant(np.broadcast_to(x.param[index], shape), x.dtype)
        if shape and not any(a.terms for a in window) and not any(i.shape for i in indices):
            return self.broadcast(self._pure("view", (x, *indices), (), x.dtype, window), shape)
        return self._pure("view", (x, *indices), shape, x.dtype, window)

    def reshape(self, x: Node, shape: Shape) -> Node:
        old, new = ([k for k, n in enumerate(s) if n != 1] for s in (x.shape, shape))
        if [x.shape[k] for k in old] == [shape[k] for k in new] or not x.scalar.shape:
            moved = dict(zip(old, new, strict=False))
            axes = range(len(x.shape))
            return self.view(
                x, shape, tuple(along(moved[k]) if k in moved else Axis() for k in axes)
            )
        if x.op == "constant":
            return self.constant(x.param.reshape(shape), x.dtype)
        flat = self._pure("flatten", (x,), (x.size,), x.dtype) if len(old) > 1 else x
        flat = self.reshape(flat, (x.size,))
        return self.view(flat, shape, (Axis(0, tuple(enumerate(strides(shape)))),))

    def map(self, op: str, *operands: Node, dtype: Any = None, param: Any = None) -> Node:
        """An elementwise operation on scalars and on arrays of one shape."""
        shape = max([x.shape for x in operands], key=len)
        xs = [x.scalar for x in operands]
        dtype = dtype or (BOOL if op in _COMPARISONS else xs[-1].dtype)
        op = ON_FLAGS[op] if op in ON_FLAGS and dtype == BOOL else op
        node = self._shortcut(op, xs)
        if node is None:
            node = self._pure(op, xs, max([x.shape for x in xs], key=len), dtype, param)
        return node if node.shape == shape else self.broadcast(node, shape)

    def _shortcut(self, op: str, xs: list[Node]) -> Node | None:
        known = [x.param for x in xs if x.op == "constant"]
        if op == "select" and xs[1] is xs[2]:
            return xs[1]
        if op == "select" and xs[1].op in ("div", "sqrt"):
            # A guard before the operation serves only derivatives, if the same flag follows it.
            *others, guarded = xs[1].operands
            if guarded.op == "select" and guarded.operands[0] is xs[0]:
                unguarded = self.map(xs[1].op, *others, guarded.operands[1])
                return self.map("select", xs[0], unguarded, xs[2])
        if op == "not" and xs[0].op == "not":
            return xs[0].operands[0]
        if not known:
            return None
        if op in _FOLDS and len(known) == len(xs) and all(map(_is_normal, known)):
            with np.errstate(all="ignore"):
                folded = np.asarray(_FOLDS[op](*known))
            return self.constant(folded, folded.dtype)
        if op == "select":
            return None if (flag := xs[0].number) is None else xs[1 if flag else 2]
        if self._zeros_absorb and op in ("mul", "div", "sub"):
            a, b = (x.number == 0 for x in xs)
            if op == "sub" and (a or b):
                return xs[0] if b else self.map("neg", xs[1])
            if a or (b and op == "mul"):
                return self.constant(0, xs[0].dtype)
        if op in ("add", "mul", "and", "or"):
            for x, other in (xs, xs[::-1]):
                if (number := x.number) is None:
                    continue
                if x.dtype == BOOL:
                    return other if bool(number) == (op == "and") else x
                if op != "and" and number == (op == "mul"):
                    return other
        return None

    def convert(self, x: Node, dtype: np.dtype) -> Node:
        if x.dtype == dtype:
            return x
        if dtype == BOOL:
            if x.op == "convert" and x.operands[0].dtype == BOOL:
                return x.operands[0]
            return self.map("ne", x, self.constant(0, x.dtype))
        source = x.scalar
        if source.op == "constant" and (x.dtype.kind != "f" or dtype.kind == "f"):
            with np.errstate(all="ignore"):
                known = self.constant(source.param.astype(dtype), dtype)
            return known if source is x else self.broadcast(known, x.shape)
        return self.map("convert", x, dtype=dtype)

    def reduce(self, op: str, count: int, *factors: Node) -> Node:
        """Over the last `count` axes, none of which is empty."""
        whole = factors[0].shape
        shape = whole[: len(whole) - count]
        if math.prod(whole) == math.prod(shape):
            x = self.map("mul", *factors) if len(factors) > 1 else factors[0]
            return self.reshape(x, shape)
        if op == "max" and factors[0].op == "abs" and factors[0].dtype.kind == "f":
            op = "max_size"
        return self._pure("reduce", factors, shape, factors[0].dtype, (op, count))

    def update(
        self,
        x: Node,
        values: Node,
        window: Window,
        indices: Sequence[Node] = (),
        op: str | None = None,
        valid: Node | None = None,
    ) -> Node:
        """x with `values` written into a window, or combined with what is there by `op`."""
        if not values.size:
            return x
        window, indices = _simplified(window, values.shape, indices)
        valid = self.constant(True, BOOL) if valid is None else valid.scalar
        if not x.shape:
            x = self.update(self.broadcast(x, (1,)), values, (Axis(),), (), op, valid)
            return self.reshape(x, ())
        return self._pure("update", (x, values, valid, *indices), x.shape, x.dtype, (window, op))

    def loop(self, first: Sequence[Node], step: Callable[[list[Node]], list[Node]]) -> list[Node]:
        """Apply `step` to the carries while the first of them is true."""
        with self.inside(is_loop=True) as body:
            body.carries = [self.new("carry", (), x.shape, x.dtype, k) for k, x in enumerate(first)]
            last = step(body.carries)
            kept = [new is old for new, old in zip(last, body.carries, strict=True)]
            self._close(body, last, kept)
        results = self._results(self.new("loop", first, (), None, body), first)
        return [x if same else y for x, y, same in zip(first, results, kept, strict=True)]

    def branch(
        self, flags: Sequence[Node], cases: Sequence[Callable[[], list[Node]]]
    ) -> list[Node]:
        """The results of the one case whose flag is true."""
        scopes = []
        for case in cases:
            with self.inside(is_loop=False) as scope:
                outputs = case()
                self._close(scope, outputs, [x.scope is not scope for x in outputs])
            scopes.append(scope)
        results = self._results(self.new("branch", flags, (), None, tuple(scopes)), outputs)
        given = zip(*(scope.outputs for scope in scopes), strict=True)
        return [xs[0] if len(set(xs)) == 1 else y for xs, y in zip(given, results, strict=True)]

    def _close(self, scope: Scope, outputs: Sequence[Node], may_stay: Sequence[bool]) -> None:
        """Give each array that a scope returns a node of its own there, to be made in its place."""
        for x, stays in zip(outputs, may_stay, strict=True):
            is_own = x.scope is scope and x.op != "carry" and x not in scope.outputs
            if x.shape and (x.op in ("view", "flatten") or not (stays or is_own)):
                x = self.new("copy", (x,), x.shape, x.dtype, None)
            scope.outputs.append(x)

    def _results(self, control: Node, like: Sequence[Node]) -> list[Node]:
        return [self.new("result", (control,), x.shape, x.dtype, k) for k, x in enumerate(like)]


def neutral(op: str, dtype: np.dtype) -> Any:
    """The number that `op` leaves every other one unchanged by."""
    if op in ("max", "min") and dtype.kind != "b":
        if dtype.kind == "f":
            return -np.inf if op == "max" else np.inf
        return np.iinfo(dtype).min if op == "max" else np.iinfo(dtype).max
    return np.invert(dtype.type(0)) if op in ("and", "min") else int(op == "mul")


def strides(shape: Shape) -> list[int]:
    return [math.prod(shape[k + 1 :]) for k in range(len(shape))]


def _is_normal(array: np.ndarray) -> bool:
    """NumPy keeps the denormal numbers that XLA reads as 0."""
    if array.dtype.kind != "f":
        return True
    return not ((array != 0) & (abs(array) < np.finfo(array.dtype).tiny)).any()


def _simplified(window: Window, shape: Shape, indices: Sequence[Node]) -> tuple[Window, list[Node]]:
    """Without the terms that are always 0, and with known indices in the offsets."""
    given, axes, kept = iter(indices), [], []
    for offset, terms, limit in window:
        if limit is not None:
            index = next(given).scalar
            if limit == 0 or index.number is not None:
                offset, limit = offset + min(max(int(index.number or 0), 0), limit), None
            else:
                kept.append(index)
        axes.append(Axis(offset, tuple([t for t in terms if shape[t[0]] != 1]), limit))
    return tuple(axes), kept


def _composed(inner: Window, outer: Window) -> Window:
    return tuple(
        Axis(
            offset + sum(factor * outer[k].offset for k, factor in terms),
            tuple((axis, factor * f) for k, factor in terms for axis, f in outer[k].terms),
        )
        for offset, terms, _ in inner
    )
