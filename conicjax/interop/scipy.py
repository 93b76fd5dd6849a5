"""The methods as custom minimisers for `scipy.optimize.minimize`."""

import functools
import inspect
import warnings
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from conicjax.core.checks import check_number, unknown
from conicjax.core.method import Method, refuse_matrix
from conicjax.core.status import Status
from conicjax.engine.options import Options, read_options
from conicjax.interop.scipy_loop import HostSolve
from conicjax.methods import resolve

_OPTIONS = ["gtol", "tol", "xtol", "ftol", "maxiter", "maxfun", "disp"]
_FLOAT64 = np.dtype(np.float64)


def scipy_method(method: str | Method = "auto") -> Callable[..., Any]:
    """A `method=` for `scipy.optimize.minimize`, on plain NumPy objectives, in float64.

    With no `jac`, gradients come from Stewart's differences. It takes `args`, `bounds`,
    `callback`, `tol` (as `gtol`) and the options `gtol`, `xtol`, `ftol`, `maxiter`, `maxfun` and
    `disp`. It refuses constraints, and warns of anything else that it does not use.

    Args:
        method: a name in `METHODS`, or what one of its factories returns.

    >>> import conicjax as cj
    >>> from scipy.optimize import minimize, rosen, rosen_der
    >>> result = minimize(rosen, [-1.2, 1.0], jac=rosen_der, method=cj.scipy_method())
    >>> result.success, result.x.round(4).tolist()
    (True, [1.0, 1.0])
    """
    return functools.partial(_minimize, refuse_matrix(resolve(method), "scipy_method"))


class _CountedObjective:
    """The user's functions, with their answers checked and their calls counted."""

    def __init__(self, fun: Callable[..., Any], jac: Any, args: tuple[Any, ...]) -> None:
        self._fun, self._jac, self._args = fun, jac, args
        self.counts = {"nfev": 0, "njev": 0}
        self.value_dtype = _FLOAT64
        self._last: tuple[np.ndarray, tuple[float, np.ndarray]] | None = None

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        # With jac=True SciPy itself remembers the last point, which would make nfev too large.
        if self._last is None or not np.array_equal(x, self._last[0]):
            self._last = x, self._evaluate(x)
        return self._last[1]

    def _evaluate(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        value = self._value(x)
        if self._jac is None:
            return value, np.zeros_like(x)
        # Outside the domain of fun, its gradient is of no use and may well raise.
        inside = np.isfinite(value) and np.isfinite(x).all()
        return value, self._gradient(x) if inside else np.full_like(x, np.nan)

    def _value(self, x: np.ndarray) -> float:
        self.counts["nfev"] += 1
        returned = self._fun(x.copy(), *self._args)
        if isinstance(returned, tuple) and len(returned) == 2:
            raise ValueError("fun returned a pair. If that is (value, gradient), pass jac=True.")
        value = np.asarray(returned)
        floating = jnp.issubdtype(value.dtype, jnp.floating)
        if value.size != 1 or not (floating or value.dtype.kind in "iu"):
            raise ValueError(f"fun must return a real scalar, got {returned!r}.")
        if floating and value.dtype.itemsize < 8:
            self.value_dtype = value.dtype
        return float(value.item())

    def _gradient(self, x: np.ndarray) -> np.ndarray:
        self.counts["njev"] += 1
        grad = np.asarray(self._jac(x.copy(), *self._args))
        if grad.size != x.size or np.iscomplexobj(grad):
            raise ValueError(
                f"jac must return {x.size} real numbers, got {grad.dtype} of shape {grad.shape}."
            )
        return grad.astype(np.float64).ravel()


def _read_options(given: dict[str, Any], has_jac: bool) -> Options:
    from scipy.optimize import OptimizeWarning

    given = {name: value for name, value in given.items() if value is not None}
    for name, value in given.items():
        if name in ("hess", "hessp"):
            warnings.warn(f"conicjax does not use {name}.", RuntimeWarning, stacklevel=4)
        elif name not in _OPTIONS:  # a warning, as in SciPy, whose own drivers add options
            warnings.warn(unknown("option", name, _OPTIONS), OptimizeWarning, stacklevel=4)
        elif name != "disp":
            least = 1 if name == "maxfun" else 0
            check_number(name, value, functools.partial(np.less_equal, least), f"at least {least}")
    # Plain floats, so that an int in one call and a float in the next compile once.
    numbers = {name: float(given[name]) for name in _OPTIONS if name in given}
    limits = {name: np.floor(numbers[name]) for name in ("maxiter", "maxfun") if name in numbers}
    return read_options(
        gtol=numbers.get("gtol", numbers.get("tol")),
        xtol=numbers.get("xtol"),
        ftol=numbers.get("ftol"),
        max_steps=limits.get("maxiter"),
        max_evals=limits.get("maxfun"),
        grad=True if has_jac else "differences",
    )


def _read_callback(callback: Any) -> Callable[[Any], Any]:
    """Either of SciPy's forms as a function of the intermediate result."""
    if not callable(callback):
        raise TypeError(f"callback must be a function, got {callback!r}.")
    try:
        names = set(inspect.signature(callback).parameters)
    except ValueError:  # some built-in functions have no signature
        names = set()
    if names == {"intermediate_result"}:
        return lambda result: callback(intermediate_result=result)
    return lambda result: callback(result.x)


def _read_start(x0: Any) -> np.ndarray:
    if np.iscomplexobj(x0) or np.ndim(x0) > 1:
        raise ValueError("x0 must be a real vector. conicjax.minimize takes other variables.")
    return np.array(x0, np.float64, ndmin=1)


def _minimize(
    method: Method,
    fun: Callable[..., Any],
    x0: Any,
    /,
    args: tuple[Any, ...] = (),
    *,
    jac: Callable[..., Any] | None = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Any = None,
    **given: Any,
) -> Any:
    from conicjax.interop import scipy_types

    if constraints is not None and not (isinstance(constraints, tuple | list) and not constraints):
        raise ValueError(
            "conicjax takes bounds, but no other constraints. Use SciPy's 'SLSQP' or "
            "'trust-constr', or add a penalty to fun."
        )
    x0 = _read_start(x0)
    options = _read_options(given, has_jac=jac is not None)
    options = options.replace(bounds=scipy_types.read_scipy_bounds(bounds, x0.size))
    observer = None if callback is None else _read_callback(callback)

    objective, solve = _CountedObjective(fun, jac, args), HostSolve(method, options, x0, _FLOAT64)
    first = objective(solve.snapshot.asked)
    if objective.value_dtype != _FLOAT64:  # noise and differences must follow its precision
        solve = HostSolve(method, options, x0, objective.value_dtype)
    solve.tell(*first)

    snapshot = solve.snapshot
    while snapshot.status == Status.RUNNING:
        solve.tell(*objective(snapshot.asked))
        stepped, snapshot = solve.snapshot.num_steps > snapshot.num_steps, solve.snapshot
        if stepped and observer is not None:
            try:
                observer(scipy_types.intermediate_result(snapshot, **objective.counts))
            except StopIteration:
                snapshot = snapshot._replace(status=Status.STOPPED)

    hess_inv = scipy_types.hess_inv(solve.learned(), x0.size, options.bounds is not None)
    result = scipy_types.final_result(snapshot, hess_inv=hess_inv, **objective.counts)
    if given.get("disp"):
        cost = f"{result.nit} steps, {result.nfev} evaluations"
        print(f"{result.message}\n  value {result.fun:.9g} after {cost}")
    return result
