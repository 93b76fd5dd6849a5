import functools
import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import conicjax as cj
from conicjax.curvature.storage import LimitedStorage, LimitedStorageState
from tests import quick
from tests.interop import saved_states as cases
from tests.interop.loops import X0, rosen, step
from tests.interop.saved_forms import in_every_form, load, nested, through_savez, upgraded
from tests.interop.saved_states import FOLDER, STEPS, by_key_path, saturating

BOXBOD = [213.80940889, 0.54723748542]
RENAMED = {
    "tally": "summary",
    "ceiling": "initial_value",
    "survey": "estimate",
    "picky": "refine",
    "course": "record",
    "leg": "planned",
    "sweep": "hyperplane",
}


def every_release(name):
    files = sorted(FOLDER.glob(f"*-{name}.npz"))
    return pytest.mark.parametrize("file", files, ids=lambda file: file.stem)


def first_release(name):
    return load(FOLDER / f"0.1.0-{name}.npz")


def with_lanes(lanes, like):
    return jax.tree.map(lambda a: jax.ShapeDtypeStruct(lanes + a.shape, a.dtype), like)


@functools.cache
def like_of(name):
    """The shapes of one of `cases.CASES` in today's layout."""
    if name == "auto":
        return cases.run_of(name).like
    if name == "links":
        return jax.eval_shape(lambda x: (x, cases.LINKS.init(x)), X0)
    solver, x0 = {
        "plateau": (cj.Solver(saturating), np.ones(2)),
        "differences": (cj.Solver(saturating, grad="differences"), np.ones(2)),
        "bounds": (cj.Solver(rosen, max_steps=60, **cases.BOUNDED), X0),
        "cyclic": (cj.Solver(rosen, "extended_directions"), X0),
        "wide": (cj.Solver(rosen), cases.WIDE_X0),
    }[name]
    return with_lanes((3,) * (name == "differences"), jax.eval_shape(solver.init, x0))


# What `auto` no longer keeps: of its search, of the conic takeover, and of its diagonal.
DROPPED = re.compile(
    r"search\.(line\.(t|resolution|refine)|(low|high)\.(f|slope)|fitted|settling)$"
    r"|curvature\.(gauge\.|spare_)|first\.age$"
)


@pytest.mark.parametrize("release", ["0.1.0", "0.2.0"])
@pytest.mark.parametrize("name", ["bounds", "cyclic", "links", "wide"])
def test_every_field_that_remains_keeps_its_value(name, release):
    old = load(FOLDER / f"{release}-{name}.npz")
    new = by_key_path(in_every_form(old, like_of(name)))
    for key, array in old.items():
        parts = [RENAMED.get(part, part) for part in key.split(".")]
        key = ".".join(parts)
        if {"watch", "plateau", "termination", "evidence"} & set(parts):
            continue
        if key not in new and not DROPPED.search(key):
            key = re.sub(
                r"(?<=search\.)line\.|(?<=curvature\.)inner\.|(?<=low)\.t|(?<=high)\.t", "", key
            )
        if key in new or not DROPPED.search(key):
            np.testing.assert_array_equal(new[key], array, err_msg=key)


@every_release("cyclic")
def test_a_cyclic_method_opens(file):
    assert upgraded(file, like_of("cyclic")).engine.summary.num_steps == STEPS


@every_release("bounds")
def test_a_bounded_solve_goes_on_with_its_history(file):
    solver = quick.Solver(rosen, max_steps=60, gtol=1e-8, **cases.BOUNDED)
    state = cj.upgrade_state(load(file), like_of("bounds"))
    assert not state.engine.inset.any()
    np.testing.assert_array_equal(state.engine.termination.start, np.minimum(X0, 0.9))

    result = solver.result(solver.run(state))
    assert result.success
    np.testing.assert_allclose(result.x, [0.9, 0.81] * 2, rtol=1e-6)
    assert np.all(np.diff(result.history.value[: STEPS + 3]) < 0)


advance = jax.jit(functools.partial(step, cases.LINKS, rosen))


@every_release("links")
def test_a_chain_of_links_goes_on(file):
    params, state = upgraded(file, like_of("links"))
    assert optax.tree.get(state, "count") == STEPS
    for _ in range(80):
        params, state = advance(params, state)
    np.testing.assert_allclose(params, 1, atol=1e-6)


@every_release("plateau")
def test_a_solve_stopped_on_a_plateau_leaves_it(file):
    solver = quick.Solver(saturating)
    result = solver.result(solver.run(upgraded(file, like_of("plateau"))))
    assert result.success
    np.testing.assert_allclose(result.x, BOXBOD, rtol=1e-6)


@every_release("differences")
def test_differences_go_on_from_any_stage(file):
    solver, states = (
        quick.Solver(saturating, grad="differences"),
        upgraded(file, like_of("differences")),
    )
    for lane in range(3):
        result = solver.result(solver.run(jax.tree.map(lambda a, i=lane: np.asarray(a)[i], states)))
        assert result.success
        np.testing.assert_allclose(result.x, BOXBOD, rtol=1e-5)


