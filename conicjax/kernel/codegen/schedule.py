"""Which arrays are kept in memory, and which are computed together in one nest of loops.

An array with one reader is computed inside that reader's loop. Every other is a *task*, and
joins the earliest nest of its shape that comes after all that it reads.
"""

import collections
import dataclasses
import math
from collections.abc import Sequence

from conicjax.kernel.graph import Node, Scope, Shape

DEEPEST = 40  # operations in one expression, which is emitted by recursion
_GIVEN = {"constant", "argument", "output", "undefined", "carry", "result"}
_WHOLE = {"reduce", "update", "loop", "branch"}
_IN_CACHE = range(16, 4097)  # elements

Sources = dict[Node, bool]  # what a task reads, and whether only at its own index


@dataclasses.dataclass(eq=False)
class Step:
    """A nest of loops over `shape`, or else one scalar, loop or branch."""

    tasks: list[Node]
    shape: Shape = ()
    reduced: int = 0  # how many last axes its reductions run over


@dataclasses.dataclass
class Sequenced:
    steps: list[Step]
    last_read: dict[Node, int]  # the step, or their count for what the scope returns


def domain(task: Node) -> Shape:
    """The shape that a task's loops run over."""
    if task.op in ("reduce", "update"):
        return task.operands[task.op == "update"].shape
    return task.shape


