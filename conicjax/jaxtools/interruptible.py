"""`jit` for calls outside any transform, during whose compilation Ctrl-C is heard."""

import functools
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, Generic, TypeVar

import jax

from conicjax.jaxtools.once import once_per_type
from conicjax.jaxtools.placement import places_of
from conicjax.jaxtools.tracing import setting

R = TypeVar("R")

# No work by LLVM that can be skipped, and no kernel of a loop, which it would compile on one core.
# XLA ignores the name of a pass that it does not have.
HASTY_OPTIONS = {
    "xla_backend_optimization_level": 0,
    "xla_disable_hlo_passes": "small-while-loop-hoisting",
}


class Interruptible(Generic[R]):
    """It takes the options of `jax.jit`. Keyword arguments of a call are static."""

    def __init__(self, function: Callable[..., R], **options: Any) -> None:
        @once_per_type
        def begin(*args: object, places: object, **keywords: Any) -> Future[Callable[..., R]]:
            bound = functools.update_wrapper(functools.partial(function, **keywords), function)
            return _in_background(jax.jit(bound, **options).lower(*args).compile)

        self._begin = begin

    def program_for(self, *args: object, **keywords: Any) -> Callable[..., R]:
        """The program for such arguments. One that Ctrl-C left goes on, and serves a later call."""
        return self._begin(*args, places=places_of(args), **keywords).result()

    def __call__(self, *args: object, **keywords: Any) -> R:
        return self.program_for(*args, **keywords)(*args)


def _in_background(work: Callable[[], R]) -> Future[R]:
    """The thread is a daemon, unlike an executor's, so that Python can exit without it."""
    future: Future[R] = Future()
    x64 = bool(setting("enable_x64"))

    def run() -> None:
        try:
            with jax.enable_x64(x64):
                future.set_result(work())
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=run, name="compiling for conicjax", daemon=True).start()
    return future
