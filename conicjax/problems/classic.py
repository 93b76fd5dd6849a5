"""The classic test functions, from their usual starts. Each has the minimum 0."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from conicjax.core.checks import check_size
from conicjax.problems.problem import Problem


def _problem(
    name: str, fun: Callable[[Array], Array], x0: ArrayLike, minimiser: ArrayLike
) -> Problem:
    return Problem(name, fun, np.array(x0, float), (), np.array(minimiser, float), 0.0)


def _rosenbrock(x: Array) -> Array:
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def rosenbrock() -> Problem:
    """Rosenbrock's curved valley, 100(x₂ − x₁²)² + (1 − x₁)², from (−1.2, 1).

    >>> import conicjax as cj
    >>> problem = cj.problems.rosenbrock()
    >>> cj.minimize(problem.fun, problem.x0, problem.args).x.round(4).tolist()
    [1.0, 1.0]
    """
    return _problem("rosenbrock", _rosenbrock, [-1.2, 1], [1, 1])


def chained_rosenbrock(n: int = 10) -> Problem:
    """Rosenbrock's function summed over neighbouring variables, from (−1.2, 1, −1.2, 1, ...).

    From n = 4 on it also has a local minimum, with x₁ near −1 and f just below 4.
    """
    n = check_size("n", n, 2)
    return _problem("chained_rosenbrock", _rosenbrock, np.resize([-1.2, 1], n), np.ones(n))


def _wood(x: Array) -> Array:
    valleys = _rosenbrock(x[:2]) + 90 * (x[3] - x[2] ** 2) ** 2 + (1 - x[2]) ** 2
    return valleys + 10 * (x[1] + x[3] - 2) ** 2 + 0.1 * (x[1] - x[3]) ** 2


def wood() -> Problem:
    """Wood's two coupled valleys, n = 4. The way down may pass a saddle point at f = 7.88."""
    return _problem("wood", _wood, [-3, -1, -3, -1], np.ones(4))


def _powell_singular(x: Array) -> Array:
    squares = (x[0] + 10 * x[1]) ** 2 + 5 * (x[2] - x[3]) ** 2
    return squares + (x[1] - 2 * x[2]) ** 4 + 10 * (x[0] - x[3]) ** 4


def powell_singular() -> Problem:
    """Powell's quartic, n = 4. Its Hessian has rank 2 at the minimiser."""
    return _problem("powell_singular", _powell_singular, [3, -1, 0, 1], np.zeros(4))


def _helical_valley(x: Array) -> Array:
    # The cut lies along the negative x₂ axis, clear of the start and the minimiser.
    turns = 0.25 - jnp.arctan2(x[0], x[1]) / (2 * np.pi)
    return 100 * ((x[2] - 10 * turns) ** 2 + (jnp.hypot(x[0], x[1]) - 1) ** 2) + x[2] ** 2


def helical_valley() -> Problem:
    """Fletcher and Powell's valley, which winds round the x₃ axis, n = 3."""
    return _problem("helical_valley", _helical_valley, [-1, 0, 0], [1, 0, 0])


def _beale(x: Array) -> Array:
    first, second, third = (x[0] * (1 - x[1] ** k) for k in (1, 2, 3))
    return (1.5 - first) ** 2 + (2.25 - second) ** 2 + (2.625 - third) ** 2


def beale() -> Problem:
    """Beale's function, n = 2."""
    return _problem("beale", _beale, [1, 1], [3, 0.5])


def _cragg_levy(x: Array) -> Array:
    chain = (jnp.exp(x[0]) - x[1]) ** 4 + 100 * (x[1] - x[2]) ** 6 + jnp.tan(x[2] - x[3]) ** 4
    return chain + x[0] ** 8 + (x[3] - 1) ** 2


def cragg_levy() -> Problem:
    """Cragg and Levy's function, n = 4. Powers up to the eighth make its minimum very flat."""
    return _problem("cragg_levy", _cragg_levy, [1, 2, 2, 2], [0, 1, 1, 1])


def _biggs_exp6(x: Array) -> Array:
    t = jnp.arange(1, 14, dtype=x.dtype) / 10
    data = jnp.exp(-t) - 5 * jnp.exp(-10 * t) + 3 * jnp.exp(-4 * t)
    fit = x[2] * jnp.exp(-t * x[0]) - x[3] * jnp.exp(-t * x[1]) + x[5] * jnp.exp(-t * x[4])
    return jnp.sum((fit - data) ** 2)


def biggs_exp6() -> Problem:
    """Biggs's fit of three exponentials to 13 points, n = 6.

    The start gives two of the exponentials the same parameters. A method that keeps that symmetry
    ends at a stationary point with f = 5.656e-3.
    """
    return _problem("biggs_exp6", _biggs_exp6, [1, 2, 1, 1, 1, 1], [1, 10, 1, 5, 4, 3])


def _box_3d(x: Array) -> Array:
    t = jnp.arange(1, 11, dtype=x.dtype) / 10
    data = jnp.exp(-t) - jnp.exp(-10 * t)
    return jnp.sum((jnp.exp(-t * x[0]) - jnp.exp(-t * x[1]) - x[2] * data) ** 2)


def box_3d() -> Problem:
    """Box's fit of two exponentials, n = 3. It is also 0 at (10, 1, −1) and at every (c, c, 0)."""
    return _problem("box_3d", _box_3d, [0, 10, 20], [1, 10, 1])