class Schedule:
    def __init__(self, nodes: Sequence[Node], outputs: Sequence[Node], varying: set[Node]) -> None:
        self.varying, self.live = varying, set(nodes)
        self.tasks = self._find_tasks(nodes, outputs)
        self.sources: dict[Node, Sources] = {}
        self.scopes: dict[Scope, Sequenced] = {}
        self._members: dict[Scope, list[Node]] = collections.defaultdict(list)
        self._results: dict[Node, list[Node]] = collections.defaultdict(list)
        for node in nodes:
            if node in self.tasks:
                self._members[node.scope].append(node)
            elif node.op == "result":
                self._results[node.operands[0]].append(node)
        if outputs:
            self._sequence(outputs[0].scope, outputs)

    def results(self, control: Node) -> list[Node]:
        return self._results[control]

    def slots(self, control: Node) -> list[Node]:
        """The carries of a loop, or the results of a branch, that are needed."""
        if control.op == "branch":
            return self._results[control]
        return [carry for carry in control.param.carries if carry in self.live]

    def only_updated(self, update: Node, step: Step) -> bool:
        """Whether a step reads the array of an update for nothing else."""
        others: Sources = {}
        for x in update.operands[1:]:
            self._read(x, True, others)
        reads = [others, *(self.sources[task] for task in step.tasks if task is not update)]
        return not any(update.operands[0] in found for found in reads)

    def _find_tasks(self, nodes: Sequence[Node], outputs: Sequence[Node]) -> set[Node]:
        tasks = set(outputs)
        reads: dict[Node, int] = collections.defaultdict(int)  # of each element
        depths: dict[Node, int] = collections.defaultdict(int)
        updated = {x.operands[0] for x in nodes if x.op == "update" and x.operands[0].op != "view"}
        for node in reversed(nodes):
            if node.op == "result":
                tasks.update(scope.outputs[node.param] for scope in node.operands[0].scopes)
                continue
            if node.op == "loop":
                tasks.update(node.param.outputs[carry.param] for carry in self.slots(node))
            # A view is read through, unless it gathers from a place for each lane.
            is_free = node.op == "flatten" or (node.op == "view" and not self._gathers(node))
            is_deep = depths[node] > DEEPEST and node.op != "flatten"
            is_shared = reads[node] > 1 and not is_free
            if not node.shape or _is_whole(node) or is_deep or is_shared:
                tasks.add(node)
            if node.op == "flatten" and node.operands[0].op == "view":
                tasks.add(node.operands[0])
            # A part of an array is copied out, so that the whole can then be changed in place.
            if (
                node.op == "view"
                and node.operands[0] in updated
                and node.size < node.operands[0].size
            ):
                tasks.add(node)
            weight, depth = (1, 0) if node in tasks else (reads[node], depths[node] + 1)
            for k, x in enumerate(node.operands):
                again = x.scope is not node.scope or (k == 0 and _repeats(node))
                reads[x] += 2 if again else weight
                depths[x] = max(depths[x], depth)
        return {node for node in tasks if node.op not in _GIVEN}

    def _gathers(self, view: Node) -> bool:
        x, *indices = view.operands
        return any(i in self.varying for i in ([x] if x.op == "argument" else indices))

    def _read(self, node: Node, same: bool, found: Sources) -> None:
        if node in self.tasks or node.op in _GIVEN:
            found[node] = same and found.get(node, True)
        else:
            self._read_operands(node, same, found)

    def _read_operands(self, node: Node, same: bool, found: Sources) -> None:
        moves = node.op in ("view", "flatten", "update")
        for k, x in enumerate(node.operands):
            self._read(x, same and not (moves and k == 0), found)

    def _sources_of(self, task: Node) -> Sources:
        found: Sources = {}
        if task.op not in ("loop", "branch"):
            self._read_operands(task, True, found)
            return found
        slots = [slot.param for slot in self.slots(task)]
        for x in [task.operands[k] for k in slots] if task.op == "loop" else task.operands:
            self._read(x, False, found)
        for scope in task.scopes:
            self._sequence(scope, [scope.outputs[k] for k in slots])
            found |= {x: False for x in self.scopes[scope].last_read if x.scope.depth < scope.depth}
        return found

    def _sequence(self, scope: Scope, outputs: Sequence[Node]) -> None:
        """Odd places hold nests, loops and branches, and the even ones between hold scalars."""
        places: dict[Node, int] = {}
        read_at: dict[Node, int] = {}
        steps: dict[int, list[Step]] = collections.defaultdict(list)
        nests: dict[object, list[tuple[int, Step]]] = collections.defaultdict(list)
        members, end = self._members[scope], -1
        for task in members:
            self.sources[task] = self._sources_of(task)
        # What only the next pass reads is made last, when it can overwrite the old value.
        read = {x for task in members for x in self.sources[task]}
        unread = [x for x in members if x.shape and x not in read and x.op not in _WHOLE]
        late = dict.fromkeys(sorted(unread, key=lambda x: -x.size) if scope.parent else [])
        replaces = dict(zip(scope.outputs, scope.carries, strict=False))
        for task in [*(x for x in members if x not in late), *late]:
            first, shape, sources = 0, domain(task), self.sources[task]
            for x, same in sources.items():
                if (place := places.get(x.operands[0] if x.op == "result" else x)) is not None:
                    joins = same and shape and not _is_whole(x) and x.op != "result"
                    first = max(first, place if joins or place % 2 == 0 else place + 1)
            if task.op == "update":  # in place, once the others have read the array
                first = max(first, read_at.get(task.operands[0], -1) + 1)
            elif task in late:
                first = max(first, read_at.get(replaces.get(task), 0))  # type: ignore[arg-type]
            if not shape and not task.scopes:
                place = first + first % 2
                steps[place].append(Step([task]))
            elif joined := self._nest_for(task, first, nests[key := self._kind(task)]):
                place, step = joined
                step.tasks.append(task)
                step.reduced = task.param[1] if task.op == "reduce" else step.reduced
            else:
                place = end = max(end + 2, first | 1)
                steps[place] = [Step([task], shape, task.param[1] if task.op == "reduce" else 0)]
                nests[key].append((place, steps[place][0]))
            places[task] = place
            for x in sources:
                read_at[x] = max(read_at.get(x, 0), place)
        ordered = [step for place in sorted(steps) for step in steps[place]]
        last = {x: k for k, step in enumerate(ordered) for t in step.tasks for x in self.sources[t]}
        self.scopes[scope] = Sequenced(ordered, last | dict.fromkeys(outputs, len(ordered)))

    def _kind(self, task: Node) -> object:
        """Tasks of one kind can share a nest."""
        return task if task.scopes else (domain(task), task in self.varying, is_serial(task))

    @staticmethod
    def _nest_for(task: Node, first: int, nests: list[tuple[int, Step]]) -> tuple[int, Step] | None:
        for place, step in nests:
            if place >= first and (task.op != "reduce" or step.reduced in (0, task.param[1])):
                return place, step
        return None


def _is_whole(node: Node) -> bool:
    """Whether nothing reads it before it is complete.

    A function such as exp ends a loop, since a processor overlaps only passes that are short.
    """
    return node.op in _WHOLE or (node.op == "apply" and node.size in _IN_CACHE)


def is_serial(task: Node) -> bool:
    """Whether two of its elements may go to one place."""
    if task.op != "update":
        return False
    used = {axis for a in task.param[0] for axis, _ in a.terms}
    values, _, *indices = task.operands[1:]
    return any(i.shape for i in indices) or math.prod(values.shape[k] for k in used) < values.size


def _repeats(node: Node) -> bool:
    """Whether it may read an element of its first operand more than once, or needs it in memory."""
    if node.op != "view":
        return node.op == "flatten"
    used = {axis for a in node.param for axis, _ in a.terms}
    spanned = math.prod(node.shape[axis] for axis in used)
    return len(node.operands) > 1 or spanned < node.size or node.size > node.operands[0].size
