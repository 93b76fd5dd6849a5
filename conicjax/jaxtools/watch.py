"""The version of the user's code and data during one call, which every cache of its traces heeds.

`jit` knows a function or object by its identity alone, and so would go on fitting old data.
"""

import contextlib
import contextvars
import dataclasses
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Generic, Self, TypeVar

import jax

from conicjax.jaxtools.digest import digest
from conicjax.jaxtools.jaxprs import TracedFunction
from conicjax.jaxtools.tracing import is_traced

T = TypeVar("T")
Version = tuple[bytes, ...]


class Recent(dict[Any, T]):
    """A dict that forgets its oldest entries."""

    _MOST, _lock = 4096, threading.Lock()

    def put(self, key: Any, value: T) -> None:
        with self._lock:
            self[key] = value
            if len(self) > self._MOST:
                del self[next(iter(self))]


# A function that counts its own calls has no new data. So the digest that it leaves behind stands
# for the one that it started with.
_aliases: Recent[bytes] = Recent()
_calling_host: Recent[bool] = Recent()  # the versions that may also count as they run
_current: contextvars.ContextVar["Watch"] = contextvars.ContextVar("watch")


class _Part:
    """What one function does to its arguments is no news to it, but is to others: hence `scope`."""

    def __init__(self, thing: object, scope: Version = ()) -> None:
        self._thing, self._scope = thing, scope
        found = digest(thing)
        self.version = _aliases.get((scope, found), found)

    def settle(self) -> None:
        if (found := digest(self._thing)) != self.version:
            _aliases.put((self._scope, found), self.version)


@dataclasses.dataclass(frozen=True)
class Stamped:
    """A function for a static field. It equals another only while both read the same data."""

    function: Callable[..., Any]
    version: bytes

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        return self.function(*args, **keywords)

    def __hash__(self) -> int:
        return hash(self.version)


class Watch:
    """A context in which `current_version` is that of the user's `code` and of its `data`.

    Args:
        inspect: sees each trace of them, and may refuse it.
        meddled: other code of the user's runs meanwhile, and may change them in earnest.
    """

    def __init__(
        self,
        code: Iterable[object] = (),
        data: Iterable[object] = (),
        inspect: Callable[[TracedFunction], None] = lambda _: None,
        meddled: bool = False,
    ) -> None:
        self._parts = list(map(_Part, code))
        scope = tuple(part.version for part in self._parts)
        self._parts += [_Part(thing, scope) for thing in data]
        self._stamped: list[_Part] = []
        self._inspect, self._meddled = inspect, meddled
        self.version = tuple(part.version for part in self._parts)

    def __enter__(self) -> Self:
        self._token = _current.set(self)
        return self

    def __exit__(self, *_: object) -> None:
        _current.reset(self._token)
        if not self._meddled:
            for part in self._stamped + (self._parts if self.version in _calling_host else []):
                part.settle()

    def stamp(self, function: Callable[..., Any]) -> Stamped:
        function = function.function if isinstance(function, Stamped) else function
        self._stamped.append(part := _Part(function))
        return Stamped(function, part.version)

    def trace(self, trace: Callable[[], TracedFunction]) -> TracedFunction:
        """Run a trace of the code."""
        try:
            with blaming_inputs():
                traced = trace()
        finally:
            for part in self._parts:
                part.settle()
        if traced.calls_host:
            _calling_host.put(self.version, True)
        self._inspect(traced)
        return traced


def current_watch() -> Watch:
    """It raises outside `inputs.call.with_inputs`, which no entry point can therefore skip."""
    return _current.get()


def current_version() -> Version:
    return current_watch().version


@contextlib.contextmanager
def blaming_inputs() -> Iterator[None]:
    """Mark an error as one that another reading of the inputs may avoid. Nothing has run yet."""
    try:
        yield
    except Exception as error:
        vars(error)["blames_inputs"] = True
        raise


def blames_inputs(error: Exception) -> bool:
    return vars(error).pop("blames_inputs", False)


class Latest(Generic[T]):
    """What was made of the latest version. Earlier ones are dropped, with their data."""

    def __init__(self, value: T) -> None:
        self._kept = current_version(), value

    def get(self, renew: Callable[[T], tuple[T, object]]) -> T:
        """`renew` gives the new value from the old, and a pytree of the arrays in it."""
        version, value = self._kept
        if version != current_version():
            value, arrays = renew(value)
            if not any(map(is_traced, jax.tree.leaves(arrays))):
                self._kept = current_version(), value
        return value
