"""The options of a solve, checked once where the user gives them."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from conicjax.core.checks import check_choice, check_flag, check_number, unknown
from conicjax.jaxtools.module import Module, static
from conicjax.jaxtools.tracing import is_traced

DEFAULT_MAX_STEPS = 10_000
NO_LIMIT = np.iinfo(np.int32).max


class Options(Module):
    """The numeric options are leaves, so they can be traced and batched."""

    gtol: Any = None
    xtol: Any = None
    ftol: Any = None
    max_steps: Any = None
    max_evals: Any = None
    bounds: Any = None  # as `inputs.bounds.read_bounds` gives them, once x0 is known
    constraints: Any = static(default=())  # until they are traced, which leaves their limits
    certify: bool = static(default=True)
    has_aux: bool = static(default=False)
    grad: Any = static(default="reverse")
    differentiate: str = static(default="implicit")
    history: bool = static(default=False)
    callback: Callable[..., Any] | None = static(default=None)
    progress: bool = static(default=False)
    loop: str = static(default="auto")
    step_bound: int | None = static(default=None)  # the static limit, where one is needed
    limits: Any = None  # as `inputs.constraints.read_limits` gives them
    # These come from SciPy's options alone.
    norm: float | None = static(default=None)  # the order of the norm in gtol's test, if not ∞
    floors: bool = static(default=False)  # xtol and ftol turn absolute near 0
    interval: Any = None  # of differences: (a, r) for hᵢ = aᵢ + rᵢ|xᵢ|


_INTERNAL = ("step_bound", "limits", "norm", "floors", "interval")
NAMES = [f.name for f in dataclasses.fields(Options) if f.name not in _INTERNAL]  # type: ignore[arg-type]

_BY_AUTODIFF = "None is needed: derivatives come from autodiff."
# What becomes of the options of SciPy's minimize, least_squares, curve_fit and root.
_ELSEWHERE = {
    "jac": f"{_BY_AUTODIFF} Give a gradient of your own as grad=, or a Jacobian by a custom_jvp.",
    "hess": f"{_BY_AUTODIFF} method='newton' uses the Hessian.",
    "hessp": f"{_BY_AUTODIFF} method='newton' uses products with the Hessian.",
    "f_scale": "Here it is loss_scale=, of least_squares or sum_of_squares.",
    "x_scale": "None is needed: the variables are scaled by the Jacobian, or by learned curvature.",
    "jac_sparsity": "Here it is sparsity=, of least_squares, root, sum_of_squares or equations.",
    "tr_solver": "None is needed: the size and sparsity= choose the linear solver.",
    "diff_step": f"{_BY_AUTODIFF} grad='differences' chooses its own steps.",
    "sigma": "Divide the residuals by their errors, and give covariance absolute=True.",
    "kwargs": "Bind them with functools.partial, or pass them through args.",
    "tol": "Here it is gtol=, xtol= or ftol=. With none of them, a rule free of units applies.",
    "options": "Give them as keywords, such as max_steps= and gtol=.",
    "preconditioner": "It belongs to the method: method=cj.newton(preconditioner=...).",
    "maxiter": "Here it is max_steps=.",
    **dict.fromkeys(["max_nfev", "maxfev", "maxfun"], "Here it is max_evals=."),
    **dict.fromkeys(["verbose", "disp"], "Here it is progress=True."),
    **dict.fromkeys(
        ["loss", "loss_scale", "sparsity"], "It belongs to least_squares and sum_of_squares."
    ),
}

SPREAD = "with a mesh, or with arrays on several devices"
TRANSFORMED = "under jit, vmap, grad or another transform, nor with jit disabled"


def refuse_host_loop(options: Options, obstacle: str) -> None:
    if options.loop == "host":
        raise ValueError(f"loop='host' does not work {obstacle}. Use loop='auto'.")


def _read_limit(name: str, limit: Any, least: int) -> Any:
    if limit is None or is_traced(limit):
        return limit
    limit = float(limit) if type(limit) is int and limit > NO_LIMIT else limit
    wanted = f"a whole number, at least {least}"
    check_number(name, limit, lambda v: (v >= least) & (v == np.floor(v)), wanted)
    return np.minimum(np.asarray(limit, float), NO_LIMIT).astype(np.int32)


def _step_bound(options: Options) -> int | None:
    if not options.history and options.differentiate != "unrolled":
        return None
    limits = [options.max_steps, options.max_evals]
    known = [int(np.max(limit)) for limit in limits if limit is not None and not is_traced(limit)]
    if not known or min(known) == NO_LIMIT:
        cause = "history=True" if options.history else "differentiate='unrolled'"
        raise ValueError(
            f"{cause} needs a static limit: give max_steps or max_evals as a plain integer."
        )
    return min(known)


def read_options(**given: Any) -> Options:
    for name in given:
        if name in _ELSEWHERE:
            raise TypeError(f"Unknown option {name!r}. {_ELSEWHERE[name]}")
        if name not in NAMES:
            raise TypeError(unknown("option", name, NAMES))
    options = Options(**given)
    for name in ("gtol", "xtol", "ftol"):
        if (tolerance := getattr(options, name)) is not None:
            check_number(name, tolerance, lambda v: v >= 0, "zero or positive")
    if options.callback is not None and not callable(options.callback):
        raise TypeError(f"callback must be a function of one Result, got {options.callback!r}.")
    grad = options.grad
    if not (grad is True or callable(grad)):
        grad = check_choice("grad", grad, ["reverse", "forward", "differences"])
    no_limit = options.max_steps is None and options.max_evals is None
    options = options.replace(
        max_steps=_read_limit("max_steps", DEFAULT_MAX_STEPS if no_limit else options.max_steps, 0),
        max_evals=_read_limit("max_evals", options.max_evals, 1),
        grad=grad,
        differentiate=check_choice(
            "differentiate", options.differentiate, ["implicit", "unrolled"]
        ),
        loop=check_choice("loop", options.loop, ["auto", "kernel", "fused", "host"]),
        certify=check_flag("certify", options.certify),
        has_aux=check_flag("has_aux", options.has_aux),
        history=check_flag("history", options.history),
        progress=check_flag("progress", options.progress),
    )
    return options.replace(step_bound=_step_bound(options))
