"""The evidence that a success needs, from outside the method's own matrix.

MEASURE finds the curvature. If that shows a gain, DESCEND tries Newton's step. If it shows none,
variables that have ceased to matter go back TO_START and then TO_ZERO, since no local test tells a
plateau from a minimum. A lower value on any of these rays refutes the claim, and the solve goes on.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from conicjax.core.linalg import dot, matmul, sums
from conicjax.core.method import Point, Setting
from conicjax.core.status import Status
from conicjax.engine.curvature_probes import CLEAR, ProbesState, Site, is_complete, measure
from conicjax.engine.stopping import Stopping, TerminationState, count, tolerance
from conicjax.jaxtools.module import select, where

MEASURE, DESCEND, TO_START, TO_ZERO = range(4)
MAX_TRIALS = 10  # on one ray: they shorten a step a millionfold, or find an edge to 0.2%
MAX_ROUNDS = 100  # refuted claims, after which a solve is taken to be going nowhere
PLATEAU = 1 / 8  # the share of the way back over which f is level on one
SMALL = 0.01


class EvidenceState(NamedTuple):
    claim: Array  # the success that waits for evidence, or RUNNING
    phase: Array
    probes: ProbesState
    share: Array  # of the ray, for the trial now asked for
    level_to: Array  # the largest share at which f was level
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


def examine(
    state: EvidenceState,
    claim: Array,
    base: Point,
    probe: Point,
    fall: Array,
    stopping: Stopping,
    known: TerminationState,
    setting: Setting,
) -> Finding:
    """Open a claim at the base, or take in the probe that an open claim asked for."""
    site, first, noise = (
        Site.at(base, fall, known, setting, stopping.x_eps),
        ~state.is_open,
        setting.noise(base.f),
    )
    phase, claim = where(first, MEASURE, state.phase), where(first, claim, state.claim)
    measuring, descending, returning = phase == MEASURE, phase == DESCEND, phase >= TO_START
    probes, offset, stiffness, measured = measure(state.probes, site, probe, first, setting)
    probes, stiffness = select(measuring, (probes, stiffness), (state.probes, known.stiffness))
    known, measured = known._replace(stiffness=stiffness), measuring & measured

    s, rise = probe.x - base.x, probe.f - base.f
    far = (abs(s) > SMALL * (abs(base.x) + known.travel)) & ((site.stiffness * s) ** 2 > site.usual)
    slope, end_slope, fars = sums(base.g * s, probe.g * s, count(far, s))
    margin = where(returning, site.blur, noise)
    higher = rise > margin
    # Where f is too coarse to show a gain, a halved slope does.
    flattened = descending & ~higher & ~state.repeated & (abs(end_slope) < -slope / 2)
    adopted = refuted = ~measuring & ((rise < -margin) | flattened)
    if is_complete(s):
        # A short step that takes nearly all the gain confirms the curvature, which serves again.
        parts = matmul(probes.s, probe.g)
        again = probes._replace(goal=probe.x - matmul(parts, probes.s), gain=dot(parts, parts) / 2)
        confirmed = (fars == 0) & (again.gain <= SMALL * probes.gain)
        confirmed &= descending & adopted & ~probes.concave
        probes, base = select(confirmed, (again, probe), (probes, base))
        measured, refuted = measured | confirmed, adopted & ~confirmed
    x, f, g = base

    # A few probes leave a gain that the method would take long over, so they are asked for less.
    strict = known._replace(leeway=1 if is_complete(x) else tolerance(setting.eps) ** -0.25)
    settled = ~probes.concave & stopping.is_negligible(
        strict, base, probes.goal - x, probes.gain, fall, setting.eps
    )
    spent = state.trials >= MAX_TRIALS
    promised = state.share * jnp.maximum(probes.gain, where(probes.concave, CLEAR * site.blur, 0))
    nothing_lower = descending & ~adopted & (spent | ~higher | (promised <= site.blur))
    # The method has the last word once: it may get on with what has been measured.
    final = nothing_lower & state.repeated
    supported = (measured & settled) | (
        final
        & (
            (
                probes.gain
                <= CLEAR * (site.rounding + noise) + (2 * site.blur if is_complete(x) else 0)
            )
            | site.vanished
        )
    )
    size = jnp.maximum(abs(x), abs(x - known.start))
    if is_complete(x):
        # The part of g that the measured curvature leaves unexplained must be worth little.
        rest = where(site.side != 0, g, 0) - matmul(matmul(probes.s, g), probes.y)
        supported &= (dot(abs(rest), size) <= SMALL * abs(f) + site.usual) | site.vanished
    # At a pole, one rounding of x changes f by more than all that it has fallen.
    supported &= (f >= 0) | (site.rounding <= SMALL * jnp.maximum(-f, fall))

    # A variable has ceased to matter if Hᵢᵢ sizeᵢ²/2 + |gᵢ| sizeᵢ < √ε height.
    effect = jnp.sum((probes.y * size) ** 2, axis=0) / 2 + abs(g) * size
    inert = (site.side != 0) & (size > 0) & (effect < setting.eps**0.5 * site.height)
    inerts, off_zero = sums(count(inert, x), count(inert & (known.start != 0), x))
    level_to = where(higher | ~returning, state.level_to, state.share)
    # A rise no steeper than a quartic's began at the base, which then lies on no plateau.
    bowl = (state.share == 1) & (rise < jnp.minimum(margin / PLATEAU**4, SMALL * abs(f)))
    bowl = higher & (bowl | (level_to == 0))
    returned = returning & ~adopted & (bowl | spent | (level_to == 1))
    further = returned & (level_to == 1) & (phase == TO_START) & (off_zero > 0)
    plateau = returned & ~bowl & (level_to < 1)
    granted = (supported & (inerts == 0)) | (returned & ~further & ~plateau)

    refuted |= nothing_lower & ~final
    rounds = state.rounds + refuted.astype(jnp.int32)
    failed = (final & ~supported) | plateau | (rounds > MAX_ROUNDS)
    claim = where(final, Status.PRECISION_LIMIT, claim)
    failure = where(
        jnp.isfinite(rise) | returning, jnp.int32(Status.SEARCH_FAILED), Status.NONFINITE
    )
    closed, new_ray = granted | failed | refuted, measured | supported | further
    phase = where(further, TO_ZERO, where(supported, TO_START, where(measured, DESCEND, phase)))
    halved = level_to + (1 - PLATEAU) * jnp.exp2(1 - state.trials.astype(f.dtype))
    share = where(
        new_ray,
        where(phase == DESCEND, jnp.ones_like(f), PLATEAU),
        where(returning, halved, state.share / 4),
    )
    goal = where(
        phase == DESCEND, probes.goal, where(inert, where(phase == TO_START, known.start, 0), x)
    )
    target = x + where(closed, 0, where(phase == MEASURE, offset, share * (goal - x)))
    state = EvidenceState(
        claim=where(closed, Status.RUNNING, claim),
        phase=phase,
        probes=probes,
        share=share,
        level_to=where(new_ray, 0, level_to),
        trials=where(new_ray, 1, state.trials + 1),
        rounds=rounds,
        claimed_f=where(first, f, state.claimed_f),
        repeated=where(first, f >= state.claimed_f - noise, state.repeated),
    )
    leeway = where(refuted, jnp.minimum(known.leeway / 10, 1), known.leeway)
    rounding = where(descending, site.rounding, known.rounding)
    return Finding(
        evidence=state,
        termination=lax.stop_gradient(
            known._replace(leeway=leeway, rounding=rounding, idle=jnp.zeros_like(known.idle))
        ),
        status=where(granted, claim, where(failed, failure, Status.RUNNING)),
        target=target if setting.box is None else setting.box.project(target),
        adopted=adopted,
    )