@every_release("differences")
def test_the_curvature_that_differences_measured_arrives(file):
    old = load(file)
    new = cj.upgrade_state(old, like_of("differences")).engine.differences
    name = "best.stiffness" if file.stem < "0.3.0" else "best.root_curvature"
    assert np.all(old[f"engine.differences.{name}"] > 0)
    for key, array in {name: new.best.root_curvature, "noise": new.noise}.items():
        np.testing.assert_array_equal(array, old[f"engine.differences.{key}"])


def test_only_the_lanes_in_a_plateaus_probe_return_to_the_best_point():
    old = first_release("differences")
    probing = old["engine.plateau.held"] != cj.Status.RUNNING
    assert probing.tolist() == [False, True, False]
    new = cj.upgrade_state(old, like_of("differences")).engine
    expected = np.where(probing[:, None], old["engine.tally.best.x"], old["engine.method.point.x"])
    np.testing.assert_array_equal(new.method.point.x, expected)
    assert (np.asarray(new.differences.estimate.variable) == 2).tolist() == [False, True, True]


@every_release("wide")
def test_a_wide_solve_opens(file):
    assert upgraded(file, like_of("wide")).engine.summary.num_steps == 14


@pytest.mark.parametrize(("rows", "slots", "lanes"), [(300, 300, ()), (12, 40, (2,))])
def test_the_pairs_arrive_in_a_larger_storage(rows, slots, lanes):
    def dear(x):
        return rosen(x) + jnp.sum((np.ones((rows, 300)) @ x) ** 2)

    old, prefix = first_release("wide"), "engine.method.curvature.inner.pairs."
    pairs = LimitedStorageState(*(old[prefix + name] for name in LimitedStorageState._fields))
    assert pairs.slot != 0 and np.count_nonzero(pairs.b) >= 9
    like = jax.eval_shape(cj.Solver(dear).init, cases.WIDE_X0)
    like = with_lanes(lanes, like)
    state = cj.upgrade_state([np.broadcast_to(a, lanes + a.shape) for a in old.values()], like)

    new = jax.tree.map(lambda a: np.asarray(a)[(-1,) * len(lanes)], state)
    storage, arrived = new.method.curvature.storage, new.engine.method.curvature.pairs
    assert arrived[0].shape == (slots, 300)

    @functools.partial(jax.jit, static_argnums=0)
    def reading(storage, pairs):
        v = np.sin(np.arange(300.0))
        return storage.apply(pairs, lambda q: q / 100, v), storage.newest(pairs)

    expected = reading(LimitedStorage(memory=10), pairs)
    chex.assert_trees_all_close(reading(storage, arrived), expected, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("name", ["auto", "differences", "bounds", "cyclic", "links"])
def test_a_current_state_passes_through_unchanged(name):
    leaves, treedef = jax.tree.flatten(like := like_of(name))
    state = treedef.unflatten(np.full(a.shape, i).astype(a.dtype) for i, a in enumerate(leaves))
    chex.assert_trees_all_equal(in_every_form(by_key_path(state), like), state)
    chex.assert_trees_all_equal(cj.upgrade_state(state, like), state)


def test_other_leaves_keep_what_saving_loses():
    tree = {"epoch": 3, "half": np.ones(2, jnp.bfloat16)}
    restored = cj.upgrade_state(through_savez(jax.tree.leaves(tree)), tree)
    assert restored["epoch"] == 3 and restored["half"].dtype == jnp.bfloat16
    np.testing.assert_array_equal(restored["half"], tree["half"])


def test_the_leaves_lie_where_like_does():
    mesh = jax.sharding.Mesh(jax.devices(), "i")
    sharding = jax.NamedSharding(mesh, jax.P("i"))
    like = jax.ShapeDtypeStruct(X0.shape, X0.dtype, sharding=sharding), like_of("links")[1]
    assert cj.upgrade_state(first_release("links"), like)[0].sharding == sharding


@pytest.mark.parametrize(
    ("x0", "options", "cause"),
    [
        (np.ones(2), {"method": "lbfgs"}, "another method"),
        (np.ones(2), {"history": True, "max_steps": 5}, "other options"),
        (np.ones(4), {}, r"shape \(2,\) in place of \(4,\).*another size"),
        (np.ones(2, np.float32), {}, "float64 in place of float32.*x64"),
    ],
)
def test_a_state_of_another_solve_is_refused(x0, options, cause):
    like, old = jax.eval_shape(cj.Solver(rosen, **options).init, x0), first_release("plateau")
    for form in (nested(old), list(old.values())):
        with pytest.raises(ValueError, match=cause):
            cj.upgrade_state(form, like)


def test_missing_and_extra_leaves_are_refused():
    old, like = first_release("plateau"), like_of("plateau")
    with pytest.raises(ValueError, match="no place for 'epoch'"):
        cj.upgrade_state(old | {"epoch": 1}, like)
    del old["engine.ceiling"]
    with pytest.raises(ValueError, match=r"0\.1\.0, but 'engine.ceiling' is missing"):
        cj.upgrade_state(old, like)
    with pytest.raises(ValueError, match="leaves are missing"):
        cj.upgrade_state(list(old.values()), like)
    with pytest.raises(TypeError, match="not name a file"):
        cj.upgrade_state("state.npz", like)
