"""Test problems with known answers. Every factory works with no arguments."""

from collections.abc import Callable

from conicjax.problems.classic import (
    beale,
    biggs_exp6,
    box_3d,
    chained_rosenbrock,
    cragg_levy,
    helical_valley,
    powell_singular,
    rosenbrock,
    wood,
)
from conicjax.problems.extended import random_extended_conic
from conicjax.problems.problem import Problem
from conicjax.problems.random import random_conic, random_quadratic

PROBLEMS: dict[str, Callable[..., Problem]] = {
    "rosenbrock": rosenbrock,
    "chained_rosenbrock": chained_rosenbrock,
    "wood": wood,
    "powell_singular": powell_singular,
    "helical_valley": helical_valley,
    "beale": beale,
    "cragg_levy": cragg_levy,
    "biggs_exp6": biggs_exp6,
    "box_3d": box_3d,
    "random_quadratic": random_quadratic,
    "random_conic": random_conic,
    "random_extended_conic": random_extended_conic,
}

__all__ = [
    "PROBLEMS",
    "Problem",
    "beale",
    "biggs_exp6",
    "box_3d",
    "chained_rosenbrock",
    "cragg_levy",
    "helical_valley",
    "powell_singular",
    "random_conic",
    "random_extended_conic",
    "random_quadratic",
    "rosenbrock",
    "wood",
]
