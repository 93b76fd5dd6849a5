"""The native side of a call from XLA: it starts a kernel on the threads of XLA's pool.

A call's operands are a ticket and then the kernel's arguments. Its last result is scratch memory,
which begins with a `Job`, the pointers to the buffers, and then has a share for each thread.
"""

import ctypes
from collections.abc import Callable
from typing import Any

from conicjax.kernel.codegen.code import ALIGNMENT, Code, Target, Unit, Value
from conicjax.kernel.ffi import Interface

TICKETS = 256


def _record(name: str, fields: str) -> Any:
    return type(
        name, (ctypes.Structure,), {"_fields_": [(f, ctypes.c_int64) for f in fields.split()]}
    )


# What XLA holds for each call in a compiled program. Its deleter sets `unused`.
Entry = _record("Entry", "solve groups scratch_bytes threads unused")
# Shared with Python while a call runs. The threads count their groups into `finished`.
Ticket = _record("Ticket", "stop finished groups")
Errand = _record("Errand", "frame lock error")
Job = _record("Job", "entry api future ticket pointers scratch begun running next")


def header_bytes(buffers: int) -> int:
    """Of the scratch memory, before the shares. It has room to align them."""
    return ctypes.sizeof(Job) + 8 * buffers + ALIGNMENT


class _Writer(Code):
    """All values are 64-bit integers here, pointers too."""

    def __init__(self, unit: Unit, ffi: Interface) -> None:
        super().__init__(unit)
        self.ffi = ffi

    def op(self, opcode: str, a: object, b: object) -> str:
        return self.emit(f"{opcode} i64 {a}, {b}")

    def pointer(self, base: object, offset: object = 0) -> str:
        return self.emit(f"inttoptr i64 {self.op('add', base, offset)} to ptr")

    def get(self, base: object, offset: object = 0, kind: str = "i64") -> str:
        return self.emit(f"load {kind}, ptr {self.pointer(base, offset)}")

    def put(self, base: object, offset: object, value: object, kind: str = "i64") -> None:
        self.lines.append(f"store {kind} {value}, ptr {self.pointer(base, offset)}")

    def add_atomically(self, base: str, offset: int, number: int) -> str:
        return self.emit(f"atomicrmw add ptr {self.pointer(base, offset)}, i64 {number} acq_rel")

    def least(self, a: object, b: object) -> str:
        return self.call("llvm.smin.i64", "i64", ("i64", str(a)), ("i64", str(b)))

    def variable(self, size: int = 8) -> str:
        name = self.reserve(size)
        self.lines.append(f"store [{size} x i8] zeroinitializer, ptr {name}")
        return self.emit(f"ptrtoint ptr {name} to i64")

    def ask(self, api: str, function: str, **fields: object) -> tuple[str, str]:
        """Call a function of XLA's. Returns its error, and the address of its arguments."""
        structure = self.ffi[f"{function}_Args"]
        args = self.variable(ctypes.sizeof(structure))
        for name, value in (fields | {"struct_size": ctypes.sizeof(structure)}).items():
            field = getattr(structure, name)
            self.put(args, field.offset, value, f"i{8 * field.size}")
        target = self.get(api, self.ffi.offset("Api", function), "ptr")
        return self.emit(f"call i64 {target}(i64 {args})"), args

    def invoke(self, address: int | None, *args: object, kind: str = "i64") -> str:
        typed = ", ".join(f"i64 {x}" for x in args)
        return self.emit(f"call {kind} {self.pointer(address)}({typed})")

    def python(self, function: str, *args: object, kind: str = "i64") -> str:
        """Call a function of Python's that needs no interpreter lock."""
        address = ctypes.cast(getattr(ctypes.pythonapi, function), ctypes.c_void_p).value
        return self.invoke(address, *args, kind=kind)

    def leave_if(self, flag: str, result: Callable[[], str]) -> None:
        leave, stay = self.label(), self.label()
        self.lines.append(f"br i1 {flag}, label %{leave}, label %{stay}")
        self.begin(leave)
        self.lines.append(f"ret i64 {result()}")
        self.begin(stay)


def handlers(ffi: Interface, type_id: int, tickets: int, callback: int) -> str:
    """The module with `instantiate`, `execute` and `forget`. The numbers are addresses."""
    unit = Unit(Target(1, 0, 1, 0, 1, 0))
    forget = _Writer(unit, ffi)
    forget.put("%entry.at", Entry.unused.offset, 1)
    functions = [
        forget.text("define void @forget(i64 %entry.at)", "ret void"),
        _aside(_Writer(unit, ffi), callback),
        _instantiate(_Writer(unit, ffi), callback),
        _work(_Writer(unit, ffi)),
        _execute(_Writer(unit, ffi), type_id, tickets, callback),
    ]
    return "\n".join([*unit.parts, *functions])


def _instantiate(w: _Writer, callback: int) -> str:
    """Call Python on a new thread. On the main one Ctrl-C would raise an error inside XLA."""

    holds_gil = w.emit(f"icmp ne i32 {w.python('PyGILState_Check', kind='i32')}, 0")
    w.leave_if(holds_gil, lambda: w.invoke(callback, "%frame"))
    errand, lock = w.variable(ctypes.sizeof(Errand)), w.python("PyThread_allocate_lock")
    w.put(errand, Errand.frame.offset, "%frame")
    w.put(errand, Errand.lock.offset, lock)
    w.python("PyThread_acquire_lock", lock, 1)
    thread = w.python("PyThread_start_new_thread", "ptrtoint (ptr @aside to i64)", errand)
    w.leave_if(w.op("icmp eq", thread, -1), lambda: w.invoke(callback, "%frame"))
    w.python("PyThread_acquire_lock", lock, 1)
    w.python("PyThread_free_lock", lock)
    error = w.get(errand, Errand.error.offset)
    return w.text("define i64 @instantiate(i64 %frame)", f"ret i64 {error}")


