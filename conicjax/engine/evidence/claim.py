"""The course of a claim that a point is a minimiser.

MEASURE finds the curvature. If that shows a gain, DESCEND tries Newton's step. If it shows none,
variables that have ceased to matter go back TO_START and then TO_ZERO. A lower value on any of
these rays refutes the claim, and the solve goes on.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from conicjax.core.linalg import dot, matmul, sums
from conicjax.core.method import Point, Setting
from conicjax.core.status import Status
from conicjax.engine.evidence.curvature import ProbesState, is_complete, measure
from conicjax.engine.evidence.plateau import FIRST_SHARE, inert_variables, read_way_back
from conicjax.engine.evidence.site import CLEAR, SMALL, Site
from conicjax.engine.stopping import Stopping, TerminationState, count, tolerance
from conicjax.jaxtools.module import select, where

MEASURE, DESCEND, TO_START, TO_ZERO = range(4)
MAX_TRIALS = 10  # on one ray: they shorten a step 250,000 times, or find an edge to 0.4%
MAX_ROUNDS = 60  # refuted claims, after which a solve is taken to be going nowhere
SHORTENING = 4  # of Newton's step, from one trial to the next


class EvidenceState(NamedTuple):
    claim: Array  # the success that waits for evidence, or RUNNING
    phase: Array
    probes: ProbesState
    share: Array  # of the ray, for the trial now asked for
    level_to: Array  # as in `plateau.WayBack`
    trials: Array
    rounds: Array
    claimed_f: Array  # f at the last claim
    repeated: Array  # f had not fallen since the claim before that

    @classmethod
    def blank(cls, x: Array) -> "EvidenceState":
        zero, none = jnp.zeros((), x.dtype), jnp.zeros((), jnp.int32)
        return cls(
            claim=none + int(Status.RUNNING),
            phase=none,
            probes=ProbesState.blank(x),
            share=zero,
            level_to=zero,
            trials=none,
            rounds=none,
            claimed_f=zero + jnp.inf,
            repeated=jnp.zeros((), bool),
        )

    @property
    def is_open(self) -> Array:
        return self.claim != int(Status.RUNNING)


class Finding(NamedTuple):
    evidence: EvidenceState
    termination: TerminationState
    status: Array
    target: Array  # the point to evaluate next, or the best one once the claim is closed
    adopted: Array  # the point just evaluated is a step


def _is_settled(
    probes: ProbesState, site: Site, known: TerminationState, stopping: Stopping, eps: float
) -> Array:
    """Whether Newton's step meets the default rule."""
    x = site.point.x
    # A few probes leave a gain that the method would take long over, so they are asked for less.
    leeway = jnp.asarray(1 if is_complete(x) else tolerance(eps) ** -0.25, x.dtype)
    known = known._replace(leeway=leeway)
    negligible = stopping.is_negligible(
        known, site.point, probes.goal - x, probes.gain, site.fall, eps
    )
    # Where rounding blurs f by a percent, a curved valley may hold more than a straight step shows.
    size = abs(site.point.f)
    blurred = (3 * site.blur > SMALL * size) & (size > CLEAR * site.rounding)
    return negligible & ~(probes.concave | (blurred & (probes.gain > tolerance(eps) * size)))


def _is_rounding(probes: ProbesState, site: Site, noise: Array, eps: float) -> Array:
    """Whether rounding accounts for a gain that no trial could find."""
    allowed = CLEAR * (site.rounding + noise)
    if is_complete(probes.goal):  # a few probes give only a lower bound on the gain
        allowed += jnp.minimum(
            4 * site.blur + CLEAR * site.height * eps**0.5, SMALL / 3 * abs(site.point.f)
        )
    # Within a few hundred roundings of 0, Newton's step overshoots what there is to gain.
    nearly_zero = (abs(site.point.f) <= CLEAR**2 * site.rounding) & (
        site.point.f < SMALL * site.fall
    )
    return site.vanished | ((nearly_zero & (probes.gain < site.scope)) | (probes.gain <= allowed))


def _is_credible(probes: ProbesState, site: Site, size: Array) -> Array:
    """Two checks on the measurement itself."""
    _, f, g = site.point
    # At a pole, one rounding of x changes f by more than all that it has fallen.
    credible = (f >= 0) | (site.rounding <= SMALL * jnp.maximum(-f, site.fall))
    if probes.s is None:
        return credible
    # The part of g that the curvature leaves unexplained is worth little over the size of x.
    rest = g * abs(site.side) - matmul(matmul(probes.s, g), probes.y)
    return credible & (site.vanished | (dot(abs(rest), size) <= SMALL * abs(f) + site.usual))


def _step_again(
    probes: ProbesState, site: Site, probe: Point, travel: Array, adopted: Array
) -> tuple[ProbesState, Array]:
    """A short step that took nearly all the gain confirms the curvature, which serves again."""
    assert probes.s is not None
    x, parts = site.point.x, matmul(probes.s, probe.g)
    s, gain = probe.x - x, dot(parts, parts) / 2
    far = (abs(s) > SMALL * (abs(x) + travel)) & ((site.stiffness * s) ** 2 > site.usual)
    confirmed = adopted & ~(probes.concave | jnp.any(far)) & (gain <= SMALL * probes.gain)
    again = probes._replace(goal=probe.x - matmul(parts, probes.s), gain=gain)
    return select(confirmed, again, probes), confirmed


