"""The code for a whole graph: its steps in order, the homes of their arrays, and control flow.

A branch or a loop runs while any lane needs it, under a mask of those lanes. A store into an
array from outside it leaves the other lanes as they are.
"""

import collections
from collections.abc import Callable, Sequence

from conicjax.kernel.codegen.code import Code, Value
from conicjax.kernel.codegen.elements import Elements
from conicjax.kernel.codegen.instructions import operate
from conicjax.kernel.codegen.memory import Buffer, Index, Scratch, bytes_of, load
from conicjax.kernel.codegen.nests import Nest
from conicjax.kernel.codegen.schedule import Schedule, Step
from conicjax.kernel.graph import Node, Scope


class Supervisor:
    """A target's say in the control flow. This one lets every lane run to its end."""

    def among_kept(self, flags: Value) -> Value:
        """Without the lanes whose problems have been given up."""
        return flags

    def again(self, running: Value) -> Value:
        """Whether a loop of unknown length takes another pass, given the lanes that want one."""
        return running


class Emitter:
    """What all the scopes of one kernel share."""

    def __init__(self, code: Code, schedule: Schedule, memory: str, supervisor: Supervisor) -> None:
        self.code, self.schedule, self.supervisor = code, schedule, supervisor
        self.elements, self.scratch, self._memory = Elements(code), Scratch(), memory

    def lanes_of(self, node: Node) -> int:
        return self.code.target.lanes if node in self.schedule.varying else 1

    def allocate(self, node: Node, mask: Value | None) -> Buffer:
        code, lanes = self.code, self.lanes_of(node)
        size = node.size * bytes_of(code, node.dtype, lanes)
        if node.size <= code.target.in_registers:
            return Buffer(code.reserve(size), node.dtype, lanes, mask=mask)
        span = self.scratch.take(size)
        pointer = code.emit(f"getelementptr i8, ptr {self._memory}, i64 {span[0]}")
        return Buffer(pointer, node.dtype, lanes, mask=mask, span=span)

    def release(self, buffer: Buffer) -> None:
        if buffer.span is not None:
            self.scratch.give_back(buffer.span)

    def run(self, scope: Scope) -> None:
        if scope in self.schedule.scopes:
            _Block(self, scope, None, [], {}).emit()


