"""What a user of SciPy would write for the large problems."""

import functools
from collections.abc import Callable

import jax
import numpy as np
import scipy.optimize
import scipy.sparse
from scipy.sparse.linalg import spsolve

from benchmarks.large.problems import NOISE, PoseGraph, motion_between, nonlinear_energy

MOST_STEPS = 50
ORDERINGS = ["COLAMD", "MMD_AT_PLUS_A"]


def _linearised(x: np.ndarray, graph: PoseGraph) -> tuple[np.ndarray, scipy.sparse.csr_array]:
    """The residuals and their Jacobian, whose blocks are written out."""
    (first, second, motions), poses = graph.data, np.vstack([np.zeros(3), x])
    found = motion_between(poses[first], poses[second], np)
    cos, sin = np.cos(poses[first, 2]), np.sin(poses[first, 2])
    rows = 3 * np.arange(len(first))[:, None] + [0, 0, 0, 0, 0, 1, 1, 1, 1, 1, 2, 2]
    a, b, ones = 3 * first, 3 * second, np.ones(len(first))
    columns = [a, a + 1, a + 2, b, b + 1] * 2 + [a + 2, b + 2]
    entries = [-cos, -sin, found[:, 1], cos, sin, sin, -cos, -found[:, 0], -sin, cos, -ones, ones]
    entries = np.stack(entries, axis=1) / NOISE[rows % 3]
    places = rows.ravel(), np.stack(columns, axis=1).ravel()
    jacobian = scipy.sparse.csr_array((entries.ravel(), places))[:, 3:]
    return ((found - motions) / NOISE).ravel(), jacobian


def gauss_newton(graph: PoseGraph, ordering: str = "COLAMD") -> tuple[np.ndarray, int]:
    """Full steps until one gains under 1e-12 of f. It returns x and their number."""
    x = graph.x0
    for steps in range(1, MOST_STEPS):
        r, jacobian = _linearised(x, graph)
        g = jacobian.T @ r
        step = spsolve((jacobian.T @ jacobian).tocsc(), -g, permc_spec=ordering)
        x = x + step.reshape(x.shape)
        if -g @ step <= 1e-12 * (r @ r):
            return x, steps
    raise RuntimeError(f"Gauss-Newton has not converged in {MOST_STEPS} steps.")


def newton_cg(source: np.ndarray, by_matrix: bool) -> Callable[[float], np.ndarray]:
    """SciPy's Newton-CG as a function of its xtol, with jitted products or a sparse Hessian."""
    side = len(source)

    def energy(v: jax.Array) -> jax.Array:
        return nonlinear_energy(v.reshape(source.shape), source)

    both = jax.jit(jax.value_and_grad(energy))
    product = jax.jit(lambda v, p: jax.jvp(jax.grad(energy), (v,), (p,))[1])
    line = scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(side, side))
    laplacian = scipy.sparse.kronsum(line, line, format="csr")

    def hessian(v: np.ndarray) -> scipy.sparse.csr_array:
        return laplacian + scipy.sparse.diags_array(np.cosh(v) / (side + 1) ** 2)

    second = {"hess": hessian} if by_matrix else {"hessp": lambda *vp: np.asarray(product(*vp))}
    run = functools.partial(
        scipy.optimize.minimize,
        lambda v: tuple(map(np.asarray, both(v))),
        np.zeros(source.size),
        jac=True,
        method="Newton-CG",
        **second,
    )
    return lambda xtol: run(options={"xtol": xtol}).x.reshape(source.shape)
