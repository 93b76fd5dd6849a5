"""The way back, for variables that have ceased to matter.

Where an exponential has saturated, no local test tells the plateau from a minimum. So such
variables are tried an eighth of the way back, then all the way, then between by bisection.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from conicjax.engine.evidence.site import SMALL, Site
from conicjax.jaxtools.module import where

FIRST_SHARE = 1 / 8  # if f is level this far, and then rises steeply, the site is on a plateau


class WayBack(NamedTuple):
    level_to: Array  # the largest share of the way at which f was level
    share: Array  # for the next trial
    bowl: Array  # f rises at once, or no later than a quartic would
    level: Array  # all the way


def inert_variables(
    site: Site, y: Array, size: Array, start: Array, eps: float
) -> tuple[Array, Array]:
    """Those with Hᵢᵢ sizeᵢ²/2 + |gᵢ| sizeᵢ < √ε height, or that have grown 1/√ε-fold.

    Also those of them that have lapsed: they once mattered enough to be moved, and no curvature
    holds them where they are.
    """
    x, _, g = site.point
    bend, slope = jnp.sum((y * size[None]) ** 2, axis=0) / 2, abs(g) * size
    inert = (site.side * size != 0) & (bend + slope < eps**0.5 * site.height)
    sized = start != 0
    lapsed = inert & sized & (abs(x - start) > SMALL * abs(start)) & (SMALL * bend <= slope)
    return inert | (sized & (eps**0.5 * abs(x) > abs(start))), lapsed


def read_way_back(site: Site, rise: Array, share: Array, level_to: Array, trials: Array) -> WayBack:
    """Take in a trial at this share of the way, which was not lower."""
    higher = rise > site.blur
    level_to = where(higher, level_to, share)
    quartic = jnp.minimum(site.blur / FIRST_SHARE**4, SMALL * abs(site.point.f))
    return WayBack(
        level_to=level_to,
        share=level_to + (1 - FIRST_SHARE) * 0.5 ** (trials - 1).astype(share.dtype),
        bowl=higher & ((level_to == 0) | ((trials == 2) & (rise < quartic))),
        level=level_to == 1,
    )
