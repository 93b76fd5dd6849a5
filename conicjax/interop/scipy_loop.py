"""The host loop on NumPy vectors, for objectives that JAX cannot trace.

It works in float64 on the CPU, where the objective's numbers are. The user's own code, which runs
between the turns, sees JAX as the user configured it.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from conicjax.core.layout import Layout
from conicjax.core.method import Method, MethodState, Point, prepare
from conicjax.core.operator import trace_functions
from conicjax.core.status import Status
from conicjax.engine.constraints.objective import ConstrainedOutputs
from conicjax.engine.differences.adaptor import StateWithDifferences
from conicjax.engine.engine import EngineState
from conicjax.engine.host_loop import run_on_host
from conicjax.engine.loop import Recipe
from conicjax.engine.objective import Evaluation, Outputs, Signature
from conicjax.engine.options import Options
from conicjax.engine.route import MOST_VARIABLES
from conicjax.interop.scipy_constraints import NumpyRows
from conicjax.jaxtools.tracing import setting
from conicjax.kernel import Stages

Context = Callable[[], contextlib.AbstractContextManager[None]]


class Snapshot(NamedTuple):
    """Where a solve stands, in the host's own types."""

    x: np.ndarray
    value: float
    grad: np.ndarray
    status: Status
    num_steps: int
    violation: float | None = None
    multipliers: list[np.ndarray] | None = None


@contextlib.contextmanager
def _configured(x64: Any, device: Any, mesh: Any) -> Iterator[None]:
    same_mesh = mesh is None and jax.sharding.get_abstract_mesh().empty
    with (
        jax.enable_x64(x64),
        jax.default_device(device),
        contextlib.nullcontext() if same_mesh else jax.set_mesh(mesh),
    ):
        yield


def _on_host() -> contextlib.AbstractContextManager[None]:
    """An accelerator would cost two transfers a turn, and may lack float64."""
    try:
        device = jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS leaves the CPU out
        device = None
    return _configured(True, device, None)


def _as_now() -> Context:
    mesh = None if jax.sharding.get_abstract_mesh().empty else jax.sharding.get_mesh()
    return functools.partial(_configured, setting("enable_x64"), setting("default_device"), mesh)


class NumpySolve:
    def __init__(
        self, method: Method, options: Options, x0: np.ndarray, rows: NumpyRows | None = None
    ) -> None:
        # An array such as `initial=` would otherwise draw the solve to its own device.
        self._method = jax.device_get(method).for_cost(math.inf)
        self._options, self._x0, self._rows = options, x0, rows
        self.differenced, self._probing = 0, False  # gradients by differences: done, and under way

    def run(
        self,
        objective: Callable[[np.ndarray], tuple[float, np.ndarray]],
        value_dtype: np.dtype,
        on_step: Callable[[Snapshot], bool] | None,
    ) -> tuple[Snapshot, "LearnedCurvature"]:
        """`on_step` returns True to stop. `value_dtype` is the precision of the values."""
        as_user, rows = _as_now(), self._rows

        def outputs(f: Any) -> Any:
            plain = Outputs(f.astype(value_dtype), None)
            return plain if rows is None else rows.widened(plain)

        def evaluate(x: Array, _: object) -> Evaluation:
            with as_user():
                value, grad = objective(np.array(x))
                linearisation = None if rows is None else rows(np.array(x))
            f: Any = np.float64(value)
            return Evaluation(Point(x, f, grad), outputs(f), linearisation)  # type: ignore[arg-type]

        def observe(state: EngineState, stepped: bool, _: bool) -> bool:
            self._count_gradients(state)
            if on_step is None or not stepped:
                return False
            snapshot = self._snapshot(state)
            with as_user():
                return on_step(snapshot)

        with _on_host():
            layout, bounded = Layout.of(self._x0), self._options.bounds is not None
            recipe = Recipe(
                method=trace_functions(self._method.specialise(layout.size, bounded), layout),
                options=self._options,
                layout=layout,
                signature=Signature.of(outputs(np.zeros(()))),
            )
            call = Stages(layout.size <= MOST_VARIABLES)
            front, state = call(Recipe.front, recipe), call(Recipe.start, recipe, self._x0)
            state = run_on_host(front, state, evaluate, observer=observe)
            learned = jax.device_get((prepare(self._method, layout, bounded), state.method))
        return self._snapshot(state), LearnedCurvature(*learned)

    def _count_gradients(self, state: EngineState) -> None:
        if isinstance(state, StateWithDifferences):
            was_probing = self._probing
            self._probing = int(state.differences.estimate.variable) < self._x0.size
            self.differenced += was_probing and not self._probing

    def _snapshot(self, state: EngineState) -> Snapshot:
        summary, options = state.summary, self._options
        grad = np.array(summary.best.g)
        if isinstance(state, StateWithDifferences) and options.bounds is not None:
            grad[np.equal(*options.bounds)] = np.nan  # no probe can measure these slopes
        snapshot = Snapshot(
            x=np.array(summary.best.x),
            value=float(summary.best.f),
            grad=grad,
            status=Status(max(int(summary.status), Status.RUNNING)),
            num_steps=int(summary.num_steps),
        )
        if not isinstance(outputs := summary.outputs, ConstrainedOutputs):
            return snapshot
        multipliers = [np.array(part) for part in outputs.multipliers]
        return snapshot._replace(violation=float(outputs.violation), multipliers=multipliers)


def _multiply(method: Method, state: MethodState, columns: Array) -> Array | None:
    return jax.vmap(functools.partial(method.inverse_hessian, state), 1, 1)(columns)


class LearnedCurvature(NamedTuple):
    """A method and its state as NumPy arrays, which can be pickled and outlive x64."""

    method: Method
    state: MethodState

    def inverse_hessian(self, columns: np.ndarray) -> np.ndarray | None:
        """The learned inverse Hessian times a matrix, or None if the method keeps none."""
        with _on_host():
            method = trace_functions(self.method, Layout.of(self.state.point.x))
            product = Stages(as_kernels=False)(
                _multiply, method, self.state, np.asarray(columns, np.float64)
            )
        return None if product is None else np.array(product)
