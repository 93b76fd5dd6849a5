"""Trials of f along the rays on which the model leaves a doubt. A lower point refutes the claim.

ZERO     Where f is going to 0, the variables that Newton's step takes towards 0 are set to it.
NEWTON   Newton's step, if its gain is not negligible, and shorter ones.
ESCAPE   The step along negative curvature, and shorter ones.
BACK     For each variable that has ceased to matter, the way back from its plateau.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from conicjax.core.linalg import sums
from conicjax.core.method import Point
from conicjax.engine.certificate.claim import SMALL, Claim, Oracle
from conicjax.engine.certificate.model import LocalModel
from conicjax.engine.certificate.plateau import Inert
from conicjax.engine.stopping import count, tolerance
from conicjax.jaxtools.module import where

ZERO, NEWTON, ESCAPE, BACK = range(4)
WAYS_BACK = 32  # more variables than this share their rays
NO_RAY = BACK + WAYS_BACK
SHORTENING = 4
FURTHEST = 3  # times its size, for a variable that has ceased to matter
MOST_TRIALS = 12  # on one ray


class Doubts(NamedTuple):
    newton: Array  # the gain is not negligible
    new_gain: Array  # it is well below that of the last claim
    noise: Array
    inert: Inert


class Trials(NamedTuple):
    ray: Array
    t: Array
    level: Array  # the longest t on this ray at which f was level
    higher: Array  # the shortest at which it was higher
    first_rise: Array
    taken: Array  # on this ray
    x: Array  # the last trial
    outcome: Array
    evals: Array

    @property
    def going(self) -> Array:
        return (self.ray < NO_RAY) & (self.outcome != LOWER)


# What the trials have shown. A later one in this list overrides an earlier.
NOTHING, NOT_FINITE, NOISE, PLATEAU, LOWER = range(5)


def try_rays(claim: Claim, oracle: Oracle, model: LocalModel, doubts: Doubts) -> Trials:
    def advance(trials: Trials) -> Trials:
        x = oracle.call(_next_trial, claim, model, doubts, trials)
        found = oracle.evaluate(x, claim.room - trials.evals)
        return oracle.call(_judge, claim, model, doubts, trials, *found)

    most = (BACK + min(claim.unit.size, WAYS_BACK)) * MOST_TRIALS
    return oracle.run(advance, oracle.call(_begin, claim, model, doubts), claim.room, most)


def _rays_back(inert: Inert) -> Array:
    places = jnp.arange(inert.step.size, dtype=jnp.int32)
    return where(inert.step != 0, BACK + places % WAYS_BACK, NO_RAY)


def _ray_after(ray: Array | int, claim: Claim, model: LocalModel, doubts: Doubts) -> Array:
    rays = _rays_back(doubts.inert)
    later = jnp.min(where(rays > ray, rays, NO_RAY))
    later = where((ray < ESCAPE) & (model.escape_gain > doubts.noise), ESCAPE, later)
    later = where((ray < NEWTON) & doubts.newton, NEWTON, later)
    vanishing = doubts.newton & (model.gain > 0.1 * abs(claim.point.f))
    return where((ray < ZERO) & vanishing, ZERO, later)


def _begin(claim: Claim, model: LocalModel, doubts: Doubts) -> Trials:
    zero, none = jnp.zeros_like(claim.height), jnp.zeros((), jnp.int32)
    return Trials(
        ray=_ray_after(none - 1, claim, model, doubts),
        t=zero + 1,
        level=zero,
        higher=zero,
        first_rise=zero,
        taken=none,
        x=claim.point.x,
        outcome=none + NOTHING,
        evals=model.evals,
    )


def _next_trial(claim: Claim, model: LocalModel, doubts: Doubts, trials: Trials) -> Array:
    x, ray, box = claim.point.x, trials.ray, claim.setting.box
    escape = claim.setting.open_sense(x, model.escape, claim.unit)
    to_zero = where(abs(x + model.newton) < 0.95 * abs(x), -x, model.newton)
    step = where(_rays_back(doubts.inert) == ray, doubts.inert.step, 0)
    step = where(ray == ESCAPE, escape, step)
    step = where(ray == ZERO, to_zero, where(ray == NEWTON, model.newton, step))
    # Where f hardly feels a variable, the model would throw it so far that nothing brings it back.
    most = FURTHEST * jnp.maximum(claim.unit**2, 1)
    step = trials.t * where(
        (ray < BACK) & (doubts.inert.step != 0), jnp.clip(step, -most, most), step
    )
    if box is not None:
        # f may be infinite on a bound, so a shortened step stops just short of it.
        step = where(trials.t < 1, jnp.clip(step, *((1 - SMALL) * (end - x) for end in box)), step)
    return claim.place(step)


class _Sight(NamedTuple):
    """What one trial shows."""

    x: Array
    rise: Array  # +∞ if f or its slope is not finite
    lower: Array  # it refutes the claim
    noisy: Array
    edges: Array  # how many of the variables that it moved have `edge_is_plateau`
    levels: Array  # and `level_is_plateau`


def _least_gain(claim: Claim) -> Array:
    """Of a shortened Newton's step. With any less, a kink would be crept along for ever."""
    return claim.setting.noise(claim.point.f) + tolerance(claim.eps) * claim.height


