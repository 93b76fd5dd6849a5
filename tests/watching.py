"""Seeing what a call compiles, and interrupting it."""

import contextlib
import os
import signal
import threading

import jax
import pytest

_watchers = []


def _hear(event, seconds, fun_name=None, **_):
    if event.endswith("backend_compile_duration"):
        for names in _watchers:
            names.append(fun_name.removeprefix("jit(").removesuffix(")"))


jax.monitoring.register_event_duration_secs_listener(_hear)


@contextlib.contextmanager
def compilations():
    """The names of the programs that are compiled inside the block."""
    _watchers.append(names := [])
    try:
        yield names
    finally:
        _watchers.pop()


@contextlib.contextmanager
def ctrl_c(after=0.3):
    """The block, which would otherwise run for many minutes, must end in a KeyboardInterrupt."""
    timer = threading.Timer(after, os.kill, (os.getpid(), signal.SIGINT))
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            timer.start()
            yield
    finally:
        timer.cancel()
        signal.signal(signal.SIGINT, handler)
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("conicjax")]
