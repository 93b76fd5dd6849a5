"""When a point is a root. All else is the minimisation of ‖r‖²/2.

The test is |r| ≤ 16ε|J||x| in every row: the componentwise backward error by which LAPACK's
iterative refinement stops, which has no units.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from conicjax.core.linalg import divide
from conicjax.core.method import Point
from conicjax.core.rows import ROUNDINGS, least_sizes
from conicjax.core.status import Status, is_success
from conicjax.engine.certificate.claim import Oracle
from conicjax.engine.engine import Engine, EngineState, Summary, count_step, is_descending, is_first
from conicjax.engine.front import Front
from conicjax.engine.history import History
from conicjax.engine.jacobians import jacobian_factor
from conicjax.engine.objective import unless_skipped
from conicjax.engine.residual_map import has_underflowed
from conicjax.engine.review import review_with_verdict
from conicjax.engine.roots.objective import RootOutputs, System
from conicjax.engine.stopping import SETTLED, Stopping, tolerance
from conicjax.jaxtools.conditional import only_if
from conicjax.jaxtools.module import where
from conicjax.methods.newton_raphson import NewtonRaphson, NewtonStep
from conicjax.search.probes import hashed_vector

# So many times its error from a root, ‖r‖² must be at least so many times as large.
BESIDE, RISE = 1000, 100


class RootEngine(Engine):
    def init(self, x: Array, outputs: RootOutputs) -> EngineState:  # type: ignore[override]
        state = super().init(x, outputs)  # type: ignore[arg-type]
        if self.is_reviewed:
            return state
        # With no certificate to refute it, a great fall of ‖r‖ must raise no claim.
        known = state.termination._replace(claimed_value=jnp.zeros((), x.dtype))
        return state.replace(termination=known)

    def tell(  # type: ignore[override]
        self, state: EngineState, raw: Point, outputs: RootOutputs, system: System
    ) -> EngineState:
        if (inset := self.inset(state)) is not None:
            raw = raw._replace(x=inset.undo(raw.x))
        eps, size = self.setting.eps, abs(system.r)
        terms, hidden = system.terms(raw.x, least_sizes(state.termination.start))
        error = _ratio(size, terms + hidden)
        outputs = outputs._replace(residual=jnp.max(size), error=error)
        backward = _ratio(size, terms)
        met, rounded = self._meets_tolerance(size, backward), backward <= ROUNDINGS * eps
        # A pole passes that test too. So unless ‖r‖ has fallen, it only raises a claim.
        fallen = ~is_first(state) & (raw.f <= state.initial_value / BESIDE**2)
        found = met | (rounded & (fallen | (backward == 0)))
        if (box := self.setting.box) is not None:
            found &= box.is_valid()

        minimising = self.replace(stopping=Stopping(certify=self.stopping.certify))
        state, outcome = minimising._advance(
            state, raw, self._told(state, raw, system, terms + hidden, found)
        )
        status = outcome.status
        if isinstance(self.method, NewtonRaphson):  # where the rows differ in units, ‖r‖ is blind
            converging = state.method.active & (error > eps**0.75)
            status = where(converging & (status < 0), Status.RUNNING, status)
        status = where(rounded & outcome.better & (status == 0), SETTLED, status)
        ending = where(met | self.stopping.is_default, Status.CONVERGED, Status.PRECISION_LIMIT)
        outcome = outcome._replace(
            status=where(found, ending.astype(status.dtype), status),
            better=outcome.better | found,
            stepped=outcome.stepped | (found & ~outcome.first),
        )
        state, minded = self._mind_bounds(state, raw, outcome)
        outcome = minded._replace(status=where(found, outcome.status, minded.status))
        state, outcome = count_step(state, outcome, system.offered)
        if system.misfit is not None:
            status = where(system.misfit, Status.WRONG_SPARSITY, outcome.status)
            outcome = outcome._replace(status=status)
        return self._record(state, raw, outputs, outcome)  # type: ignore[arg-type]

    def matrix_skip(self, state: EngineState) -> Any:
        # The tolerances are on r, and say nothing of g or of a gain.
        zero = jnp.zeros_like(state.initial_value)
        return Engine.matrix_skip(self.replace(stopping=Stopping(gtol=zero)), state)

    def _told(
        self, state: EngineState, raw: Point, system: System, sizes: Array, found: Array
    ) -> Any:
        """What the method needs of the Jacobian. Nothing is factored that it will not read."""
        wanted = is_descending(state) & ~found
        if (jacobian := system.jacobian) is None:
            if system.step is None:
                return system.offered
            return NewtonStep(wanted, system.step, system.offered and (lambda: system.offered))

        def factor() -> Array:
            return unless_skipped(lambda: jacobian_factor(jacobian.T), raw, self.matrix_skip(state))

        def step() -> Array:
            weights = divide(1, sizes, otherwise=1)  # so that no unit chooses a pivot
            return -jnp.linalg.solve(jacobian * weights[:, None], weights * system.r)

        if not isinstance(self.method, NewtonRaphson):
            return factor()
        return NewtonStep(wanted, only_if(wanted, step, jnp.zeros_like(raw.x)), factor)

    def _meets_tolerance(self, size: Array, backward: Array) -> Array:
        """gtol and ftol limit |r|, and xtol the relative change of x that would account for r."""
        stopping, met = self.stopping, jnp.zeros((), bool)
        for limit in (stopping.gtol, stopping.ftol):
            met |= limit is not None and jnp.all(size <= limit)
        return met | (stopping.xtol is not None and backward <= stopping.xtol)

    def misses_gtol(self, summary: Summary) -> Array:
        return ~(summary.outputs.residual <= self.stopping.gtol)

    def history_row(self, summary: Summary) -> History:
        return super().history_row(summary)._replace(grad_norm=summary.outputs.residual)

    def on_the_methods_word(self, state: EngineState, status: Array) -> Array:
        ended, summary = super().on_the_methods_word(state, status), state.summary
        is_root = summary.outputs.error <= self.setting.eps**0.75
        return where(status < 0, _as_a_root(summary, ended, is_root, is_success(ended)), ended)


class RootFront(Front):
    def review(self, state: EngineState, oracle: Oracle) -> EngineState:
        """The certificate of ‖r‖²/2, and one trial beside the point."""
        state, verdict = review_with_verdict(self.engine, state, oracle)
        x = oracle.call(RootFront._beside, self, state)
        trial, _ = oracle.evaluate(x, verdict.evals)
        return oracle.call(RootFront._conclude, self, state, verdict.gain, trial.f)

    def _beside(self, state: EngineState) -> Array:
        x, box = state.summary.best.x, self.engine.setting.box
        error = jnp.clip(state.summary.outputs.error, self.engine.layout.eps, 1 / BESIDE)
        step = (
            BESIDE
            * error
            * (abs(x) + least_sizes(state.termination.start))
            * hashed_vector(x, jnp.int32(0))
        )
        return x + step if box is None else box.project(x + where(box.blocks(x, step), -step, step))

    def _conclude(self, state: EngineState, gain: Array, beside: Array) -> EngineState:
        """Beside a root r grows, as it does not beside a pole, or where x has outgrown its digits.

        An r that the model could remove, and yet no trial does, is noise.
        """
        summary, eps = state.summary, self.engine.setting.eps
        f, error = summary.best.f, summary.outputs.error
        removable = gain > f / 10
        tried = removable & (summary.status != int(Status.CONVERGED))
        is_root = (error <= eps**0.75) | (tried & (error <= tolerance(eps)))
        is_root &= beside >= RISE * f
        status = _as_a_root(
            summary, summary.status, is_root, is_success(summary.status) & ~removable
        )
        evals = jnp.minimum(summary.num_evals + 1, self.engine.max_evals)
        summary = self.engine.limit(summary._replace(status=status, num_evals=evals))
        return state.replace(summary=summary)


def _ratio(size: Array, terms: Array) -> Array:
    """The largest. An infinite slope, as that of √x at 0, excuses nothing."""
    known = (terms > 0) & jnp.isfinite(terms) & jnp.isfinite(size)
    return jnp.max(where(size == 0, 0, divide(size, terms, known, otherwise=jnp.inf)))


def _as_a_root(summary: Summary, status: Array, is_root: Array, is_minimiser: Array) -> Array:
    """The status of a solve that can lower ‖r‖ no further, from that of the minimisation."""
    shown = ~has_underflowed(summary.best.f)
    stuck = is_success(status) | (status == int(Status.SEARCH_FAILED))
    failure = where(is_minimiser & shown, jnp.int32(Status.INFEASIBLE), Status.SEARCH_FAILED)
    return where(stuck, where(is_root, Status.PRECISION_LIMIT, failure), status)
