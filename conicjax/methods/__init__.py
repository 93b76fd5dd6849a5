"""The methods, and the registry of their factories."""

from collections.abc import Callable
from typing import Any

from conicjax.core.checks import check_choice
from conicjax.core.method import Method
from conicjax.methods import (
    auto,
    broyden,
    conic,
    conjugate,
    dogleg,
    extended_directions,
    extended_vm,
    huang,
    lbfgs,
    projection_free,
    second_order,
)

_FACTORIES: list[Callable[..., Method]] = [
    auto.auto,
    lbfgs.lbfgs,
    second_order.levenberg_marquardt,
    second_order.newton,
    conic.conic_cg,
    conic.gourgeon_nocedal,
    conic.conic_bfgs,
    conic.vson,
    conjugate.cg,
    conjugate.vscg,
    broyden.bfgs,
    broyden.dfp,
    broyden.broyden,
    broyden.ssbroyden,
    huang.huang,
    projection_free.projection_free,
    projection_free.davidon,
    dogleg.projection_free_dogleg,
    extended_vm.extended_vm,
    extended_vm.extended_projection_free,
    extended_directions.extended_directions,
]

METHODS = {factory.__name__: factory for factory in _FACTORIES}


def resolve(method: Any) -> Method:
    """The method that a user named or built."""
    if isinstance(method, Method):
        return method
    if isinstance(method, str):
        return METHODS[check_choice("method", method, METHODS)]()
    hint = " Call the factory first, as in cj.lbfgs()." if callable(method) else ""
    raise TypeError(f"method must be a name or what a factory returns, got {method!r}.{hint}")
