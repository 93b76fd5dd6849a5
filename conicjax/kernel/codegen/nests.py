"""The loops of one step: unrolled, vectorised along the data where the lanes are free, and with
their sums in registers."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from conicjax.kernel.codegen.code import INDEX, Value, literal
from conicjax.kernel.codegen.elements import Elements, Place, flat
from conicjax.kernel.codegen.instructions import across, operate
from conicjax.kernel.codegen.memory import Buffer, Index, load, store
from conicjax.kernel.codegen.schedule import DEEPEST, Schedule, Step, is_serial
from conicjax.kernel.graph import Node, neutral, strides

MOST_AT_ONCE = 8  # elements or sums in one pass, which the registers must hold
# A longer sum is taken in runs of this many terms, and so are the runs' totals, as in XLA.
RUN = 32

Totals = list[Value]


class Stretch(NamedTuple):
    """Passes over a part of an axis. Each takes several vectors of `lanes` elements."""

    start: int
    passes: int
    vectors: int
    lanes: int

    def indices(self, at: Value | None) -> list[Index]:
        start, terms = (self.start, ()) if at is None else (0, ((at, 1),))
        step = int(self.lanes > 1)
        return [Index(start + k * self.lanes, terms, step, self.lanes) for k in range(self.vectors)]


def _stretches(size: int, lanes: int, most: int) -> Iterator[Stretch]:
    vectors, tail = divmod(size, lanes)
    if vectors:
        # A count that divides leaves no code for a rest.
        counts = range(min(most, vectors), (min(most, vectors) - 1) // 2, -1)
        count = next((k for k in counts if vectors % k == 0), counts[0])
        yield Stretch(0, vectors // count, count, lanes)
        if rest := vectors % count:
            yield Stretch((vectors - rest) * lanes, 1, rest, lanes)
    if tail:
        yield Stretch(vectors * lanes, 1, 1, tail)


class Nest:
    """`homes` has a buffer for each task that is read later, and the mask of its stores."""

    def __init__(
        self,
        elements: Elements,
        schedule: Schedule,
        step: Step,
        homes: dict[Node, tuple[Buffer, Value | None]],
    ) -> None:
        self.elements, self.code, self.schedule = elements, elements.code, schedule
        self.step, self.homes = step, homes
        self.shape, self.kept = step.shape, len(step.shape) - step.reduced
        self.sums = [task for task in step.tasks if task.op == "reduce"]
        self.others = [task for task in step.tasks if task.op != "reduce"]
        target, first = self.code.target, step.tasks[0]
        self.lanes = target.lanes if first in schedule.varying else 1
        self.vectors, self.counts = [1] * len(self.shape), [1] * len(self.shape)
        self.functions: list[Node] = []  # applied at the nest's own index, operands first
        self.of_rows: list[Node] = []  # views that do not change along the last axis
        long = [k for k, n in enumerate(self.shape) if n > 1]
        if not long:
            return
        work, misses = self._survey()
        axis = None
        if self.lanes == 1 and target.vector_bytes and not is_serial(first):
            ends = {long[-1], max([k for k in long if k < self.kept], default=long[-1])}
            axis = min(ends, key=lambda k: (misses[k], -self.shape[k]))
            widest = max(x.dtype.itemsize for t in step.tasks for x in (t, *t.operands))
            self.vectors[axis] = target.vector_bytes // max(widest, 4)
        if math.prod(self.shape) <= target.in_registers:  # which need indices that are known
            self.counts = list(self.shape)
            return
        # Several sums at once share their loads, and none waits for its last addition.
        outer = [k for k in long if k < self.kept and (k != axis or not self.sums)]
        most = min(target.unrolling // work, MOST_AT_ONCE // max(len(self.sums), 1))
        blocked = outer[-1] if outer else axis if axis is not None and axis < self.kept else None
        self.counts[long[-1] if blocked is None else blocked] = max(most, 1)
        if blocked is not None and self.sums:
            left = target.unrolling // (work * min(max(most, 1), self.shape[blocked]))
            self.counts[long[-1]] = max(self.counts[long[-1]], min(left, MOST_AT_ONCE))
        if (
            self.functions
            and math.prod(self.counts) == 1
            and self.shape[long[-1]] >= 4 * target.together
        ):
            self.counts[long[-1]] = target.together

    def _survey(self) -> tuple[int, list[int]]:
        """The operations for one element, and for each axis the arrays not contiguous along it."""
        rank, tasks = len(self.shape), self.schedule.tasks
        work, misses = 0, [0] * rank
        own = [[int(j == k) for j in range(rank)] for k in range(rank)]

        def visit(node: Node, slopes: Sequence[Sequence[int]], inside: bool = False) -> None:
            nonlocal work
            work += node.param.length if node.op == "apply" else node.op != "view"
            if not inside and (
                node in tasks or not node.operands or node.op in ("result", "flatten")
            ):
                for k in range(rank if node.shape else 0):
                    stride = sum(
                        s * row[k] for s, row in zip(strides(node.shape), slopes, strict=True)
                    )
                    misses[k] += stride not in (0, 1)
            elif node.op == "view":
                inner = [
                    [sum(f * slopes[j][k] for j, f in a.terms) for k in range(rank)]
                    for a in node.param
                ]
                if slopes is own and len(node.operands) == 1 and not any(row[-1] for row in inner):
                    self.of_rows.append(node)
                visit(node.operands[0], inner)
            else:
                for x in node.operands[node.op == "update" :]:
                    if x.shape:
                        visit(x, slopes)
                if node.op == "apply" and node.param.is_inline and slopes is own:
                    self.functions.append(node)

        for task in self.step.tasks:
            visit(task, own, inside=True)
            if task.op not in ("reduce", "update") and task in self.homes:
                visit(task, own)
        return max(work, 1), misses

    def emit(self) -> None:
        self._kept_axes([()])

    def _kept_axes(self, places: list[Place]) -> None:
        if (axis := len(places[0])) == self.kept:
            if self.sums:
                return self._reduce(places)
            self._apply_together(places)
            return self._store_all(places)

        def body(indices: list[Index], _: Totals) -> Totals:
            self._kept_axes([(*place, i) for place in places for i in indices])
            return []

        self._hoist(places)
        for stretch in _stretches(self.shape[axis], self.vectors[axis], self.counts[axis]):
            self._loop(stretch, body, [])

    def _hoist(self, places: list[Place]) -> None:
        """Before the innermost loop, read what it would read again in every pass."""
        if len(places[0]) + 1 == len(self.shape):
            for place in places:
                for node in self.of_rows:
                    self.elements.at(node, (*place, Index()))

    def _loop(
        self, stretch: Stretch, body: Callable[[list[Index], Totals], Totals], totals: Totals
    ) -> Totals:
        code, stride = self.code, stretch.vectors * stretch.lanes
        start, stop = stretch.start, stretch.start + stretch.passes * stride
        if stretch.passes == 1:
            return body(stretch.indices(None), totals)

        def one_pass(i: Value, totals: Totals) -> Totals:
            return body(stretch.indices(i), totals)

        steps = [stride]  # of each loop, from the innermost
        if any(task.param[0] == "add" for task in self.sums if totals):
            terms = stretch.passes * stretch.vectors
            while terms > 2 * RUN:
                steps.append(steps[-1] * (RUN // stretch.vectors if len(steps) == 1 else RUN))
                terms = (stop - start) // steps[-1]

        def runs(first: int | str, end: int | str, level: int) -> Totals:
            def one_run(i: Value, so_far: Totals) -> Totals:
                following = operate(code, "add", i, literal(steps[level], INDEX))
                last = operate(code, "min", following, literal(stop, INDEX))
                return self._merged(so_far, runs(i.text, last.text, level - 1))

            return code.count(first, end, steps[level], one_run if level else one_pass, totals)

        return runs(start, stop, len(steps) - 1)

    def _reduce(self, places: list[Place]) -> None:
        totals = iter(self._fold(places))
        for place in places:
            for task, total in zip(self.sums, totals, strict=False):
                if not task.shape:
                    self.elements.scalars[task] = total
                else:
                    home, mask = self.homes[task]
                    store(self.code, home, flat(place, task), total, mask)

    def _fold(self, places: list[Place]) -> Totals:
        """For each place and each reduction, the total over the axes that remain."""
        code, axis, found = self.code, len(places[0]), None

        def body(indices: list[Index], totals: Totals) -> Totals:
            if axis + 1 == len(self.shape):
                self._apply_together([(*place, i) for place in places for i in indices])
            for i in indices:
                inner = [(*place, i) for place in places]
                if axis + 1 < len(self.shape):
                    totals = self._merged(totals, self._fold(inner))
                else:
                    each = [(place, task) for place in inner for task in self.sums]
                    self._compute(inner)
                    totals = [self._added(t, *p) for t, p in zip(totals, each, strict=True)]
                    self._store_all(inner)
            return totals

        self._hoist(places)
        for stretch in _stretches(self.shape[axis], self.vectors[axis], self.counts[axis]):
            lanes = [max(self.lanes, stretch.lanes, *(i.lanes for i in p)) for p in places]
            empty = [
                code.splat(literal(neutral(task.param[0], task.dtype), task.dtype), width)
                for width in lanes
                for task in self.sums
            ]
            totals = self._loop(stretch, body, empty)
            if stretch.lanes > 1:
                ops = [task.param[0] for task in self.sums] * len(places)
                totals = [across(code, op, x) for op, x in zip(ops, totals, strict=True)]
            found = totals if found is None else self._merged(found, totals)
        assert found is not None
        return found

    def _added(self, total: Value, place: Place, task: Node) -> Value:
        terms = [self.elements.at(x, place) for x in task.operands]
        if len(terms) == 2 and task.dtype.kind == "f":
            return operate(self.code, "muladd", *terms, total)
        term = operate(self.code, "mul", *terms) if len(terms) == 2 else terms[0]
        return operate(self.code, task.param[0], total, term)

    def _merged(self, first: Totals, second: Totals) -> Totals:
        ops = [task.param[0] for task in self.sums] * (len(first) // len(self.sums))
        return [operate(self.code, *three) for three in zip(ops, first, second, strict=True)]

    def _apply_together(self, places: list[Place]) -> None:
        count = self.code.target.together
        if count > 1 and len(self.others) <= DEEPEST:  # a longer chain would recurse too deeply
            for node in self.functions:
                for k in range(count, len(places) + 1, count):
                    self.elements.apply_together(node, places[k - count : k])

    def _compute(self, places: list[Place]) -> None:
        """In order, so that none is reached by recursion through the others."""
        for place in places:
            for task in self.others:
                for node in task.operands[1:] if task.op == "update" else (task,):
                    self.elements.at(node, place)

    def _store_all(self, places: list[Place]) -> None:
        """At each place all is read before anything is written, perhaps over what was read."""
        at = self.elements.at
        for place in places:
            self._compute([place])
            for task in self.others:
                if task.op == "update":
                    self._update(task, place)
                elif task in self.homes:
                    home, mask = self.homes[task]
                    store(self.code, home, flat(place, task), at(task, place), mask)

    def _update(self, task: Node, place: Place) -> None:
        code, (home, mask), (window, op) = self.code, self.homes[task], task.param
        _, values, valid, *indices = task.operands
        index = flat(self.elements.through(window, indices, place), task)
        value = self.elements.at(values, place)
        if op is not None:
            value = operate(code, op, load(code, home, index), value)
        if not valid.number:
            flag = self.elements.at(valid, place)
            mask = flag if mask is None else operate(code, "and", mask, flag)
        store(code, home, index, value, mask)