class _Block:
    """One scope. `targets` pairs what it returns with the buffers that must then hold that."""

    def __init__(
        self,
        emitter: Emitter,
        scope: Scope,
        mask: Value | None,
        targets: Sequence[tuple[Node, Buffer]],
        holders: dict[Buffer, Node],
    ) -> None:
        self.emitter, self.code, self.schedule = emitter, emitter.code, emitter.schedule
        self.elements, self.homes = emitter.elements, emitter.elements.homes
        self.scope, self.mask, self.targets = scope, mask, targets
        self.last_read, self.now = self.schedule.scopes[scope].last_read, 0
        self.wishes = {node: buffer for node, buffer in targets if node.shape}
        self.lent = {buffer for _, buffer in targets}
        # The buffers that this scope may overwrite, and the array that each holds.
        self.holders: dict[Buffer, Node] = {}
        self.expiring: dict[int, list[Buffer]] = collections.defaultdict(list)
        for buffer, node in holders.items():
            if node in self.last_read:
                self._hold(buffer, node)

    def emit(self) -> None:
        for now, step in enumerate(self.schedule.scopes[self.scope].steps):
            self.now, task = now, step.tasks[0]
            if task.scopes:
                (self._loop if task.op == "loop" else self._branch)(task)
            elif step.shape or task.op == "update":
                self._nest(step)
            else:
                self.elements.scalars[task] = self.elements.compute(task, ())
            for buffer in self.expiring.pop(self.now, ()):
                if buffer in self.holders and self._ends_now(self.holders[buffer]):
                    self._release(buffer)
        self._copy([(x, to) for x, to in self.targets if self.homes.get(x) is not to])
        for buffer in list(self.holders):
            self._release(buffer)

    # Buffers

    def _hold(self, buffer: Buffer, node: Node) -> None:
        self.homes[node], self.holders[buffer] = buffer, node
        self.expiring[self.last_read.get(node, self.now)].append(buffer)

    def _release(self, buffer: Buffer) -> None:
        del self.holders[buffer]
        if buffer not in self.lent:
            self.emitter.release(buffer)

    def _ends_now(self, node: Node) -> bool:
        return self.last_read.get(node, self.now) <= self.now

    def _mask_for(self, buffer: Buffer) -> Value | None:
        return self.mask if buffer.lanes > 1 and buffer.mask is not self.mask else None

    def _inherited(self, old: Node, new: Node) -> Buffer | None:
        """The buffer of an array that nothing reads after this step, if it suits a new one."""
        home = self.homes.get(old)
        is_ours = home is not None and self.holders.get(home) is old and self._ends_now(old)
        return home if is_ours and home and home.lanes == self.emitter.lanes_of(new) else None

    def _fresh(self, node: Node, wished: Node, may_replace: Callable[[Node], bool]) -> Buffer:
        """The target that `wished` must end in, if that is free by now, or else new memory."""
        target = self.wishes.get(wished)
        if target is not None and target.lanes == self.emitter.lanes_of(node):
            holder = self.holders.get(target)
            if holder is None or (self._ends_now(holder) and may_replace(holder)):
                return target
        return self.emitter.allocate(node, self.mask)

    def _copy(self, moves: Sequence[tuple[Node, Buffer]]) -> None:
        """All at once. Those that widen to the lanes go first, as others may overwrite a source."""
        groups = collections.defaultdict(list)
        for node, buffer in moves:
            if node.op != "undefined":
                copy = Node("copy", (node,), node.shape, node.dtype, None, self.scope)
                groups[node.shape, buffer.lanes].append((copy, buffer))
                if buffer.lanes > 1:
                    self.schedule.varying.add(copy)
        for (shape, _), pairs in sorted(groups.items(), key=lambda item: -item[0][1]):
            homes = {copy: (buffer, self._mask_for(buffer)) for copy, buffer in pairs}
            Nest(self.elements, self.schedule, Step(list(homes), shape), homes).emit()

    # Steps

    def _nest(self, step: Step) -> None:
        sources = [self.schedule.sources[task] for task in step.tasks]
        buffers: dict[Node, Buffer] = {}
        copies = []
        for task in step.tasks:
            base = task.operands[0]

            def may_replace(old: Node, task: Node = task) -> bool:
                in_step = task.op not in ("reduce", "update")
                is_new = old in buffers
                return not is_new and all(old not in s or (in_step and s[old]) for s in sources)

            if base.op == "output":
                buffers[task] = self.homes[base]
                continue
            in_place = task.op == "update" and self.schedule.only_updated(task, step)
            if in_place and (buffer := self._inherited(base, task)) is not None:
                buffers[task], self.holders[buffer] = buffer, task
                continue
            if not task.shape or (task.op not in ("reduce", "update") and self._ends_now(task)):
                continue
            buffer = buffers[task] = self._fresh(task, task, may_replace)
            self.holders[buffer] = task
            copies += [(base, buffer)] * (task.op == "update")
        self._copy(copies)
        homes = {task: (buffer, self._mask_for(buffer)) for task, buffer in buffers.items()}
        Nest(self.elements, self.schedule, step, homes).emit()
        for task, buffer in buffers.items():
            if task.operands[0].op != "output":
                self._hold(buffer, task)

    def _masked(self, flag: Value, lanes: int) -> tuple[Value | None, Value]:
        """The mask under which a flag holds here, and those lanes, or the flag if they agree."""
        if lanes == 1:
            return self.mask, flag
        flags = self.emitter.supervisor.among_kept(self.code.splat(flag, lanes))
        # A copy, since a buffer knows its mask by identity.
        mask = Value(*(flags if self.mask is None else operate(self.code, "and", self.mask, flags)))
        return mask, mask

    def _branch(self, control: Node) -> None:
        results, sources = self.schedule.results(control), self.schedule.sources[control]
        buffers, donors = {}, {}
        for result in results:
            # An array that one branch returns as it is, is left in place for the others to change.
            for given in (scope.outputs[result.param] for scope in control.scopes):
                if given.shape and (buffer := self._inherited(given, result)) is not None:
                    donors[buffer] = given
                    break
            else:
                buffer = self._fresh(
                    result, result, lambda x: x not in sources and x not in buffers
                )
            buffers[result], self.holders[buffer] = buffer, result
        for flag, scope in zip(control.operands, control.scopes, strict=True):
            targets = [(scope.outputs[x.param], buffer) for x, buffer in buffers.items()]
            mask, taken = self._masked(self.elements.at(flag), self.emitter.lanes_of(control))
            block = _Block(self.emitter, scope, mask, targets, donors)
            if mask is not self.mask and not self.schedule.scopes[scope].steps:
                block.emit()  # its few masked stores cost less than a test
            else:
                self.code.when(self.code.any(taken), block.emit)
        for result, buffer in buffers.items():
            self._hold(buffer, result)

    def _loop(self, control: Node) -> None:
        code, emitter, body = self.code, self.emitter, control.param
        carries, lanes = self.schedule.slots(control), emitter.lanes_of(control)
        results = {result.param: result for result in self.schedule.results(control)}
        sources, captured = self.schedule.sources[control], self.schedule.scopes[body].last_read
        buffers, copies = {}, []
        for carry in carries:
            first, wished = control.operands[carry.param], results.get(carry.param, carry)
            buffer = (
                self._inherited(first, carry) if first.shape and first not in captured else None
            )
            if buffer is None:
                buffer = self._fresh(carry, wished, lambda x: x not in sources and x not in buffers)
                copies.append((first, buffer))
            buffers[carry], self.holders[buffer] = buffer, carry
        # A counter that all running lanes share is copied out for each, as they stop in turn.
        exits = {}
        for carry in carries:
            result = results.get(carry.param)
            if result is not None and emitter.lanes_of(result) > buffers[carry].lanes:
                exits[result] = emitter.allocate(result, self.mask)
                copies.append((control.operands[carry.param], exits[result]))
        self._copy(copies)
        targets = [(body.outputs[carry.param], buffer) for carry, buffer in buffers.items()]
        targets += [(body.outputs[result.param], buffer) for result, buffer in exits.items()]
        going = buffers[carries[0]]

        def wanted() -> tuple[Value | None, Value]:
            return self._masked(load(code, going, Index()), lanes)

        def one_pass() -> str:
            holders = {buffer: carry for carry, buffer in buffers.items()}
            _Block(emitter, body, wanted()[0], targets, holders).emit()
            running = wanted()[1]
            return code.any(running if body.passes else emitter.supervisor.again(running))

        code.when(code.any(wanted()[1]), lambda: code.repeat(one_pass))
        for carry, buffer in buffers.items():
            if (result := results.get(carry.param)) is not None:
                self._hold(exits.get(result, buffer), result)
            if result is None or result in exits:
                self._release(buffer)
