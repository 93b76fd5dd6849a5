"""A program as a function for the CPU, which solves one group of problems."""

import math
import os
from collections.abc import Sequence
from typing import NamedTuple

from conicjax.kernel.codegen.code import INDEX, Code, Target, Unit, Value, literal
from conicjax.kernel.codegen.instructions import operate
from conicjax.kernel.codegen.memory import ALIGNMENT
from conicjax.kernel.graph import BOOL
from conicjax.kernel.program import Level, Translated

TUNE = eval(os.environ.get("TUNE", "{}"))
# Lanes pay while their arrays stay near a core. Beyond this, one problem at a time is faster.
MOST_BYTES_FOR_LANES = 2**21


class Kernel(NamedTuple):
    """`solve(pointers, scratch, group, stop)`, as `runtime.py` calls it."""

    text: str
    groups: int
    scratch_bytes: int  # for each thread


def target_for(features: str, float_bytes: int, problems: int) -> Target:
    has = {feature[1:] for feature in features.split(",") if feature.startswith("+")}
    masks = {"avx512f", "avx512vl", "avx512dq"} <= has
    step = 64 if masks else TUNE.get("step", 32)
    lanes = min(TUNE.get("lanes", step) // float_bytes, 1 << (problems - 1).bit_length())
    return Target(
        lanes,
        TUNE.get("vec", 64),
        1 if masks else TUNE.get("bits", 8 * float_bytes),
        unrolling=TUNE.get("unroll", 32),
        in_registers=TUNE.get("regs", 1),
    )


def kernel_for(program: Translated, levels: Sequence[Level], features: str) -> Kernel:
    target = target_for(features, program.float_bytes, math.prod(level.size for level in levels))
    kernel = _kernel(program, levels, target)
    if kernel.scratch_bytes > MOST_BYTES_FOR_LANES and target.lanes > 1:
        return _kernel(program, levels, target._replace(lanes=1))
    return kernel


def _kernel(program: Translated, levels: Sequence[Level], target: Target) -> Kernel:
    code, count, lanes = Code(Unit(target)), math.prod(level.size for level in levels), target.lanes
    pointers = [
        code.emit(f"load ptr, ptr {code.emit(f'getelementptr ptr, ptr %pointers, i64 {k}')}")
        for k in range(len(program.used) + len(program.types))
    ]
    rows = operate(code, "mul", Value("%group", INDEX), literal(lanes, INDEX))
    if lanes > 1:  # those beyond the batch repeat its last problem
        places = Value(f"<{', '.join(f'i64 {k}' for k in range(lanes))}>", INDEX, lanes)
        rows = operate(code, "min", operate(code, "add", rows, places), literal(count - 1, INDEX))

    def goes_on() -> Value:
        stop = code.emit("load atomic i64, ptr %stop monotonic, align 8")
        return Value(code.emit(f"icmp eq i64 {stop}, 0"), BOOL)

    size = program.emit(code, levels, rows, pointers, "%scratch", goes_on)
    header = "define void @solve(ptr %pointers, ptr noalias %scratch, i64 %group, ptr %stop) #0"
    attributes = 'attributes #0 = { nounwind "min-legal-vector-width"="512" }'
    text = "\n".join([*code.unit.parts, code.text(header, "ret void"), attributes])
    return Kernel(text, -(-count // lanes), size + -size % ALIGNMENT)