def _look(claim: Claim, model: LocalModel, doubts: Doubts, trials: Trials, raw: Point) -> _Sight:
    (x, f, g), trial, ray, t = claim.point, claim.read(raw), trials.ray, trials.t
    s, moved, newton = trial.x - x, _rays_back(doubts.inert) == ray, ray == NEWTON
    slope, end_slope, edges, levels = sums(
        g * s,
        trial.g * s,
        count(moved & doubts.inert.edge_is_plateau, x),
        count(moved & doubts.inert.level_is_plateau, x),
    )
    finite = jnp.isfinite(trial.f + end_slope)
    rise = where(finite, trial.f - f, jnp.inf)
    least = where(t < 1, _least_gain(claim), claim.setting.noise(f))
    lower = rise < -where(newton, least, doubts.noise)
    # Where f is too coarse to show the gain, the slope decides, as in the approximate Wolfe
    # conditions of Hager and Zhang.
    borne_out = newton & finite & (2 * abs(end_slope) < -slope)
    lower |= borne_out & doubts.new_gain & (rise <= jnp.minimum(doubts.noise, claim.fall))
    lower = where(ray == ZERO, (rise <= 0) & (abs(trial.f) <= SMALL * abs(f)), lower)
    # If the slope bears the step out and f does not, f is noisy, unless the gain is so large that
    # the gradient must be wrong.
    most = SMALL / 10 * claim.height + claim.eps**0.5 * model.scale
    return _Sight(trial.x, rise, lower, borne_out & (t == 1) & (model.gain <= most), edges, levels)


def _judge(
    claim: Claim, model: LocalModel, doubts: Doubts, trials: Trials, raw: Point, evals: Array
) -> Trials:
    """Take in a trial, and choose the next: on the same ray, or on the next that has a doubt."""
    x, rise, lower, noisy, edges, levels = _look(claim, model, doubts, trials, raw)
    ray, t = trials.ray, trials.t
    higher, newton, back = rise > doubts.noise, ray == NEWTON, ray >= BACK

    # A way back ends once f is level all the way, or higher after a quarter of it, as in a bowl.
    level, first = where(higher, trials.level, t), trials.taken == 0
    first_rise = where(first, rise, trials.first_rise)
    promise = where(newton, t * model.gain, t * t * model.escape_gain) / SHORTENING
    hopeless = (
        ~higher
        | noisy
        | (promise <= where(newton, _least_gain(claim), doubts.noise))
        | (ray == ZERO)
    )
    ended = where(back, (level == 1) | ((level == 0) & ~first), hopeless)
    ended |= trials.taken + 1 >= MOST_TRIALS
    # It is a plateau if f was level and then rose faster than a quartic, or never rose.
    steep = (edges > 0) & (first_rise > SHORTENING**4 * doubts.noise)
    plateau = back & (level > 0) & (steep | ((level == 1) & (levels > 0)))

    outcome = where(
        newton & ended & (rise == jnp.inf), NOT_FINITE, where(noisy, NOISE, jnp.int32(NOTHING))
    )
    outcome = where(lower, LOWER, where(plateau, PLATEAU, outcome))
    shortest = where(higher, t, trials.higher)
    return Trials(
        ray=where(ended & ~lower, _ray_after(ray, claim, model, doubts), ray),
        t=where(
            lower, t, where(ended, 1, where(level > 0, (level + shortest) / 2, t / SHORTENING))
        ),
        level=where(ended, 0, level),
        higher=shortest,
        first_rise=first_rise,
        taken=where(ended, 0, trials.taken + 1),
        x=x,
        outcome=jnp.maximum(outcome, trials.outcome),
        evals=trials.evals + evals,
    )
