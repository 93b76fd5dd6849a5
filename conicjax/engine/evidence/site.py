"""The scales and the rounding at a point that is claimed to be a minimiser."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from conicjax.core.linalg import divide, sums
from conicjax.core.method import Point, Setting
from conicjax.engine.stopping import TerminationState, count, has_vanished
from conicjax.jaxtools.module import where

CLEAR = 30.0  # a measurement counts if it is this many times its rounding error
SMALL = 0.01  # the share of f, or of x, below which a doubt is let pass


class Site(NamedTuple):
    """All but the first three are in the units of f."""

    point: Point
    stiffness: Array  # √Hᵢᵢ, roughly
    side: Array  # ±1, the way to probe each variable; 0 if a bound holds it
    fall: Array  # since the start
    height: Array  # min(|f|, fall)
    scope: Array  # F = height + Σ Hᵢᵢxᵢ², the change in f on the scale of x itself
    rounding: Array  # N = ε²F, the gain that the errors in x and g alone would show
    usual: Array  # √(NF), the Σ Hᵢᵢsᵢ² of a probe at which rounding and truncation balance
    blur: Array  # the error in f: its own noise, and √(N|f|) + N from residuals that cancel
    vanished: Array  # f is 0, beside what it was on the way


def survey_site(
    point: Point, fall: Array, known: TerminationState, setting: Setting, x_eps: float
) -> Site:
    (x, f, g), c, eps, limits = point, known.stiffness, setting.eps, jnp.finfo(point.x.dtype)
    least, most, size, shown = float(limits.tiny) / eps, float(limits.max) * eps, abs(f), c > 0
    height = jnp.minimum(size, fall)
    sized = count(abs(x) > eps**0.25 * known.travel, x)
    own, past, sized = sums(where(shown, (c * x) ** 2, abs(g * x)), (c * known.travel) ** 2, sized)
    scope = height + own + setting.gradient_noise / eps**0.5
    scope = where(scope > 0, jnp.maximum(scope, least / eps), where(size > 0, size, 1))
    scope = jnp.minimum(scope, most)

    # Where no step has shown a variable's scale, its size stands in, unless its slope is so slight
    # that f would not feel that. A size that grew from 0 is trusted least.
    felt = where(known.start == 0, scope, eps**0.25 * scope)
    unit = jnp.maximum(jnp.maximum(abs(x), known.travel), divide(felt, abs(g)))
    guess = jnp.maximum(jnp.sqrt(scope) / where(unit > 0, unit, 1), float(limits.tiny))
    side = where(g > 0, -1, jnp.ones_like(g))
    if (box := setting.box) is not None:
        side = where((g == 0) & box.blocks(x, side), -1, side)
        side = where(box.blocks(x, side), 0, side)

    rounding = max(eps, x_eps) ** 2 * scope + setting.gradient_noise
    # Where x and f have both gone to 0, f may still round as it did on the way.
    wider = where(
        (sized == 0) & (scope < eps * fall), jnp.minimum(scope + eps**0.5 * past, most), scope
    )
    return Site(
        point=point,
        stiffness=where(shown, c, guess),
        side=side,
        fall=fall,
        height=height,
        scope=wider,
        rounding=rounding,
        usual=jnp.sqrt(rounding / scope) * wider,
        blur=setting.replace(rounding=rounding).noise(f) + rounding,
        vanished=has_vanished(size, past, fall, eps) | ((size < least) & (fall > 0)),
    )
