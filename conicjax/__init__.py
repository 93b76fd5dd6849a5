"""Conic-model and quasi-Newton minimisers for JAX."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.3.0"

if TYPE_CHECKING:
    from conicjax import plot as plot
    from conicjax import problems as problems
    from conicjax._api import *  # noqa: F403
else:
    # Names load on first use, so that `conicjax --help` does not wait for JAX.
    def __getattr__(name: str) -> Any:
        if name in ("plot", "problems"):
            return import_module(f"conicjax.{name}")
        if name == "__all__" or not name.startswith("_"):
            api = import_module("conicjax._api")
            if name == "__all__" or name in api.__all__:
                return getattr(api, name)
        raise AttributeError(f"module 'conicjax' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*import_module("conicjax._api").__all__, "plot", "problems"]
