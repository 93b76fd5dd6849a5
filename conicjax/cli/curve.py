"""The data and the curve that a config names for the plot of a fit."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from conicjax.cli.config.keywords import Keywords, list_to_array
from conicjax.cli.config.schema import Config
from conicjax.cli.errors import ConfigError
from conicjax.cli.user_code import UserCode
from conicjax.core.passive import restored


class FitCurve(NamedTuple):
    model: Callable[..., Any]  # of x and t
    t: np.ndarray
    y: np.ndarray


def load_curve(config: Config, code: UserCode, x0: Any) -> FitCurve | None:
    data, curve = config.output.data, config.output.curve
    if data is None or curve is None:
        return None
    if config.grid:
        raise ConfigError("output.curve", "Each cell of a grid is another fit, so none is drawn.")
    found = code.find("output.data", data)
    with code.blamed("output.data"):
        pair = [np.asarray(part, float) for part in (found() if callable(found) else found)]
    if len(pair) != 2 or pair[0].ndim != 1 or pair[0].shape != pair[1].shape:
        raise ConfigError("output.data", "Expected a pair (t, y) of vectors of one length.")
    function = code.find_function("output.curve", curve)
    known = Keywords(function, curve, skip=2).known
    fixed = {name: list_to_array(v) for name, v in config.parameters.items() if name in known}
    model = functools.partial(function, **fixed)
    with code.blamed("output.curve"):
        shape = jnp.shape(model(restored(jax.tree.map(jnp.asarray, x0)), jnp.asarray(pair[0])))
    if shape != pair[0].shape:
        raise ConfigError("output.curve", f"Expected a value for each t, got shape {shape}.")
    return FitCurve(model, *pair)
