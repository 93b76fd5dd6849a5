"""The layouts of XLA's foreign function interface, read from the header that jaxlib ships."""

import ctypes
import functools
import pathlib
import re
from typing import Any

import jax

from conicjax.kernel.native import Unsupported

_NUMBERS: dict[str, Any] = {
    "size_t": ctypes.c_size_t,
    "int64_t": ctypes.c_int64,
    "int": ctypes.c_int,
    "int32_t": ctypes.c_int32,
    "XLA_FFI_Handler_Traits": ctypes.c_uint32,
}
# The fields that the runtime touches. If a release lacks one, or adds one to the arguments of a
# function, no kernel runs on it.
_USED = {
    "CallFrame": "extension_start api ctx args rets attrs future",
    "Args": "args size",
    "Rets": "rets size",
    "Attrs": "attrs",
    "Buffer": "data",
    "ByteSpan": "ptr len",
    "Metadata": "api_version traits state_type_id",
    "Metadata_Extension": "metadata",
    "TypeInfo": "deleter",
    "Error_Create_Args": "message errc",
    "State_Set_Args": "ctx stage type_id state",
    "State_Get_Args": "ctx stage type_id state",
    "ThreadPool_NumThreads_Args": "ctx num_threads",
    "ThreadPool_Schedule_Args": "ctx task data",
    "Future_Create_Args": "future",
    "Future_SetAvailable_Args": "future",
    "Error_Destroy_Args": "error",
}


class Interface:
    """Its structures, as ctypes has them, and its constants, all without the prefix XLA_FFI_."""

    def __init__(self, header: str) -> None:
        header = re.sub(r"//.*", "", header)
        header = re.sub(r"_XLA_FFI_API_STRUCT_FIELD\(XLA_FFI_(\w+)\);", r"void* \1;", header)
        self.constants = {
            name: int(value) for name, value in re.findall(r"XLA_FFI_(\w+)(?: = | )(\d+)\b", header)
        }
        self.structures: dict[str, Any] = {}
        enumerations = re.findall(r"enum \{[^}]*\} (\w+);", header)
        types = _NUMBERS | dict.fromkeys(enumerations, ctypes.c_int)
        for name, body in re.findall(r"struct (XLA_FFI_\w+) \{([^}]*)\}", header):
            fields = [_field(text, types) for text in body.split(";")[:-1]]
            if all(kind is not None for _, kind in fields):
                types[name] = type(name, (ctypes.Structure,), {"_fields_": fields})
                self.structures[name.removeprefix("XLA_FFI_")] = types[name]
        if self.constants.get("API_MAJOR") != 0:
            raise Unsupported("this version of XLA's interface is not known")
        for name, text in _USED.items():
            found = {field for field, _ in getattr(self.structures.get(name), "_fields_", ())}
            expected = set(text.split())
            is_call = name.endswith("_Args")
            if is_call and found - {"struct_size", "extension_start"} != expected:
                found = set()
            if not expected <= found or (is_call and not hasattr(self["Api"], name[:-5])):
                raise Unsupported(f"XLA's structure {name} is not as expected")

    def __getitem__(self, name: str) -> Any:
        return self.structures.get(name)

    def offset(self, name: str, *fields: str) -> int:
        structure, total = self[name], 0
        for field in fields:
            total += getattr(structure, field).offset
            structure = dict(structure._fields_)[field]
        return total


def _field(text: str, types: dict[str, Any]) -> tuple[str, Any]:
    if "*" in text:
        return re.findall(r"\*\s*(\w+)", text)[0], ctypes.c_void_p
    *_, kind, name = "", *text.split()
    return name, types.get(kind)


def header() -> str:
    path = pathlib.Path(jax.ffi.include_dir(), "xla", "ffi", "api", "c_api.h")
    if not path.exists():
        raise Unsupported("jaxlib has no header of XLA's interface")
    return path.read_text("utf-8")


@functools.cache
def interface() -> Interface:
    return Interface(header())
