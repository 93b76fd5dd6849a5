"""Every solver as a function of a referee and a start, with its own tolerances off."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.optimize
import numpy as np
import optax
import scipy.optimize
from jax import Array

import conicjax as cj
from benchmarks.cutest.problems import Problem
from benchmarks.cutest.referee import BUDGET, Referee

Run = Callable[[Referee, np.ndarray], Any]

# Behind one callback, a solver compiles once for each size instead of once for each problem.
_referee: list[Referee] = []


def _value_and_grad(x: Array) -> tuple[Array, Array]:
    shapes = (jax.ShapeDtypeStruct((), x.dtype), jax.ShapeDtypeStruct(x.shape, x.dtype))
    return jax.pure_callback(lambda x: _referee[0](x), shapes, x)


@jax.custom_jvp
def _objective(x: Array) -> Array:
    return _value_and_grad(x)[0]


@_objective.defjvp
def _objective_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    f, g = _value_and_grad(*primals)
    return f, jnp.sum(g * tangents[0])


def _compiled(solve: Callable[[Array, Any], Any]) -> Run:
    solve = jax.jit(solve)

    def run(referee: Referee, x0: np.ndarray) -> Any:
        _referee[:] = [referee]
        with jax.enable_x64(referee.dtype == "float64"):
            bounds = referee.problem.bounds
            return jax.block_until_ready(solve(x0.astype(referee.dtype), bounds))

    return run


def ours(method: str, **options: Any) -> Run:
    return _compiled(
        lambda x0, bounds: cj.minimize(_objective, x0, method=method, bounds=bounds, **options)
    )


def _from_scipy(method: str, **options: Any) -> Run:
    def run(referee: Referee, x0: np.ndarray) -> Any:
        def fun(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            if referee.finished:
                raise StopIteration
            return referee(x)

        box = referee.problem.bounds and scipy.optimize.Bounds(*referee.problem.bounds)
        with contextlib.suppress(StopIteration):
            scipy.optimize.minimize(fun, x0, jac=True, method=method, bounds=box, options=options)

    return run


def _from_optax(optimiser: optax.GradientTransformationExtraArgs) -> Run:
    value_and_grad = optax.value_and_grad_from_state(_objective)

    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        x, state, steps, _ = carry
        value, grad = value_and_grad(x, state=state)
        updates, state = optimiser.update(
            grad, state, x, value=value, grad=grad, value_fn=_objective
        )
        return x + updates, state, steps + 1, jnp.any(jnp.abs(grad) > 0)

    def solve(x0: Array, _: Any) -> Array:
        carry = (x0, optimiser.init(x0), 0, True)
        return jax.lax.while_loop(lambda carry: (carry[2] < BUDGET) & carry[3], step, carry)[0]

    return _compiled(solve)


def _from_optimistix(name: str) -> Run:
    import optimistix

    # A tolerance of zero would never stop, not even on the referee's level ground.
    solver = getattr(optimistix, name)(rtol=0.0, atol=1e-37)

    def solve(x0: Array, _: Any) -> Array:
        options = {"max_steps": BUDGET, "throw": False}
        return optimistix.minimise(lambda x, _: _objective(x), solver, x0, **options).value

    return _compiled(solve)


def _jax_bfgs(x0: Array, _: Any) -> Array:
    options = {"gtol": 0.0, "maxiter": BUDGET}
    return jax.scipy.optimize.minimize(_objective, x0, method="BFGS", options=options).x


_OTHERS = {
    "scipy_bfgs": lambda: _from_scipy("BFGS", gtol=0.0, maxiter=BUDGET),
    "scipy_lbfgsb": lambda: _from_scipy("L-BFGS-B", gtol=0.0, ftol=0.0, maxiter=BUDGET),
    "optax_lbfgs": lambda: _from_optax(optax.lbfgs()),
    "optimistix_bfgs": lambda: _from_optimistix("BFGS"),
    "optimistix_lbfgs": lambda: _from_optimistix("LBFGS"),
    "jax_bfgs": lambda: _compiled(_jax_bfgs),
    "as_optax": lambda: _from_optax(cj.as_optax("auto")),
}
# The referee gives values and gradients, and no Jacobian or Hessian.
OURS = [name for name, factory in cj.METHODS.items() if factory().needs is None]
NAMES = [*OURS, *_OTHERS]


# Keeping every solver's programs would exceed the memory maps that Linux allows a process.
@functools.lru_cache(maxsize=1)
def solver(name: str) -> Run:
    # A point that is evaluated twice counts once, so our own limit must lie beyond the budget.
    return _OTHERS[name]() if name in _OTHERS else ours(name, gtol=0.0, max_evals=2 * BUDGET)


def count(name: str, problem: Problem, x0: np.ndarray, dtype: str = "float64") -> float:
    """The evaluations that a solver needs, or infinity."""
    referee = Referee(problem, dtype)
    with np.errstate(all="ignore"):
        solver(name)(referee, x0)
    return referee.solved_at or np.inf
