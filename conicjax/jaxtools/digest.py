"""A digest of all that a function or object can read, to tell when its trace is out of date.

The walk is pickle's, which knows the containers and objects of every library. What pickle would
name or refuse is described here: a function by its code and the variables that it names, and
whatever cannot change, or cannot be seen into, by its identity.
"""

import contextlib
import dis
import functools
import hashlib
import itertools
import os
import pickle
import sys
import sysconfig
import types
import weakref
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

PACKAGE = os.path.join(os.path.dirname(os.path.dirname(__file__)), "")  # our own files start so
_LIBRARIES = os.path.join(sysconfig.get_path("stdlib"), ""), PACKAGE
# JAX's arrays never change, and it keeps the traces of a jitted function itself.
_BY_IDENTITY = (jax.Array, jax.core.Tracer, type(jax.jit(abs)), types.ModuleType, types.CodeType)
_READS_GLOBAL = ("LOAD_GLOBAL", "LOAD_NAME")
_WRAPPED = {
    property: "fget",
    staticmethod: "__func__",
    classmethod: "__func__",
    functools.cached_property: "func",
}

_counter = itertools.count()
_serials: dict[int, int] = {}
_pinned: deque[object] = deque()
_MAX_PINNED = 4096


def serial(thing: object) -> int:
    """Like `id`, but never given to a later object."""
    if (number := _serials.get(id(thing))) is None:
        number = _serials[id(thing)] = next(_counter)
        try:
            weakref.finalize(thing, _serials.pop, id(thing), None).atexit = False  # type: ignore[misc]
        except TypeError:  # its end cannot be heard, so it is kept alive
            _pinned.append(thing)
            if len(_pinned) > _MAX_PINNED:
                _serials.pop(id(_pinned.popleft()), None)
    return number


@functools.cache
def _is_library_file(file: str) -> bool:
    installed = "site-packages" in file or "dist-packages" in file
    return installed or file.startswith((*_LIBRARIES, "<frozen"))


@functools.cache
def _is_library(module: str | None) -> bool:
    if module in sys.builtin_module_names:
        return True
    file = getattr(sys.modules.get(module or ""), "__file__", None)
    return file is not None and _is_library_file(file)


@functools.lru_cache(maxsize=4096)
def _names(code: types.CodeType) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The globals that this code and the code within it read, and all of their names."""
    read = [step.argval for step in dis.get_instructions(code) if step.opname in _READS_GLOBAL]
    inner = [_names(const) for const in code.co_consts if isinstance(const, types.CodeType)]
    own, every = zip((read, code.co_names), *inner, strict=True)
    return tuple(sorted(set().union(*own))), tuple(sorted(set().union(*every)))


def _named(value: Any, names: tuple[str, ...], seen: tuple[Any, ...] = ()) -> Any:
    """A module of the user's stands for those of its variables that the code may read."""
    if not isinstance(value, types.ModuleType) or value in seen or _is_library(value.__name__):
        return value
    space = vars(value)
    return [_named(space[name], names, (*seen, value)) for name in names if name in space]


def _of_function(function: types.FunctionType) -> Any:
    code, values = function.__code__, []
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # it is not yet assigned
            values.append(cell.cell_contents)
    read, names = ((), ()) if _is_library_file(code.co_filename) else _names(code)
    values += [function.__globals__[name] for name in read if name in function.__globals__]
    own = function.__defaults__, function.__kwdefaults__, function.__dict__
    return serial(code), own, [_named(value, names) for value in values]


def _of_class(kind: type) -> Any:
    if _is_library(kind.__module__):
        return serial(kind)
    members = [
        getattr(value, _WRAPPED[type(value)]) if type(value) in _WRAPPED else value
        for name, value in vars(kind).items()
        if callable(value) or not name.startswith("__")
    ]
    return serial(kind), kind.__bases__, members


def _contents(thing: Any) -> Any:
    kind = type(thing)
    if kind is types.FunctionType:
        return _of_function(thing)
    if kind is types.MethodType:
        return thing.__func__, thing.__self__
    if kind is types.MappingProxyType:
        return dict(thing)
    if issubclass(kind, type):
        return _of_class(thing)
    if kind is np.ndarray and thing.dtype.kind in "biufc":  # the usual case, at a tenth of the cost
        return thing.dtype.str, thing.shape, pickle.PickleBuffer(np.ascontiguousarray(thing))
    if issubclass(kind, _BY_IDENTITY):
        return serial(thing)
    reduced: Any = None
    with contextlib.suppress(Exception):  # an object may refuse in any way it likes
        if not issubclass(kind, Iterator):  # some warn, and none is data that can be read twice
            reduced = thing.__reduce_ex__(pickle.HIGHEST_PROTOCOL)
    if isinstance(reduced, tuple):
        reduced = [list(part) if isinstance(part, Iterator) else part for part in reduced[1:]]
    else:  # a mere name, as for a cached function, may hide what that wraps
        hides = reduced is not None and callable(thing)
        reduced = serial(thing), getattr(thing, "__wrapped__", None) if hides else None
    if _is_library(kind.__module__):
        return serial(kind), reduced
    return kind, reduced, object.__getstate__(thing)  # its own pickles may leave its data out


def _node() -> None:
    """What every object is pickled as a call of."""


class _Walker(pickle.Pickler):
    def __init__(self, write: Callable[[Any], None]) -> None:
        sink: Any = types.SimpleNamespace(write=write)
        super().__init__(sink, 5, buffer_callback=lambda buffer: write(buffer.raw()))
        self.arrays: list[np.ndarray] = []

    def reducer_override(self, thing: Any) -> Any:
        if thing is _node:
            return NotImplemented
        if issubclass(type(thing), np.ndarray):
            self.arrays.append(thing)
        # As its state, the contents are written after the object, and so may refer back to it.
        return _node, (), (_contents(thing),)


def digest(thing: object) -> bytes:
    """It changes whenever something that `thing` can read does. It holds for this process only."""
    total = hashlib.sha256()
    try:
        _Walker(total.update).dump(thing)
    except (RuntimeError, TypeError, pickle.PicklingError):  # too deep, or changing as we read
        return os.urandom(total.digest_size)
    return total.digest()


def arrays_within(thing: object) -> list[np.ndarray]:
    """The NumPy arrays that `thing` can read."""
    walker = _Walker(lambda _: None)
    with contextlib.suppress(RuntimeError, TypeError, pickle.PicklingError):
        walker.dump(thing)
    return walker.arrays