def examine(
    state: EvidenceState,
    claim: Array,
    site: Site,
    probe: Point,
    stopping: Stopping,
    known: TerminationState,
    setting: Setting,
) -> Finding:
    """Open a claim at the site, or take in the probe that an open claim asked for."""
    base, first, noise = site.point, ~state.is_open, setting.noise(site.point.f)
    phase, probe = where(first, MEASURE, state.phase), select(first, base, probe)
    measuring, descending, returning = phase == MEASURE, phase == DESCEND, phase >= TO_START
    probes, offset, stiffness, measured = measure(
        state.probes, site, probe, first, state.rounds, setting
    )
    probes, stiffness = select(measuring, (probes, stiffness), (state.probes, known.stiffness))
    known, measured = known._replace(stiffness=stiffness), measuring & measured

    # A trial on a ray. Where f is too coarse to show a gain, a halved slope does.
    s, rise, margin = probe.x - base.x, probe.f - base.f, where(returning, site.blur, noise)
    slope, end_slope = sums(base.g * s, probe.g * s)
    higher, spent = rise > site.blur, state.trials >= MAX_TRIALS
    flattened = (
        descending
        & ~(higher | state.repeated)
        & (rise <= site.fall)
        & (2 * abs(end_slope) < -slope)
    )
    lower = rise < -noise  # the engine keeps such a point as its best, so the probes go on from it
    adopted = refuted = ~measuring & ((rise < -margin) | flattened)
    # Probes that lowered f by more than the curvature promised have contradicted it.
    belied = measured & ~first & (state.claimed_f - base.f > 2 * probes.gain + noise)
    probes = probes._replace(concave=probes.concave | belied)
    if is_complete(s):
        probes, confirmed = _step_again(probes, site, probe, known.travel, descending & adopted)
        measured, refuted = measured | confirmed, adopted & ~confirmed
    site = site._replace(point=select(adopted | lower, probe, base))
    x, f, _ = site.point

    # After a fruitless descent the method gets one more try, with what has been measured.
    promised = state.share * jnp.maximum(probes.gain, where(probes.concave, CLEAR * site.blur, 0))
    fruitless = descending & ~adopted & (spent | ~higher | (promised <= site.blur))
    final = (fruitless & state.repeated) | (descending & (state.rounds >= MAX_ROUNDS))
    refuted = (refuted | fruitless) & ~final
    size = jnp.maximum(abs(x), abs(x - known.start))
    supported = measured & _is_settled(probes, site, known, stopping, setting.eps)
    if setting.nonnegative:  # then a value of 0 leaves nothing to gain, however flat f is there
        supported |= measured & site.vanished & (state.claim == int(Status.CONVERGED))
    supported |= final & _is_rounding(probes, site, noise, setting.eps)
    supported &= _is_credible(probes, site, size)

    inert, lapsed = inert_variables(site, probes.y, size, known.start, setting.eps)
    inerts, off_zero, lapses = sums(
        count(inert, x), count(inert & (known.start != 0), x), count(lapsed, x)
    )
    back = read_way_back(site, rise, state.share, state.level_to, state.trials)
    returned = returning & ~adopted & (back.bowl | back.level | spent)
    further = returned & back.level & (phase == TO_START) & (off_zero > 0)
    harmless = back.bowl | (back.level & (lapses == 0))
    granted = (supported & (inerts == 0)) | (returned & harmless & ~further)

    rounds = state.rounds + refuted.astype(jnp.int32)
    failed = (final & ~supported) | (returned & ~further) | (rounds > MAX_ROUNDS)
    claim = where(final, Status.PRECISION_LIMIT, where(first, claim, state.claim))
    failure = where(
        jnp.isfinite(rise) | returning, jnp.int32(Status.SEARCH_FAILED), Status.NONFINITE
    )
    closed, new_ray = granted | failed | refuted, measured | supported | further

    phase = where(further, TO_ZERO, where(supported, TO_START, where(measured, DESCEND, phase)))
    share = where(returning, back.share, state.share / SHORTENING)
    share = where(new_ray, where(phase == DESCEND, jnp.ones_like(f), FIRST_SHARE), share)
    home = where(inert, where(phase == TO_START, known.start, 0), x)
    offset = where(
        phase == MEASURE, offset, share * (where(phase == DESCEND, probes.goal, home) - x)
    )
    return Finding(
        evidence=EvidenceState(
            claim=where(closed, Status.RUNNING, claim),
            phase=phase,
            probes=probes,
            share=share,
            level_to=where(new_ray, 0, back.level_to),
            trials=where(new_ray, 1, state.trials + 1),
            rounds=rounds,
            claimed_f=where(first, f, state.claimed_f),
            repeated=where(first, f >= state.claimed_f - noise, state.repeated),
        ),
        termination=known._replace(
            leeway=where(refuted, jnp.minimum(known.leeway / 10, 1), known.leeway),
            rounding=where(descending, site.rounding, known.rounding),
            idle=jnp.zeros_like(known.idle),
        ),
        status=where(granted, claim, where(failed, failure, Status.RUNNING)),
        target=where(closed, x, x + offset),
        adopted=adopted,
    )