def _aside(w: _Writer, callback: int) -> str:
    w.put("%errand", Errand.error.offset, w.invoke(callback, w.get("%errand", Errand.frame.offset)))
    w.python("PyThread_release_lock", w.get("%errand", Errand.lock.offset))
    return w.text("define void @aside(i64 %errand)", "ret void")


def _work(w: _Writer) -> str:
    """One thread's task. The last to end tells XLA, after which the job's memory may be gone."""
    fields = ("entry", "api", "future", "ticket", "pointers", "scratch")
    job = {name: w.get("%job", getattr(Job, name).offset) for name in fields}
    size = w.get(job["entry"], Entry.scratch_bytes.offset)
    arguments = [
        w.pointer(job["pointers"]),
        w.pointer(job["scratch"], w.op("mul", w.add_atomically("%job", Job.begun.offset, 1), size)),
        w.pointer("%job", Job.next.offset),
        w.pointer(job["ticket"], Ticket.stop.offset),
        w.pointer(job["ticket"], Ticket.finished.offset),
    ]
    solve = w.get(job["entry"], Entry.solve.offset, "ptr")
    w.lines.append(f"call void {solve}({', '.join(f'ptr {x}' for x in arguments)})")
    is_last = w.op("icmp eq", w.add_atomically("%job", Job.running.offset, -1), 1)
    is_awaited = w.emit(f"and i1 {is_last}, {w.op('icmp ne', job['future'], 0)}")
    w.when(is_awaited, lambda: w.ask(job["api"], "Future_SetAvailable", future=job["future"]))
    return w.text("define void @work(i64 %job)", "ret void")


def _execute(w: _Writer, type_id: int, tickets: int, callback: int) -> str:
    ffi = w.ffi

    def frame(*fields: str) -> str:
        return w.get("%frame", ffi.offset("CallFrame", *fields))

    def data(buffers: str, k: object) -> str:
        return w.get(w.get(buffers, w.op("mul", k, 8)), ffi.offset("Buffer", "data"))

    # XLA asks with an extension which version of the interface this is for. Python answers that.
    is_question = w.op("icmp ne", frame("extension_start"), 0)
    w.leave_if(is_question, lambda: w.invoke(callback, "%frame"))
    api, context, stage = frame("api"), frame("ctx"), ffi.constants["ExecutionStage_INSTANTIATE"]
    error, found = w.ask(api, "State_Get", ctx=context, stage=stage, type_id=type_id)
    w.leave_if(w.op("icmp ne", error, 0), lambda: error)
    entry = w.get(found, ffi.offset("State_Get_Args", "state"))

    args, results = frame("args", "args"), frame("rets", "rets")
    inputs, outputs = (w.op("sub", frame(side, "size"), 1) for side in ("args", "rets"))
    job = data(results, outputs)
    pointers = w.op("add", job, ctypes.sizeof(Job))
    after = w.op("add", pointers, w.op("mul", inputs, 8))

    def list_buffers(buffers: str, first: int, count: str, to: str) -> None:
        def one(k: Value, _: list[Value]) -> list[Value]:
            w.put(to, w.op("mul", k.text, 8), data(buffers, w.op("add", k.text, first)))
            return []

        w.when(w.op("icmp sgt", count, 0), lambda: w.count(0, count, 1, one))

    list_buffers(args, 1, inputs, pointers)
    list_buffers(results, 0, outputs, after)
    end = w.op("add", after, w.op("mul", outputs, 8))
    number = w.emit(f"zext i32 {w.get(data(args, 0), 0, 'i32')} to i64")
    ticket = w.op("add", tickets, w.op("mul", w.op("urem", number, TICKETS), ctypes.sizeof(Ticket)))
    w.put(ticket, Ticket.groups.offset, w.get(entry, Entry.groups.offset))

    # A program that XLA runs with no pool of threads answers with an error, and gets one thread.
    pool, most = w.variable(), w.get(entry, Entry.threads.offset)

    def count_pool() -> None:
        error, _ = w.ask(api, "ThreadPool_NumThreads", ctx=context, num_threads=pool)
        w.when(w.op("icmp ne", error, 0), lambda: w.ask(api, "Error_Destroy", error=error))

    w.when(w.op("icmp sgt", most, 1), count_pool)
    threads = w.least(most, w.get(pool))
    is_shared = w.op("icmp sgt", threads, 1)
    scratch = w.op("and", w.op("add", end, ALIGNMENT - 1), -ALIGNMENT)
    fields = dict(entry=entry, api=api, ticket=ticket, pointers=pointers, scratch=scratch)
    for name, value in (fields | dict(future=0, begun=0, running=1, next=0)).items():
        w.put(job, getattr(Job, name).offset, value)

    def share_out() -> None:
        _, made = w.ask(api, "Future_Create")
        future = w.get(made, ffi.offset("Future_Create_Args", "future"))
        w.put("%frame", ffi.offset("CallFrame", "future"), future)
        w.put(job, Job.future.offset, future)
        w.put(job, Job.running.offset, threads)

        def schedule(*passes: object) -> list[Value]:
            task = "ptrtoint (ptr @work to i64)"
            error, _ = w.ask(api, "ThreadPool_Schedule", ctx=context, task=task, data=job)
            w.when(w.op("icmp ne", error, 0), lambda: w.add_atomically(job, Job.running.offset, -1))
            return []

        w.count(1, threads, 1, schedule)

    w.when(is_shared, share_out)
    w.lines.append(f"call void @work(i64 {job})")
    return w.text("define i64 @execute(i64 %frame)", "ret i64 0")
