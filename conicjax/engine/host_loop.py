"""The engine driven from Python, on NumPy vectors, for objectives that JAX cannot trace.

It works in float64 on the CPU, where the objective's numbers are. That holds only inside each
compiled call, so the user's own code, which runs between them, sees JAX as the user configured it.
"""

import contextlib
import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from conicjax.core.layout import Layout
from conicjax.core.method import Method, MethodState, Point
from conicjax.core.status import Status
from conicjax.engine.engine import Engine, EngineState
from conicjax.engine.loop import make_engine
from conicjax.engine.objective import Outputs
from conicjax.engine.options import Options


class Snapshot(NamedTuple):
    """Where a solve stands, in the host's own types."""

    asked: np.ndarray
    x: np.ndarray
    value: float
    grad: np.ndarray
    status: Status
    num_steps: int


@contextlib.contextmanager
def _on_host() -> Iterator[None]:
    """An accelerator would cost two transfers a turn, and may lack float64."""
    try:
        device = jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS leaves the CPU out
        device = None
    no_mesh = jax.sharding.get_abstract_mesh().empty
    with (
        jax.enable_x64(True),
        jax.default_device(device),
        contextlib.nullcontext() if no_mesh else jax.set_mesh(None),
    ):
        yield


def _pack(engine: Engine, state: EngineState) -> Array:
    """One array, because each transfer to the host costs more than a small solve's arithmetic."""
    summary = state.summary
    scalars = jnp.array([summary.best.f, summary.status, summary.num_steps], jnp.float64)
    return jnp.concatenate([scalars, engine.ask(state), summary.best.x, summary.best.g])


def _unpack(packed: Array) -> Snapshot:
    numbers = np.asarray(packed)
    value, status, num_steps = numbers[:3].tolist()
    asked, x, grad = numbers[3:].reshape(3, -1)
    return Snapshot(
        asked=asked,
        x=x,
        value=value,
        grad=grad,
        status=Status(int(status)),
        num_steps=int(num_steps),
    )


@functools.partial(jax.jit, static_argnames="value_dtype")
def _start(
    method: Method, options: Options, x0: Array, value_dtype: np.dtype
) -> tuple[Engine, EngineState, Array]:
    engine = make_engine(method.for_cost(math.inf), options, Layout.of(x0), value_dtype)
    state = engine.init(x0, Outputs(jnp.zeros((), x0.dtype), None))
    return engine, state, _pack(engine, state)


@functools.partial(jax.jit, donate_argnames="state")
def _turn(engine: Engine, state: EngineState, told: Array) -> tuple[EngineState, Array]:
    f, (x, g) = told[0], told[1:].reshape(2, -1)
    state = engine.tell(state, Point(x, f, g), Outputs(f, None))
    return state, _pack(engine, state)


@jax.jit
def _multiply(method: Method, state: MethodState, columns: Array) -> Array | None:
    return jax.vmap(functools.partial(method.inverse_hessian, state), 1, 1)(columns)


class HostSolve:
    """Evaluate at `snapshot.asked` and `tell`, until `snapshot.status` is no longer RUNNING."""

    def __init__(
        self, method: Method, options: Options, x0: np.ndarray, value_dtype: np.dtype
    ) -> None:
        # An array such as `initial=` would otherwise draw the solve to its own device.
        method = jax.device_get(method)
        with _on_host():
            self._engine, self._state, packed = _start(method, options, x0, value_dtype)
        self.snapshot = _unpack(packed)

    def tell(self, value: float, grad: np.ndarray) -> None:
        told = np.concatenate([[value], self.snapshot.asked, grad])
        with _on_host():
            self._state, packed = _turn(self._engine, self._state, told)
        self.snapshot = _unpack(packed)

    def learned(self) -> "LearnedCurvature":
        return LearnedCurvature(*jax.device_get((self._engine.method, self._state.method)))


class LearnedCurvature(NamedTuple):
    """A method and its state as NumPy arrays, which can be pickled and outlive x64."""

    method: Method
    state: MethodState

    def inverse_hessian(self, columns: np.ndarray) -> np.ndarray | None:
        """The learned inverse Hessian times a matrix, or None if the method keeps none."""
        with _on_host():
            product = _multiply(self.method, self.state, np.asarray(columns, np.float64))
        return None if product is None else np.array(product)
