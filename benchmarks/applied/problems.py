"""The applied problems, and their split into a half to tune on and a half to judge by."""

import csv
import inspect
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np
from jax import Array

from benchmarks.applied import dynamics, energies, learning, regressions
from benchmarks.cutest.problems import Problem

REFERENCES = Path(__file__).with_name("reference.csv")
HALVES = ("tuning", "held-out")

# Pairs of like kind and size. Their first members go to the two halves in turn. The order was fixed
# before anything was measured, so add new pairs at the end.
PAIRS = [
    (regressions.logistic_cancer, regressions.softmax_wine),
    (regressions.ridge_diabetes, regressions.softmax_iris),
    (regressions.poisson_diabetes, regressions.huber_diabetes),
    (regressions.weibull_survival, regressions.negative_binomial),
    (regressions.softmax_digits, regressions.item_response),
    (learning.mixture_iris, learning.mixture_wine),
    (learning.gp_series, learning.gp_diabetes),
    (learning.stress_cancer, learning.factorisation_digits),
    (learning.network_iris, learning.network_friedman),
    (learning.network_digits, learning.autoencoder_digits),
    (dynamics.lotka_volterra, dynamics.fitzhugh_nagumo),
    (dynamics.pendulum_control, dynamics.car_control),
    (energies.lennard_jones, energies.thomson),
    (energies.spring_mesh, energies.hyperelastic_beam),
]


class Applied(Problem):
    @property
    def objective(self) -> Callable[[Array], Array]:
        """The plain JAX function, neither jitted nor differentiated."""
        return inspect.unwrap(self.value_and_grad)


def load(half: str | None = None) -> list[Applied]:
    """One of `HALVES`, or both. Evaluate the problems with `jax_enable_x64` on."""
    if half is not None and half not in HALVES:
        raise ValueError(f"half must be None or one of {HALVES}, got {half!r}.")
    with open(REFERENCES) as lines:
        f_refs = {row["problem"]: float(row["f_ref"]) for row in csv.DictReader(lines)}
    problems = []
    for side in range(2) if half is None else [HALVES.index(half)]:
        for index, pair in enumerate(PAIRS):
            build = pair[(index + side) % 2]
            name, (objective, x0) = build.__name__, build()
            function = jax.jit(jax.value_and_grad(objective))
            # A new problem must load before its reference can be computed.
            problems.append(Applied(name, x0, f_refs.get(name, np.nan), function))
    return problems
