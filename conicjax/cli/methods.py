"""From a config's method entries to methods."""

import itertools
from typing import Any

import conicjax as cj
from conicjax.cli.config.keywords import Keywords, list_to_array, plain, refuse_overlap
from conicjax.cli.config.schema import Config, MethodEntry
from conicjax.cli.config.values import match
from conicjax.cli.errors import ConfigError
from conicjax.cli.user_code import UserCode
from conicjax.core.checks import unknown
from conicjax.core.method import Method
from conicjax.methods import METHODS


def method_key(config: Config, index: int) -> str:
    return "method" if len(config.method) == 1 else f"method[{index}]"


def _model(given: Any) -> Any:
    """The `model` of an extended method: "exponential", "power", or the power as a number."""
    if type(given) in (int, float):
        return cj.power_model(given)
    if (name := match(str(given), ["power", "exponential"])) is None:
        raise ValueError(unknown("model", given, ["power", "exponential"]))
    return getattr(cj, f"{name}_model")()


def _build(name: str, arguments: dict[str, Any]) -> Method:
    return METHODS[name](
        **{k: _model(v) if k == "model" else plain(list_to_array(v)) for k, v in arguments.items()}
    )


def _spell(key: str, entry: MethodEntry, grid: dict[str, Any]) -> tuple[MethodEntry, dict]:
    if (name := match(entry.name, METHODS)) is None:
        raise ConfigError(key, unknown("method", entry.name, METHODS))
    keywords = Keywords(METHODS[name], name)
    arguments, grid = keywords.read(key, entry.arguments), keywords.spell("method_grid", grid)
    refuse_overlap("method_grid", arguments, grid)
    shown = ", ".join(f"{k}={str(v).lower()}" for k, v in arguments.items())
    label = entry.label or (f"{name}({shown})" if shown else name)
    return entry.model_copy(update={"name": name, "label": label, "arguments": arguments}), grid


def load_methods(config: Config, code: UserCode) -> tuple[Config, list[Method]]:
    """The config with its names spelled out, and each method at each cell of `method_grid`."""
    entries: list[MethodEntry] = []
    methods = []
    axes = [axis.tolist() for axis in config.axes("method_grid").values()]
    for index, given in enumerate(config.method):
        key = method_key(config, index)
        entry, grid = _spell(key, given, config.method_grid)
        if any(entry.label == other.label for other in entries):
            raise ConfigError(key, f"{entry.label!r} is given twice. Give one of them a label.")
        entries.append(entry)
        with code.blamed(f"{key} with method_grid" if grid else key):
            for cell in itertools.product(*axes):
                varied = dict(zip(grid, cell, strict=True))
                methods.append(_build(entry.name, entry.arguments | varied))
    return config.model_copy(update={"method": entries, "method_grid": grid}), methods
