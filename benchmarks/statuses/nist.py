"""NIST's reference problems in nonlinear regression."""

import itertools
import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax import Array
from jax.numpy import exp, pi


def _rational(b: Array, x: Array) -> Array:
    top = len(b) // 2 + 1
    return jnp.polyval(b[:top][::-1], x) / (1 + x * jnp.polyval(b[top:][::-1], x))


def _cycles(b: Array, x: Array) -> Array:
    terms = [(12, b[1], b[2]), b[3:6], b[6:]]
    return b[0] + sum(
        c * jnp.cos(2 * pi * x / period) + s * jnp.sin(2 * pi * x / period)
        for period, c, s in terms
    )


def _peaks(b: Array, x: Array) -> Array:
    peaks = (height * exp(-((x - at) ** 2) / width**2) for height, at, width in (b[2:5], b[5:]))
    return b[0] * exp(-b[1] * x) + sum(peaks)


# By the name of the file, with or without its last digit.
MODELS: dict[str, Callable[..., Array]] = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "Chwirut": lambda b, x: exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _cycles,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-(((x - b[2]) / b[1]) ** 2) / 2),
    "Gauss": _peaks,
    "Hahn1": _rational,
    "Kirby2": _rational,
    "Lanczos": lambda b, x: sum(b[i] * exp(-b[i + 1] * x) for i in (0, 2, 4)),
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1a": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, time, heat: b[0] - b[1] * time * exp(-b[2] * heat),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - jnp.arctan(b[2] / (x - b[3])) / pi,
    "Thurber": _rational,
}


def residuals(b: Array, data: Array, name: str) -> Array:
    model = MODELS.get(name) or MODELS[name[:-1]]
    return model(b, *data[1:]) - data[0]


def squares(b: Array, data: Array, name: str) -> Array:
    return jnp.sum(residuals(b, data, name) ** 2)


jitted_residuals = jax.jit(residuals, static_argnums=2)
jitted_jacobian = jax.jit(jax.jacfwd(residuals), static_argnums=2)


class Fit(NamedTuple):
    name: str
    starts: np.ndarray
    certified: np.ndarray
    errors: np.ndarray  # the certified standard deviations
    data: np.ndarray  # the response, then each predictor

    def digits(self, b: np.ndarray) -> float:
        """The correct digits of the worst parameter. Lanczos's terms may be in any order."""
        forms = [b]
        if self.name.startswith("Lanczos"):
            forms = [np.ravel(terms) for terms in itertools.permutations(b.reshape(3, 2))]
        error = min(np.max(np.abs(form / self.certified - 1)) for form in forms)
        return float(-np.log10(max(error, 1e-16)))

    def is_minimiser(self, b: np.ndarray, eps: float) -> bool:
        """No parameter has ceased to matter, and a careful solver gains at most 1% or rounding."""
        b, args = b.astype(float), (self.data, self.name)
        size = np.linalg.norm(jitted_residuals(b, *args))
        effects = np.linalg.norm(jitted_jacobian(b, *args) * b, axis=0)
        if not np.all(effects > 1e-6 * size):
            return False
        tight = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15, "x_scale": "jac", "max_nfev": 5000}
        with np.errstate(all="ignore"):
            polished = scipy.optimize.least_squares(
                jitted_residuals, b, jitted_jacobian, args=args, **tight
            )
        rounding = eps * np.sum(effects)
        return bool(2 * polished.cost >= 0.99 * max(size - rounding, 0) ** 2)


def read(file: Path) -> Fit:
    text = file.read_text()
    table = np.loadtxt(re.findall(r"^ +b\d+ = (.*)$", text, re.MULTILINE))
    data = np.loadtxt(text.rpartition("Data:")[2].splitlines()[1:]).T
    if file.stem == "Nelson":  # its model is of the logarithm
        data[0] = np.log(data[0])
    return Fit(file.stem, table.T[:2], table.T[2], table.T[3], data)
