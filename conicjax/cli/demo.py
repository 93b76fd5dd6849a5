"""`conicjax demo`: a badly scaled fit to real data, and its bootstrap as one batch.

The data and certified values are Misra1a, from the Statistical Reference Datasets of the US
National Institute of Standards and Technology (NIST).
"""

import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import conicjax as cj
from conicjax.cli.errors import Exit
from conicjax.cli.output.summary import show_statuses
from conicjax.cli.terminal import say, show_table

X = np.array(
    [77.6, 114.9, 141.1, 190.8, 239.9, 289.0, 332.8, 378.4, 434.8, 477.3, 536.8, 593.1, 689.1, 760]
)
Y = np.array(
    [
        10.07,
        14.73,
        17.94,
        23.93,
        29.61,
        35.18,
        40.02,
        44.82,
        50.76,
        55.05,
        61.01,
        66.4,
        75.47,
        81.78,
    ]
)
FAR_START = np.array([500.0, 1e-4])
CERTIFIED = np.array([238.94212918, 0.00055015643181])
CERTIFIED_ERRORS = np.array([2.7070075241, 7.2668688436e-6])
CERTIFIED_DIGITS = 11
RESAMPLES = 4096


def model(b: Array) -> Array:
    return -b[0] * jnp.expm1(-b[1] * X)


@cj.sum_of_squares
def squares(b: Array, y: Array) -> Array:
    return y - model(b)


def resample(b: Array) -> np.ndarray:
    """The fitted curve plus residuals drawn with replacement, one data set in each row."""
    fitted = np.asarray(model(b))
    # Residuals are smaller than the errors by the two degrees of freedom that the fit has used.
    residuals = (Y - fitted - np.mean(Y - fitted)) * np.sqrt(Y.size / (Y.size - 2))
    return fitted + np.random.default_rng(0).choice(residuals, (RESAMPLES, Y.size))


def _decimal(value: float, digits: int) -> str:
    return np.format_float_positional(value, digits, unique=False, fractional=False)


def _timed(solve: Callable[[], cj.Result]) -> tuple[cj.Result, float]:
    start = time.perf_counter()
    return jax.block_until_ready(solve()), time.perf_counter() - start


def _show_fit(fit: cj.Result) -> None:
    b = np.asarray(fit.x)
    error = np.maximum(np.abs(b / CERTIFIED - 1), 10.0**-CERTIFIED_DIGITS)
    rows = [
        [
            f"b{i + 1}",
            np.format_float_positional(FAR_START[i], trim="-"),
            _decimal(b[i], CERTIFIED_DIGITS),
            _decimal(CERTIFIED[i], CERTIFIED_DIGITS),
            f"{np.floor(-np.log10(error[i])):.0f}",
        ]
        for i in range(2)
    ]
    show_table(["", "start", "fit", "certified", "digits agreeing"], rows)
    status = cj.Status(int(fit.status))
    say(f"\n{status.name} after {fit.num_steps} steps and {fit.num_evals} evaluations.")


def _show_errors(errors: Array, refits: cj.Result) -> None:
    solved = np.asarray(refits.x)[np.asarray(refits.success)]
    if len(solved) > 1:
        low, high = np.percentile(solved, [2.5, 97.5], axis=0)
        columns = {
            "standard error": (np.asarray(errors), 7),
            "certified": (CERTIFIED_ERRORS, 7),
            "bootstrap": (np.std(solved, axis=0, ddof=1), 3),
            "its 95% from": (low, 5),
            "to": (high, 5),
        }
        rows = [
            [f"b{i + 1}", *(_decimal(values[i], digits) for values, digits in columns.values())]
            for i in range(2)
        ]
        show_table(["", *columns], rows)
        say()
    show_statuses(np.asarray(refits.status))


def run_demo() -> Exit:
    jax.config.update("jax_enable_x64", True)
    say("Fitting y = b1 (1 - exp(-b2 x)) by least squares, in float64, with no rescaling.")
    say("Data and certified values: Misra1a, NIST Statistical Reference Datasets.\n")
    fit = cj.minimize(squares, FAR_START, (Y,))
    _show_fit(fit)

    say(f"\nRefitting {RESAMPLES:,} residual-bootstrap resamples as one batch.\n")
    resamples = resample(fit.x)

    def refit() -> cj.Result:
        return cj.minimize_batch(squares, fit.x, (resamples,), in_axes=(None, 0))

    # Only the first call compiles.
    _, first = _timed(refit)
    refits, run = _timed(refit)
    _show_errors(cj.covariance(squares, fit, (Y,)).standard_error, refits)
    say(
        f"\nCompile: {max(first - run, 0):.2f} s. Run: {run:.3f} s for all {RESAMPLES:,} fits, "
        f"on {jax.devices()[0].device_kind}."
    )
    return Exit.SOLVED if fit.success and refits.success.all() else Exit.SOME_FAILED
