"""Differential equations: fitting their parameters, and steering them."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.integrate import odeint

from benchmarks.applied.model import Model, flat

Field = Callable[[Any, Any], Sequence[Any]]  # the rates of a state, given parameters or controls


def _path(field: Field, state: Array, inputs: Array, dt: float) -> Array:
    """The state after each Runge-Kutta step, with one row of inputs for each."""

    def step(y: Array, u: Array) -> tuple[Array, Array]:
        k1 = jnp.stack(field(y, u))
        k2 = jnp.stack(field(y + dt / 2 * k1, u))
        k3 = jnp.stack(field(y + dt / 2 * k2, u))
        k4 = jnp.stack(field(y + dt * k3, u))
        y = y + dt / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
        return y, y

    return jax.lax.scan(step, state, inputs)[1]


def _fit(field: Field, truth: list[float], guess: list[float], end: float, noise: float) -> Model:
    """Logarithms of the rates, and the first of two states, from 25 simulated observations."""
    times = np.linspace(0, end, 26)
    data = odeint(lambda y, _: field(y, truth[:-2]), truth[-2:], times, rtol=1e-12, atol=1e-12)
    # Rounding keeps the data the same under every version of SciPy.
    data = np.round(data + np.random.default_rng(0).normal(0, noise, data.shape), 3)

    def loss(log_rates: Array, state: Array) -> Array:
        path = _path(field, state, jnp.tile(jnp.exp(log_rates), (100, 1)), end / 100)
        return jnp.mean((jnp.vstack([state, path[3::4]]) - data) ** 2)

    return flat(loss, np.log(guess), data[0])


def lotka_volterra() -> Model:
    def field(y: Any, p: Any) -> Sequence[Any]:
        return y[0] * (p[0] - p[1] * y[1]), y[1] * (p[3] * y[0] - p[2])

    return _fit(field, [0.55, 0.028, 0.8, 0.024, 33, 6], [0.5, 0.02, 1, 0.02], end=20, noise=2)


def fitzhugh_nagumo() -> Model:
    def field(y: Any, p: Any) -> Sequence[Any]:
        return p[2] * (y[0] - y[0] ** 3 / 3 + y[1]), (p[0] - y[0] - p[1] * y[1]) / p[2]

    return _fit(field, [0.2, 0.2, 3, -1, 1], [0.5, 0.5, 2], end=15, noise=0.1)


def pendulum_control() -> Model:
    """Swing a damped pendulum up in six seconds, with little torque."""

    def field(y: Array, torque: Array) -> Sequence[Array]:
        return y[1], torque - 9.81 * jnp.sin(y[0]) - 0.1 * y[1]

    def loss(torques: Array) -> Array:
        angle, speed = _path(field, jnp.zeros(2), torques, 0.02)[-1]
        return 0.01 * jnp.sum(torques**2) + 100 * (angle - np.pi) ** 2 + 10 * speed**2

    return flat(loss, np.zeros(300))


def car_control() -> Model:
    """Accelerate and steer round an obstacle, to rest at a goal."""

    def field(y: Array, u: Array) -> Sequence[Array]:
        return y[3] * jnp.cos(y[2]), y[3] * jnp.sin(y[2]), y[3] * u[1], u[0]

    def loss(controls: Array) -> Array:
        path = _path(field, jnp.zeros(4), controls, 0.05)
        obstacle = jnp.exp(-jnp.sum((path[:, :2] - np.array([4, 1.5])) ** 2, axis=1))
        miss = jnp.sum((path[-1] - np.array([8, 4, np.pi / 2, 0])) ** 2)
        return 0.05 * (jnp.sum(controls**2) + 10 * jnp.sum(obstacle)) + 50 * miss

    return flat(loss, np.zeros((200, 2)))
