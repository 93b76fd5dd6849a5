"""A system of equations. Its merit is ‖r‖²/2, and its evaluation brings Newton's step."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.sparse.linalg import gmres

from conicjax.core.conjugate_gradients import LinearMap
from conicjax.core.layout import PyTree
from conicjax.core.linalg import divide, matmul, max_abs, norm
from conicjax.core.method import MatrixKind, Method, Point
from conicjax.engine.objective import (
    Evaluation,
    Objective,
    Outputs,
    Signature,
    explained,
)
from conicjax.jaxtools.conditional import only_if
from conicjax.methods.inexact_newton import OfferedStep, StepRequest
from conicjax.methods.newton_raphson import RootRequest
from conicjax.search.probes import hashed_vector
from conicjax.sparse.factor import SquareInverse

RESTART, MOST_RESTARTS = 50, 20  # of GMRES
FORCING = 1e-4  # the share of r that an inexact step may leave
PROBES = 4  # products with random weights, the largest of which stands for |J||x|


class RootOutputs(NamedTuple):
    """An evaluation leaves the last two 0, for the engine to fill in."""

    value: Array
    aux: PyTree
    residual: Array  # max|r|
    error: Array  # the relative change of x that would account for r


class System(NamedTuple):
    """The equations at a point."""

    r: Array
    jacobian: Array | None = None
    probed: Array | None = None  # |J||x| and |J|1 or estimates of them, where J is not dense
    step: Array | None = None  # Newton's, where J is not formed
    offered: OfferedStep | None = None  # the step of a method that minimises ‖r‖², likewise
    misfit: Array | None = None  # the pattern that the user gave is wrong

    def terms(self, x: Array, least: Array) -> Array:
        """|J||x| and |J| least."""
        if self.probed is not None:
            return self.probed * jnp.stack([jnp.ones_like(least[0]), jnp.mean(least)])[:, None]
        assert self.jacobian is not None
        return matmul(jnp.stack([abs(x), least]), abs(self.jacobian.T))


def solve_by_gmres(
    push: LinearMap, b: Array, tolerance: float, restarts: int, guess: LinearMap | None = None
) -> Array:
    """It may stop short of the tolerance. `guess` resembles J⁻¹."""
    size = max_abs(b)
    b = divide(b, size)
    options: dict[str, Any] = {"restart": RESTART, "maxiter": restarts, "tol": tolerance}
    if guess is not None:
        # JAX compares the preconditioned residual with b itself, so the two need one scale.
        unit = divide(norm(b), norm(guess(b)))
        options["M"] = lambda v: unit * guess(v)
    return size * gmres(push, b, solve_method="incremental", **options)[0]


class RootObjective(Objective):
    @property
    def signature(self) -> Signature:
        blank = super().signature.blank
        return Signature.of(jax.eval_shape(lambda: self._widened(blank())))

    def _widened(self, outputs: Outputs) -> RootOutputs:
        return RootOutputs(*outputs, *jnp.zeros(2, self.layout.dtype))

    @property
    def checks_underflow(self) -> bool:
        """A root is tested on r itself."""
        return False

    def suit(self, method: Method, cost: float) -> Method:
        method, m, n = method.for_cost(cost), self.num_residuals or 0, self.layout.size
        suited = self.pattern and method.for_sparse(m, n, equations=True)
        return suited or method.for_equations(m, n)

    def evaluate(self, x: Array, needs: MatrixKind | None = None, skip: Any = None) -> Evaluation:
        if needs == "jacobian":
            point, outputs, system = self._dense(x)
        else:
            point, outputs, _ = super().evaluate(x)
            with explained():
                system = self._matrix_free(point, skip)
        return Evaluation(point, self._widened(outputs), system)  # type: ignore[arg-type]

    def _dense(self, x: Array) -> tuple[Point, Outputs, System]:
        derivatives, (outputs, residuals) = self.linearise_residuals(x)
        columns, r = (residuals.weighted(v).astype(x.dtype) for v in (derivatives, residuals.parts))
        point = Point(x, outputs.value.astype(x.dtype), matmul(columns, r))
        return point, outputs, System(r, jacobian=columns.T)

    def _matrix_free(self, point: Point, request: RootRequest | StepRequest | None) -> System:
        x, fit = point.x, self.fit
        push, system = fit.products(x)[0], System(fit.flat(x))
        b, given = jnp.zeros_like(system.r), None
        has_step = isinstance(request, RootRequest)
        if isinstance(request, RootRequest):
            # Neither solver takes a pass over a right side of 0.
            b = jnp.where(request.skip.holds(point.f) | ~jnp.isfinite(point.f), 0, -system.r)
            given, request = request.preconditioner, request.fallback

        def by_products() -> tuple[Array, Array | None]:
            guess = None if given is None else given.apply
            step = solve_by_gmres(push, b, FORCING, MOST_RESTARTS, guess) if has_step else None
            return _probed(push, x), step

        if self.pattern is None or given is not None:
            probed, step = by_products()
        else:
            sparse = fit.sparse_jacobian(x)
            misfit, sizes = jnp.any(fit.unaccounted_rows(x, sparse)), sparse.absolute
            probed = jnp.stack([sizes.times(abs(x)), sizes.times(jnp.ones_like(x))])
            step = SquareInverse(jacobian=sparse).apply(b) if has_step else None
            if self.pattern.is_given:
                system = system._replace(misfit=misfit)
            else:  # it may fail where an index depends on x
                probed, step = only_if(misfit, by_products, (probed, step))
        offered = self.step_for(request, point) if isinstance(request, StepRequest) else None
        return system._replace(probed=probed, step=step, offered=offered)


def _probed(push: LinearMap, x: Array) -> Array:
    """Estimates of |J||x| and |J|1."""
    weights = [2 * hashed_vector(x, jnp.int32(seed)) for seed in range(PROBES)]
    probes = jnp.stack([weight * size for size in (x, 1) for weight in weights])
    return jnp.max(abs(jax.lax.map(push, probes)).reshape(2, PROBES, -1), axis=1)
