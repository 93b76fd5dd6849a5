"""Kernels on the CPU, behind one target of XLA's foreign function interface.

A program carries its kernel's text. XLA hands that back when it compiles or loads the program, and
says when it frees it. So machine code lives as long as a program that calls it, and JAX's
persistent cache holds all that a later process needs.
"""

import contextlib
import ctypes
import functools
import hashlib
import struct
import threading
import weakref
import zlib
from collections.abc import Iterator
from typing import Any

import jax

from conicjax.kernel import llvm
from conicjax.kernel.cpu import Kernel
from conicjax.kernel.ffi import interface
from conicjax.kernel.handler import TICKETS, Entry, Ticket, handlers

# The number is that of the convention between `handler.py` and a kernel.
TARGET = "conicjax_kernel_1"
_HEADER = struct.Struct("<4q")
_Handler = ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_void_p)


def packed(kernel: Kernel, threads: int, level: int) -> bytes:
    """The attribute of a call. `level` is that of LLVM's optimisation."""
    header = _HEADER.pack(kernel.groups, kernel.scratch_bytes, threads, level)
    return header + zlib.compress(kernel.text.encode(), 1)


class Runtime:
    def __init__(self) -> None:
        self._ffi, self._lock = interface(), threading.Lock()
        self._entries: list[tuple[Any, llvm.MachineCode]] = []
        self._compiled = weakref.WeakValueDictionary[bytes, llvm.MachineCode]()
        self._tickets, self._free = (Ticket * TICKETS)(), list(range(1, TICKETS))
        self._type_id, self._handler = ctypes.c_int64(0), _Handler(self._instantiate)
        handler = ctypes.cast(self._handler, ctypes.c_void_p).value or 0
        addresses = ctypes.addressof(self._type_id), ctypes.addressof(self._tickets), handler
        self._native = llvm.MachineCode(handlers(self._ffi, *addresses), level=0)
        info = self._ffi["TypeInfo"]
        self._info = info(ctypes.sizeof(info), deleter=self._native.address("forget"))
        kind = {"type_id": self._type_id, "type_info": self._info}
        capsules = {name: _capsule(ctypes.addressof(part)) for name, part in kind.items()}
        jax.ffi.register_ffi_type(TARGET, capsules, platform="cpu")  # type: ignore[arg-type]
        stages = {name: self._native.address(name) for name in ("instantiate", "execute")}
        jax.ffi.register_ffi_target(TARGET, {k: _capsule(v) for k, v in stages.items()}, "cpu")
        # XLA may free a program while Python exits, and then still calls `forget`.
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(self))

    def kernels_held(self) -> int:
        """How many have machine code, once those that no program calls are freed."""
        with self._lock:
            self._entries = [pair for pair in self._entries if not pair[0].unused]
        return len(self._compiled)

    @contextlib.contextmanager
    def ticket(self) -> Iterator[tuple[int, Any]]:
        """A number to pass to one call, and the `Ticket` by which it is watched and stopped."""
        with self._lock:
            number = self._free.pop() if self._free else 0
        ticket = self._tickets[number] if number else Ticket()
        ticket.stop = ticket.finished = ticket.groups = 0
        try:
            yield number, ticket
        finally:
            self._free += [number] * bool(number)

    def _instantiate(self, address: int) -> int | None:
        ffi = self._ffi
        frame = ffi["CallFrame"].from_address(address)
        if frame.extension_start:
            found = ffi["Metadata_Extension"].from_address(frame.extension_start).metadata
            metadata = ffi["Metadata"].from_address(found)
            metadata.api_version.major_version = ffi.constants["API_MAJOR"]
            metadata.api_version.minor_version = ffi.constants["API_MINOR"]
            metadata.traits, metadata.state_type_id.type_id = 0, self._type_id.value
            return None
        try:
            first = ctypes.c_void_p.from_address(frame.attrs.attrs).value
            span = ffi["ByteSpan"].from_address(first)
            entry = self._entry(ctypes.string_at(span.ptr, span.len))
        except BaseException as error:  # it cannot pass through XLA
            message = ctypes.create_string_buffer(f"A kernel failed to compile: {error!r}".encode())
            fields = {"message": ctypes.addressof(message)}
            return self._ask(
                frame, "Error_Create", errc=ffi.constants["Error_Code_INTERNAL"], **fields
            )
        fields = {"type_id": ctypes.addressof(self._type_id), "state": ctypes.addressof(entry)}
        stage = ffi.constants["ExecutionStage_INSTANTIATE"]
        return self._ask(frame, "State_Set", ctx=frame.ctx, stage=stage, **fields)

    def _entry(self, attribute: bytes) -> Any:
        (*sizes, level), text = _HEADER.unpack_from(attribute), attribute[_HEADER.size :]
        name = hashlib.sha256(text).digest() + bytes([level])
        if (code := self._compiled.get(name)) is None:
            code = self._compiled[name] = llvm.MachineCode(zlib.decompress(text).decode(), level)
        entry = Entry(code.address("solve"), *sizes)
        with self._lock:
            self._entries.append((entry, code))
        self.kernels_held()
        return entry

    def _ask(self, frame: Any, function: str, **fields: int) -> int | None:
        structure = self._ffi[f"{function}_Args"]
        args = structure(ctypes.sizeof(structure), **fields)
        target = getattr(self._ffi["Api"].from_address(frame.api), function)
        return _Handler(target)(ctypes.addressof(args))


def _capsule(address: int) -> Any:
    return jax.ffi.pycapsule(ctypes.c_void_p(address))


_STARTING = threading.Lock()


def runtime() -> Runtime:
    with _STARTING:
        return _runtime()


_runtime = functools.cache(Runtime)
