"""Between two descents: the certificate is put to a claim, and its verdict to the state.

Minuit likewise measures the Hessian at a claim or a failed search, and goes on if its test fails.
"""

import jax.numpy as jnp
from jax import Array, lax

from conicjax.core.status import Status, is_success
from conicjax.engine.boundary import hold_infinite_slopes
from conicjax.engine.certificate.claim import Claim, Oracle
from conicjax.engine.certificate.verdict import Verdict, certify, with_newtons_derivative
from conicjax.engine.engine import Engine, EngineState, is_claimed
from conicjax.engine.stopping import SETTLED
from conicjax.jaxtools.module import where

# A solve is going nowhere after so many refuted claims that each left f within this share.
MOST_ROUNDS, HEADWAY = 60, 1e-3
# A claim counts as this many if only a much shortened step refuted it, as at a kink.
CREEPING = 30


def review(engine: Engine, state: EngineState, oracle: Oracle) -> EngineState:
    """The state with its claim granted, failed or refuted. It must hold one.

    The best point stays as it is. A lower one that refutes the claim is where the method starts
    its next turn, which records it as any other step.
    """
    return review_with_verdict(engine, state, oracle)[0]


def review_with_verdict(
    engine: Engine, state: EngineState, oracle: Oracle
) -> tuple[EngineState, Verdict]:
    claim, rounds, last_gain = oracle.call(_open, engine, state)
    verdict = certify(claim, oracle, rounds, last_gain)
    if oracle.underflows is not None:
        verdict = oracle.call(_failed_if, verdict, oracle.underflows(claim.point, claim.start))
    return oracle.call(_close, engine, state, verdict), verdict


def _failed_if(verdict: Verdict, doubt: Array) -> Verdict:
    failed = doubt & is_success(verdict.status)
    return verdict._replace(status=where(failed, Status.SEARCH_FAILED, verdict.status))


def room_for_review(engine: Engine, state: EngineState) -> Array:
    # A lane of a vmap that holds no claim gets no room, so it keeps no other lane waiting.
    return where(is_claimed(state), engine.max_evals - state.summary.num_evals, 0)


def _open(engine: Engine, state: EngineState) -> tuple[Claim, Array, Array]:
    known = state.termination
    claim = Claim.at(
        state.summary.best,
        known.start,
        state.initial_value,
        room=room_for_review(engine, state),
        setting=engine.setting,
        inset=engine.inset(state),
        layout=engine.layout,
        preconditioner=engine.method.preconditioner,
    )
    return lax.stop_gradient((claim, known.rounds, known.claimed_gain))


def _close(engine: Engine, state: EngineState, verdict: Verdict) -> EngineState:
    summary, known, room = state.summary, state.termination, room_for_review(engine, state)
    status, finished = verdict.status, verdict.evals <= room
    if not engine.stopping.is_default:  # then a tolerance of the user's is not met
        unmet = (status == int(Status.CONVERGED)) & (summary.status != SETTLED)
        status = where(unmet, Status.PRECISION_LIMIT, status)
    refuted = finished & (status == int(Status.RUNNING))
    status = where(refuted & (known.rounds >= MOST_ROUNDS), Status.SEARCH_FAILED, status)
    summary = summary._replace(
        status=where(finished, status, Status.RUNNING),
        num_evals=summary.num_evals + jnp.minimum(verdict.evals, room),
    )

    best = hold_infinite_slopes(engine.setting.box, summary.best)
    x = where(refuted, with_newtons_derivative(verdict.x, best, verdict.measured.factor), best.x)
    method = engine.method.adopt(engine.method.rebase(state.method, x), verdict.measured)
    headway = abs(known.claimed_value - abs(best.f)) > HEADWAY * abs(best.f)
    weight = where(verdict.creeping, jnp.int32(CREEPING), 1)
    known = known.restarted()._replace(
        claimed_value=lax.stop_gradient(abs(best.f)),
        claimed_gain=where(refuted, verdict.gain, known.claimed_gain),
        rounds=known.rounds + where(refuted & ~headway, weight, 0),
        handed=refuted,
    )
    return state.replace(summary=engine.limit(summary), method=method, termination=known)
