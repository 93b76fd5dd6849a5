"""The lowest loss that each method reaches on a physics-informed network in 1,500 evaluations.

Run `python -m benchmarks.pinn`. A 1-16-16-1 tanh network N solves u″ = −9π² sin 3πt on [0, 1], with
u(t) = t(1 − t)N(t) and the mean squared residual at 64 points as its loss.
"""

import argparse
import contextlib
from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import conicjax as cj

LAYERS = list(pairwise((1, 16, 16, 1)))
BUDGET = 1500
METHODS = ("ssbroyden", "auto", "bfgs")
PEERS = {"BFGS": {"gtol": 0.0}, "L-BFGS-B": {"gtol": 0.0, "ftol": 0.0}}


def start(seed: int) -> np.ndarray:
    """Glorot's normal weights and zero biases, layer by layer, in one vector."""
    rng, parts = np.random.default_rng(seed), []
    for inputs, outputs in LAYERS:
        spread = np.sqrt(2 / (inputs + outputs))
        parts += [rng.normal(0, spread, inputs * outputs), np.zeros(outputs)]
    return np.concatenate(parts)


def solution(t: jax.Array, x: jax.Array) -> jax.Array:
    h = t[None]
    for layer, (inputs, outputs) in enumerate(LAYERS):
        weights, bias, x = jnp.split(x, [inputs * outputs, (inputs + 1) * outputs])
        h = (jnp.tanh(h) if layer else h) @ weights.reshape(inputs, outputs) + bias
    return t * (1 - t) * h[0]


def loss(x: jax.Array) -> jax.Array:
    t = jnp.linspace(0, 1, 64)
    second = jax.vmap(jax.jacfwd(jax.jacfwd(solution)), (0, None))(t, x)
    return jnp.mean((second + 9 * np.pi**2 * jnp.sin(3 * np.pi * t)) ** 2)


evaluate = jax.jit(jax.value_and_grad(loss))


def ours(method: str, x0: np.ndarray) -> float:
    return float(cj.minimize(loss, x0, method=method, gtol=0.0, max_evals=BUDGET).value)


class BudgetSpent(Exception):
    """SciPy's BFGS has no limit on evaluations."""


def peer(method: str, x0: np.ndarray) -> float:
    values: list[float] = []

    def fun(x: np.ndarray) -> tuple[float, np.ndarray]:
        if len(values) == BUDGET:
            raise BudgetSpent
        value, gradient = evaluate(x)
        values.append(float(value))
        return values[-1], np.array(gradient)

    with contextlib.suppress(BudgetSpent):
        scipy.optimize.minimize(fun, x0, jac=True, method=method, options=PEERS[method])
    return float(np.nanmin(values))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    seeds = parser.parse_args().seeds
    jax.config.update("jax_enable_x64", True)

    losses = {name: [ours(name, start(seed)) for seed in seeds] for name in METHODS}
    losses |= {f"SciPy {name}": [peer(name, start(seed)) for seed in seeds] for name in PEERS}
    reference = np.median(losses["SciPy BFGS"])
    print(f"| Method | {' | '.join(f'Seed {s}' for s in seeds)} | Median | SciPy BFGS over it |")
    print("|---" * (len(seeds) + 3) + "|")
    for name, row in losses.items():
        cells = " | ".join(f"{value:.1e}" for value in [*row, np.median(row)])
        print(f"| {name} | {cells} | {reference / np.median(row):.3g} |")


if __name__ == "__main__":
    main()
