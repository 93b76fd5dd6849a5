"""A function of one problem, translated, and its code for a batch of problems."""

import contextlib
import copy
import gc
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import conicjax.kernel.rules  # noqa: F401, which registers them
from conicjax.kernel.analysis import needed, varying
from conicjax.kernel.codegen.code import INDEX, Code, Value, literal
from conicjax.kernel.codegen.instructions import convert, operate
from conicjax.kernel.codegen.memory import Buffer, Index
from conicjax.kernel.codegen.schedule import Schedule, domain
from conicjax.kernel.codegen.scopes import Emitter, Supervisor
from conicjax.kernel.graph import INT, Axis, Graph, Node, Scope, Window, identity
from conicjax.kernel.translate import DTYPES, Pair, checked_type, parts_of, translate


class Level(NamedTuple):
    """An axis of a batch, and for each argument whether it has that axis in front."""

    size: int
    mapped: tuple[bool, ...]


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    """Compiling makes many objects that all live on, so Python's collector would look in vain."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _parts(kind: Any) -> tuple[tuple[int, ...], list[Window]]:
    """The real array that a buffer holds, and the window of each part in it."""
    shape, dtype = checked_type(kind)
    whole = identity(len(shape))
    if dtype.kind == "c":
        return (*shape, 2), [(*whole, Axis(0)), (*whole, Axis(1))]
    return (*shape, 1), [(*whole, Axis(0))]


class Translated:
    """With `numbered`, the jaxpr's last input is no buffer, but the place along the last level."""

    def __init__(self, jaxpr: Any, numbered: bool = False) -> None:
        graph, self.types = Graph(), [y.aval for y in jaxpr.outvars]
        kinds = [x.aval for x in jaxpr.invars[: len(jaxpr.invars) - numbered]]
        inputs = [self._argument(graph, k, kind) for k, kind in enumerate(kinds)]
        self.graph, self.number = graph, graph.new("argument", (), (), INT, None)
        self.writes: list[list[Node]] = []  # for each result
        for y in translate(graph, jaxpr, inputs + [self.number] * numbered):
            shape, windows = _parts(y)
            output = graph.new("output", (), shape, DTYPES[y.dtype], None)
            pairs = zip(parts_of([y]), windows, strict=True)
            self.writes.append([graph.update(output, x, window) for x, window in pairs if x.size])
        self.nodes = needed(graph, self._all_writes)
        for scope in {node.scope for node in graph.nodes}:
            scope.known.clear()  # a program may be kept for long, and no node is added now

    def giving(self, wanted: Sequence[int]) -> "Translated":
        """The same, with only these results."""
        if len(wanted) == len(self.types):
            return self
        part = copy.copy(self)
        part.types, part.writes = [self.types[k] for k in wanted], [self.writes[k] for k in wanted]
        part.nodes = needed(self.graph, part._all_writes, fuse=False)
        return part

    @property
    def _all_writes(self) -> list[Node]:
        return [write for writes in self.writes for write in writes]

    @staticmethod
    def _argument(graph: Graph, k: int, kind: Any) -> Node | Pair:
        shape, windows = _parts(kind)
        buffer = graph.new("argument", (), shape, DTYPES[kind.dtype], k)
        parts = [graph.view(buffer, kind.shape, window) for window in windows]
        return Pair(*parts) if len(parts) == 2 else parts[0]

    @property
    def _arguments(self) -> list[Node]:
        return [x for x in self.nodes if x.op == "argument" and x is not self.number]

    @property
    def used(self) -> list[int]:
        """The arguments that it reads."""
        return [x.param for x in self._arguments]

    @property
    def float_bytes(self) -> int:
        """Of its widest arrays of floats."""
        return max(
            (x.dtype.itemsize for x in self.nodes if x.shape and x.dtype.kind == "f"), default=4
        )

    @property
    def largest_array(self) -> int:
        """Of those that it makes. It may read a small part of a large argument."""
        made = (x for x in self.nodes if x.op not in ("view", "constant", "argument"))
        return max((x.size for x in made), default=0)

    @property
    def work(self) -> int:
        """Roughly its operations, with one pass of each loop whose length is unknown."""

        def passes(scope: Scope | None) -> int:
            return 1 if scope is None else (scope.passes or 1) * passes(scope.parent)

        done = (x for x in self.nodes if x.operands and x.op not in ("view", "result"))
        return sum(math.prod(domain(x)) * passes(x.scope) for x in done)

    def emit(
        self,
        code: Code,
        levels: Sequence[Level],
        rows: Value,
        pointers: Sequence[str],
        memory: str,
        supervisor: Supervisor,
    ) -> int:
        """Solve the problem that `rows` numbers in each lane. Returns the bytes of scratch memory.

        There is a pointer for each argument that is used, and then for each result.
        """
        places: list[Value] = []
        rest = rows
        for level in reversed(levels[1:]):
            places.insert(0, operate(code, "rem", rest, literal(level.size, INDEX)))
            rest = operate(code, "div", rest, literal(level.size, INDEX))
        places = [rest, *places]
        homes, results = {}, [writes[0].operands[0] if writes else None for writes in self.writes]
        for x, pointer in zip([*self._arguments, *results], pointers, strict=True):
            if x is None:
                continue
            terms, stride = [], x.size
            for place, level in zip(reversed(places), reversed(levels), strict=False):
                if x.op == "output" or level.mapped[x.param]:
                    terms.append((place, stride))
                    stride *= level.size
            homes[x] = Buffer(pointer, x.dtype, start=Index(0, tuple(terms)))
        own = [self.number, *(x for x, home in homes.items() if home.start.terms)]
        differing = varying(self.nodes, own) if rows.lanes > 1 else set()
        emitter = Emitter(
            code, Schedule(self.nodes, self._all_writes, differing), memory, supervisor
        )
        emitter.elements.homes |= homes
        emitter.elements.scalars[self.number] = convert(code, places[-1], INT)
        emitter.run(self.graph.root)
        return emitter.scratch.size
