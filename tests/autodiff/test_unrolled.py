"""Derivatives through the iterations, against finite differences of the solve itself."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

import conicjax as cj

WEIGHTS = np.array([1.0, 3.0])


def barrier(x, t):
    """Its minimiser is t · WEIGHTS. Where x < 0, it and all of its derivatives are NaN."""
    return jnp.sum(x - 2 * jnp.sqrt(t * WEIGHTS * x))


def test_reverse_mode_through_a_batch_with_bad_trials_and_bad_lanes():
    calls, steps_seen = [], []
    starts = np.array([[1.0, 4.0], [400.0, 500.0], [-1.0, 1.0]])

    def counted(x, t):
        jax.debug.callback(lambda x: calls.append(x.min()), jax.lax.stop_gradient(x))
        return barrier(x, t)

    def total(parameters, max_evals):
        t, theta, shift = parameters

        def lane(x0):
            return cj.minimize(
                counted,
                x0 + shift,
                (t,),
                cj.broyden(theta),
                differentiate="unrolled",
                max_steps=40,
                max_evals=max_evals,
                callback=steps_seen.append,
            )

        results = jax.vmap(lane)(starts)
        return jnp.sum(results.x[:2]) + jnp.sum(results.value[:2]) / 2, results

    run, parameters = jax.jit(jax.value_and_grad(total, has_aux=True)), np.array([2.0, 0.7, 0.0])
    (_, results), slopes = jax.block_until_ready(run(parameters, 1000))
    jax.effects_barrier()
    assert_array_equal(results.success, [True, True, False])
    # In each lane, x sums to 4t and the value is −4t. Neither depends on the path.
    assert_allclose(slopes, [4, 0, 0], atol=1e-4)
    assert len(steps_seen) == results.num_steps.sum()
    assert any(x < 0 and x != -1 for x in calls)
    # There is room for 2,752 turns, but only those that a lane needs are replayed.
    assert len(calls) <= 12 * len(starts) * results.num_evals.max()

    (_, results), slopes = run(parameters, 5)
    assert results.status[0] == cj.Status.MAX_EVALS
    changes = [
        run(parameters + h, 5)[0][0] - run(parameters - h, 5)[0][0] for h in 1e-4 * np.eye(3)
    ]
    assert np.all(np.abs(slopes) > 1e-4)
    assert_allclose(slopes, np.array(changes) / 2e-4, rtol=1e-4)


def test_forward_mode_keeps_the_result_and_stops_where_the_callback_did():
    stop_at = [2]

    def stop(result):
        return result.num_steps == stop_at[0]

    def solve(t, how):
        options = {"differentiate": how, "max_steps": 13, "gtol": 0.0, "callback": stop}
        result = cj.minimize(barrier, np.array([1.9, 5.5]), (t,), "lbfgs", **options)
        return result.x, result

    plain = jax.jit(lambda t: solve(t, "implicit"))
    slope = jax.jit(jax.jacfwd(lambda t: solve(t, "unrolled"), has_aux=True))
    early, result = slope(2.0)
    assert result.status == cj.Status.STOPPED
    chex.assert_trees_all_close(result, plain(2.0)[1], rtol=1e-10)
    assert_allclose(early, (plain(2 + 1e-6)[0] - plain(2 - 1e-6)[0]) / 2e-6, rtol=1e-6)
    stop_at[0] = -1
    late, result = slope(2.0)
    assert_allclose(late, WEIGHTS, rtol=1e-6)
    assert not np.allclose(early, late, rtol=1e-3)
