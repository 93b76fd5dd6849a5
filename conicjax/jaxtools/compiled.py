"""Two forms of `jit` that free old programs. One also hears Ctrl-C while it compiles."""

import functools
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from typing import Any, Generic, TypeVar

import jax
import numpy as np

from conicjax.jaxtools.module import Module, static
from conicjax.jaxtools.placement import devices_of, tracing_for
from conicjax.jaxtools.tracing import setting

R = TypeVar("R")

# XLA maps memory two or three times for each fusion, and crashes at Linux's limit of 65,530 maps.
# A whole solve has about 200 of them, unless it is a kernel.
MAX_KEPT = 40


def anew(function: Callable[..., R], **keywords: Any) -> Callable[..., R]:
    """A copy to trace. JAX keeps every trace and program for as long as its function lives."""
    bound = functools.partial(function, **keywords)
    return functools.update_wrapper(bound, function)  # whose name profiles show


def form_of(args: object) -> Hashable:
    leaves, tree = jax.tree.flatten(args)
    return tree, *map(np.shape, leaves)


class Recent(Generic[R]):
    """`jit` that keeps what it made for only the last few forms of arguments. Keywords are static.

    Plain `jit` keeps thousands of traces and programs, at a megabyte for a whole solve.
    """

    def __init__(self, function: Callable[..., R]) -> None:
        self._jitted = functools.lru_cache(MAX_KEPT)(
            lambda _, **keywords: jax.jit(anew(function, **keywords))
        )

    def __call__(self, *args: object, **keywords: Any) -> R:
        return self._jitted(form_of(args), **keywords)(*args)

    def eval_shape(self, *args: object) -> R:
        return self._jitted(form_of(args)).eval_shape(*args)


class _Programs(Module):
    kept: Any = static()


class _Shelf(OrderedDict[Hashable, Future[Any]]):
    """Programs, from the one used longest ago. The threads of a batch share it."""

    __hash__, __eq__ = object.__hash__, object.__eq__  # type: ignore[assignment]
    lock = threading.Lock()


class Interruptible(Generic[R]):
    """For calls outside any transform. It takes the options of `jax.jit`. Keywords are static."""

    def __init__(self, function: Callable[..., R], **options: Any) -> None:
        self._function, self._options = function, options
        # JAX traces this again after a change of its settings, and after `jax.clear_caches`.
        self._programs = jax.jit(lambda: _Programs(kept=_Shelf()))

    def program_for(self, *args: object, **keywords: Any) -> Callable[..., R]:
        """The program for such arguments. One that Ctrl-C left goes on, and serves a later call."""
        leaves, tree = jax.tree.flatten(args)
        key = (tree, *map(_type_of, leaves), *keywords.items())
        kept = self._programs.eval_shape().kept
        with kept.lock:
            if (program := kept.get(key)) is not None:
                kept.move_to_end(key)
        if program is None:
            bound = anew(self._function, **keywords)
            staged = jax.jit(bound, **self._options)
            with tracing_for(devices_of(args)):
                program = in_background(staged.lower(*args).compile)
            with kept.lock:
                kept[key] = program
                if len(kept) > MAX_KEPT:
                    kept.popitem(last=False)
        return program.result()

    def __call__(self, *args: object, **keywords: Any) -> R:
        return self.program_for(*args, **keywords)(*args)


def returns_nothing(program: Any) -> bool:
    return program.out_tree.num_leaves == 0


def _type_of(leaf: Any) -> Hashable:
    """What `jit` tells apart, at a fraction of the cost of `jax.typeof`."""
    if isinstance(leaf, jax.Array):
        is_weak = getattr(leaf, "weak_type", False)  # a random key has no such attribute
        return leaf.shape, leaf.dtype, is_weak, leaf.sharding if leaf.committed else None
    if isinstance(leaf, np.generic | np.ndarray):
        return leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype), False, None
    kind = jax.typeof(leaf)
    return kind.shape, kind.dtype, kind.weak_type, None


def in_background(work: Callable[[], R]) -> Future[R]:
    """The thread is a daemon, unlike an executor's, so that Python can exit without it."""
    future: Future[R] = Future()
    x64 = bool(setting("enable_x64"))

    def run() -> None:
        try:
            with jax.enable_x64(x64):
                future.set_result(work())
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=run, name="working for conicjax", daemon=True).start()
    return future
