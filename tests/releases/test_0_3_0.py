"""States that release 0.3.0 saved. `tests/interop/test_saved_states.py` has more of them."""

import jax
import numpy as np
import pytest

import conicjax as cj
from tests.interop.saved_forms import in_every_form, load
from tests.releases.states_0_3_0 import FILE, SOLVES, STEPS

SAVED = load(FILE)


@pytest.mark.slow
@pytest.mark.parametrize("name", SOLVES)
def test_a_state_opens_and_goes_on_to_the_answer(name):
    fun, x0, method, options = SOLVES[name]
    saved = {k.removeprefix(f"{name}."): a for k, a in SAVED.items() if k.startswith(f"{name}.")}
    solver = cj.Solver(fun, method, **options)
    state = in_every_form(saved, jax.eval_shape(solver.init, x0))
    assert state.engine.summary.num_steps == STEPS
    np.testing.assert_array_equal(state.engine.summary.best.x, saved["engine.summary.best.x"])
    result = solver.result(solver.run(state))
    assert result.success
    np.testing.assert_allclose(result.x, 1, atol=1e-6)
