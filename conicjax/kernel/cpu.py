"""A program as a function for the CPU: one thread's loop over groups of problems.

The threads take groups from one counter. A group whose lanes mostly idle drops the problems that
still run. They start again later beside other slow ones, and come to the same bits.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from conicjax.kernel.codegen.code import ALIGNMENT, INDEX, Code, Target, Unit, Value, literal
from conicjax.kernel.codegen.instructions import convert, operate, part_of
from conicjax.kernel.codegen.memory import Buffer, Index, load, store
from conicjax.kernel.codegen.scopes import Supervisor
from conicjax.kernel.graph import BOOL
from conicjax.kernel.program import Level, Translated

# Lanes pay while their arrays stay near a core. Beyond this, one problem at a time is faster.
MOST_BYTES_FOR_LANES = 2**21
PATIENCE = 32  # passes of a loop that a group may idle for, however soon it began to
LONGEST_WAIT = 128  # groups that a dropped problem waits for others, or it would end last


class Kernel(NamedTuple):
    """`solve(pointers, scratch, counter, stop, finished)`, as `handler.py` calls it."""

    text: str
    groups: int
    scratch_bytes: int  # for each thread


def target_for(features: str, float_bytes: int, problems: int) -> Target:
    """Without AVX-512 a vector is 32 bytes: one register of AVX2, or two of Arm's."""
    has = {feature[1:] for feature in features.split(",") if feature.startswith("+")}
    has_masks = {"avx512f", "avx512vl", "avx512dq"} <= has
    size = 64 if has_masks else 32
    return Target(
        lanes=min(size // float_bytes, 1 << (problems - 1).bit_length()),
        vector_bytes=size,
        mask_bits=1 if has_masks else 8 * float_bytes,
        unrolling=32,
        together=4,
        in_registers=4,
    )


def kernel_for(program: Translated, levels: Sequence[Level], features: str) -> Kernel:
    target = target_for(features, program.float_bytes, math.prod(level.size for level in levels))
    # Scalars are spilled to the thread's stack, which a very long program in lanes could overflow.
    if sum(not x.shape for x in program.nodes) * target.vector_bytes > MOST_BYTES_FOR_LANES:
        target = target._replace(lanes=1)
    kernel = _kernel(program, levels, target)
    if kernel.scratch_bytes > MOST_BYTES_FOR_LANES and target.lanes > 1:
        return _kernel(program, levels, target._replace(lanes=1))
    return kernel


def _kernel(program: Translated, levels: Sequence[Level], target: Target) -> Kernel:
    code, count = Code(Unit(target)), math.prod(level.size for level in levels)
    pointers = [
        code.emit(f"load ptr, ptr {code.emit(f'getelementptr ptr, ptr %pointers, i64 {k}')}")
        for k in range(len(program.used) + len(program.types))
    ]
    thread, sizes = (_Regrouping if count > target.lanes > 1 else _Thread)(code, count), []

    def one_group() -> str:
        rows, is_found = thread.take()

        def solve() -> None:
            sizes.append(program.emit(code, levels, rows, pointers, "%scratch", thread))
            thread.finish(rows)

        code.when(is_found.text, solve)
        return is_found.text

    code.repeat(one_group)
    inputs = "ptr %pointers, ptr noalias %scratch, ptr %counter, ptr %stop, ptr %finished"
    function = code.text(f"define void @solve({inputs}) #0", "ret void")
    attributes = 'attributes #0 = { nounwind "min-legal-vector-width"="512" }'
    text = "\n".join([*code.unit.parts, function, attributes])
    return Kernel(text, thread.groups, sizes[0] + -sizes[0] % ALIGNMENT)


class _Thread(Supervisor):
    def __init__(self, code: Code, count: int) -> None:
        self.code, self.count, self.lanes = code, count, code.target.lanes
        self.groups = -(-count // self.lanes)

    def do(self, op: str, *xs: Value | int) -> Value:
        return operate(self.code, op, *(literal(x, INDEX) if isinstance(x, int) else x for x in xs))

    def _consecutive(self, first: Value, last: Value | int) -> Value:
        """Lanes beyond the last number repeat it."""
        if self.lanes == 1:
            return first
        places = Value(f"<{', '.join(f'i64 {k}' for k in range(self.lanes))}>", INDEX, self.lanes)
        return self.do("min", self.do("add", first, places), last)

    def _new_group(self, step: Value) -> tuple[Value, Value]:
        group = self.code.emit(f"atomicrmw add ptr %counter, i64 {step.text} monotonic")
        first = self.do("mul", Value(group, INDEX), self.lanes)
        return self._consecutive(first, self.count - 1), self.do("lt", first, self.count)

    def _may_go_on(self, flag: Value) -> Value:
        stop = self.code.emit("load atomic i64, ptr %stop monotonic, align 8")
        return self.do("and", flag, self.do("eq", Value(stop, INDEX), 0))

    def take(self) -> tuple[Value, Value]:
        """The problem for each lane, and whether there are any."""
        rows, is_found = self._new_group(literal(1, INDEX))
        return rows, self._may_go_on(is_found)

    def finish(self, rows: Value) -> None:
        self.code.emit("atomicrmw add ptr %finished, i64 1 monotonic")

    def again(self, running: Value) -> Value:
        return self._may_go_on(Value(self.code.any(running), BOOL))


class _Regrouping(_Thread):
    def __init__(self, code: Code, count: int) -> None:
        super().__init__(code, count)
        self.queue = Buffer(code.reserve(8 * 2 * self.lanes), INDEX)
        self.waiting, self.age, self.credit = (Buffer(code.reserve(8), INDEX) for _ in range(3))
        self.kept = Buffer(code.reserve(8 * self.lanes), BOOL, self.lanes)
        self.put(self.waiting, 0)
        self.put(self.age, 0)

    def get(self, variable: Buffer) -> Value:
        return load(self.code, variable, Index())

    def put(self, variable: Buffer, x: Value | int) -> None:
        store(self.code, variable, Index(), literal(x, INDEX) if isinstance(x, int) else x)

    def take(self) -> tuple[Value, Value]:
        do, code, waiting, age = self.do, self.code, self.get(self.waiting), self.get(self.age)
        may_wait = do("and", do("lt", waiting, self.lanes), do("lt", age, LONGEST_WAIT))
        new, is_left = self._new_group(convert(code, may_wait, INDEX))
        self.is_new, is_any = do("and", may_wait, is_left), do("gt", waiting, 0)
        first = do("max", do("sub", waiting, self.lanes), 0)
        places = self._consecutive(first, do("max", do("sub", waiting, 1), 0))
        old = load(code, self.queue, Index(0, ((places, 1),)))
        self.put(self.waiting, do("select", self.is_new, waiting, first))
        self.put(self.age, do("select", do("and", self.is_new, is_any), do("add", age, 1), 0))
        # A problem is dropped only once.
        self.put(self.credit, do("select", self.is_new, PATIENCE * self.lanes, 2**62))
        self.put(self.kept, literal(True, BOOL))
        return do("select", self.is_new, new, old), self._may_go_on(do("or", self.is_new, is_any))

    def finish(self, rows: Value) -> None:
        code, waiting = self.code, self.get(self.waiting)
        dropped = convert(code, self.do("not", self.get(self.kept)), INDEX)
        for k in range(self.lanes):
            store(code, self.queue, Index(0, ((waiting, 1),)), part_of(code, rows, k, 1))
            waiting = self.do("add", waiting, part_of(code, dropped, k, 1))
        self.put(self.waiting, waiting)
        code.when(self.is_new.text, lambda: _Thread.finish(self, rows))

    def among_kept(self, flags: Value) -> Value:
        return self.do("and", flags, self.get(self.kept))

    def again(self, running: Value) -> Value:
        """The credit is the count of lanes that worked less those that idled, over all passes."""
        if running.lanes == 1:
            return super().again(running)
        do, code = self.do, self.code
        gain = do("sub", do("mul", code.how_many(running), 2), self.lanes)
        credit = do("add", self.get(self.credit), gain)
        self.put(self.credit, credit)

        def drop() -> None:
            self.put(self.kept, do("and", self.get(self.kept), do("not", running)))
            self.put(self.credit, PATIENCE * self.lanes)

        code.when(do("lt", credit, 0).text, drop, rare=True)
        return do("and", super().again(running), do("ge", credit, 0))
