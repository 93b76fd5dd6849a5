"""States that release 0.2.0 saved. `tests/interop/test_upgrade_state.py` has more of them."""

import jax
import numpy as np
import pytest

import conicjax as cj
from tests.interop.loops import rosen
from tests.interop.saved_forms import in_every_form, load
from tests.releases.states_0_2_0 import FILE, SOLVES, STAGES


def opened(name, stage, fun=rosen):
    (x0, method, options), prefix = SOLVES[name], f"{name}.{stage}."
    saved = {k.removeprefix(prefix): a for k, a in load(FILE).items() if k.startswith(prefix)}
    solver = cj.Solver(fun, method, **options)
    return solver, saved, in_every_form(saved, jax.eval_shape(solver.init, x0))


@pytest.mark.parametrize("name", SOLVES)
def test_a_state_opens_at_any_stage_and_goes_on_to_the_minimiser(name):
    for stage in STAGES:
        solver, saved, state = opened(name, stage)
        result = solver.result(state)
        assert (saved["engine.evidence.claim"] != 0) == (stage == "probing")
        assert result.status == saved["engine.summary.status"]
        assert result.num_evals == saved["engine.summary.num_evals"]
        np.testing.assert_array_equal(result.x, saved["engine.summary.best.x"])
        result = solver.result(solver.run(state))
        assert result.success
        np.testing.assert_allclose(result.x, 1, atol=1e-6)


def test_dense_matrices_arrive_as_pairs_where_auto_now_keeps_fewer():
    solver, saved, state = opened("many", "descending", lambda x: x @ x)
    v, m, d = (
        saved[f"engine.method.curvature.inner.{k}"] for k in ("pairs.v", "pairs.m", "first.d")
    )
    assert state.engine.method.curvature.pairs.s.shape == (10, 60)
    learned = cj.inverse_hessian(solver.result(state)).dense()
    np.testing.assert_allclose(learned, v.T * d @ v + m, atol=1e-12)
