"""The engine driven from Python, on NumPy vectors, for objectives that JAX cannot trace.

It works in float64 on the CPU, where the objective's numbers are. That holds only inside each
turn, so the user's own code, which runs between them, sees JAX as the user configured it.
"""

import contextlib
import functools
import math
import weakref
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from conicjax.core.layout import Layout
from conicjax.core.method import Method, MethodState, Point
from conicjax.core.status import Status
from conicjax.engine.certificate.claim import Oracle
from conicjax.engine.differences.engine import DifferenceEngineState
from conicjax.engine.engine import Engine, EngineState, is_claimed
from conicjax.engine.host_loop import call_lightly, light_ask, prepare_turn, repeat_in_python
from conicjax.engine.loop import make_engine
from conicjax.engine.objective import Outputs
from conicjax.engine.options import Options
from conicjax.engine.pace import IN_ONE_CALL, Pace
from conicjax.engine.review import review
from conicjax.jaxtools.light.function import Light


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


def _call_on_host(stage: Callable[..., Any], *args: object) -> Any:
    with _on_host():
        return jax.device_get(call_lightly(stage, *args))


_paces: weakref.WeakKeyDictionary[object, Pace] = weakref.WeakKeyDictionary()  # of each turn


def _multiply(method: Method, state: MethodState, columns: Array) -> Array | None:
    return jax.vmap(functools.partial(method.inverse_hessian, state), 1, 1)(columns)


def _start(method: Method, options: Options, x0: Array, value: Array) -> tuple[Engine, EngineState]:
    engine = make_engine(method, options, Layout.of(x0), value.dtype)
    return engine, engine.init(x0, Outputs(jnp.zeros((), x0.dtype), None))


_light_start, _light_multiply = Light(_start), Light(_multiply)


class HostSolve:
    """Call `advance` until `snapshot.status` is no longer RUNNING."""

    def __init__(
        self, method: Method, options: Options, x0: np.ndarray, value_dtype: np.dtype
    ) -> None:
        # An array such as `initial=` would otherwise draw the solve to its own device.
        method = jax.device_get(method).for_cost(math.inf)
        self.differenced, self._probing = 0, False  # gradients by differences: done, and under way
        self._unknown: Any = False  # the slopes that no probe can measure
        if options.grad == "differences" and options.bounds is not None:
            self._unknown = np.equal(*options.bounds)
        with _on_host():
            self._engine, self._state = _light_start(method, options, x0, np.zeros((), value_dtype))
            self._turn = prepare_turn(self._engine, self._state)
            self._ask = light_ask.prepare(self._engine, self._state)
            self._show()
        self._tell: Callable[..., EngineState] = self._turn
        self._pace = _paces.setdefault(self._turn, Pace())

    def advance(self, objective: Callable[[np.ndarray], tuple[float, np.ndarray]]) -> None:
        """Take a turn, or settle a claim."""

        def evaluate(x: Any, _: object) -> tuple[Point, Any]:
            f, g = objective(x := np.array(x))
            return Point(x, np.float64(f), g), np.int32(1)  # type: ignore[arg-type]

        if not self._claimed:
            return self._take_turn(*objective(self.snapshot.asked))
        oracle = Oracle(evaluate, None, _call_on_host, repeat_in_python)
        self._state = review(self._engine, self._state, oracle)
        with _on_host():
            self._show()

    def _take_turn(self, value: float, grad: np.ndarray) -> None:
        f: Any = np.float64(value)
        told = Point(self.snapshot.asked, f, grad), Outputs(f, None), None  # type: ignore[arg-type]
        with _on_host():
            inputs = self._engine, self._state, *told
            # The turn is compiled once NumPy has taken about as long as that will.
            if self._tell is self._turn and self._pace.spent >= IN_ONE_CALL:
                self._tell = self._turn.compiled.program_for(*inputs)
            self._pace.spent += self._turn.overhead
            self._state = self._tell(*inputs)
            self._show()

    def _show(self) -> None:
        summary, self._claimed = self._state.summary, bool(is_claimed(self._state))
        if isinstance(self._state, DifferenceEngineState):
            variable = int(self._state.differences.estimate.variable)
            was_probing, self._probing = self._probing, variable < summary.best.x.size
            self.differenced += was_probing and not self._probing
        self.snapshot = Snapshot(
            asked=np.array(self._ask(self._engine, self._state)[0]),
            x=np.array(summary.best.x),
            value=float(summary.best.f),
            grad=np.where(self._unknown, np.nan, np.asarray(summary.best.g)),
            status=Status(max(int(summary.status), Status.RUNNING)),
            num_steps=int(summary.num_steps),
        )

    def learned(self) -> "LearnedCurvature":
        return LearnedCurvature(*jax.device_get((self._engine.method, self._state.method)))


class LearnedCurvature(NamedTuple):
    """A method and its state as NumPy arrays, which can be pickled and outlive x64."""

    method: Method
    state: MethodState

    def inverse_hessian(self, columns: np.ndarray) -> np.ndarray | None:
        """The learned inverse Hessian times a matrix, or None if the method keeps none."""
        with _on_host():
            product = _light_multiply(self.method, self.state, np.asarray(columns, np.float64))
        return None if product is None else np.array(product)
