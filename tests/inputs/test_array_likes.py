import array
import decimal
import types

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import conicjax as cj
from tests.inputs.entries import assert_near, every_entry
from tests.watching import compilations

Y = [1.0, 2.0, 6.0]
TIMES = 1_700_000_000_000 + 86_400_000 * np.arange(3)


def misfit(x, y):
    return jnp.sum((x - y) ** 2)


@every_entry
def test_a_series_is_an_array_in_x0_args_and_bounds(solve):
    y = pd.Series(Y, index=list("cab"))
    assert_near(solve(misfit, 0 * y, (y,), bounds=(None, 0 * y + 5)), [1, 2, 5])


@pytest.mark.parametrize(
    "y",
    [
        Y,
        array.array("d", Y),
        pd.Index(Y),
        pd.Series([1, 2, 6], dtype="Int64"),
        pd.DataFrame({"y": Y}),
        np.array(Y, object),
        np.array([decimal.Decimal(v) for v in Y]),
        np.array(Y, ">f8"),
        np.ma.array(Y),
    ],
    ids=lambda y: type(y).__name__,
)
def test_other_array_likes(y):
    assert_near(cj.minimize(misfit, 0.0, (y,)).x, 3)
    assert_near(np.ravel(cj.minimize(misfit, y, (4.0,)).x), [4, 4, 4])


def test_a_series_that_fun_can_use_as_it_is_keeps_its_meaning():
    y = pd.Series([*Y, np.nan], index=[3, 2, 1, 0])
    assert_near(cj.minimize(lambda x, y: (x - y.std()) ** 2, 0.0, y).x, np.std(Y, ddof=1))
    assert_near(cj.minimize(lambda x, y: (x - y[1]) ** 2, 0.0, y).x, 6)
    mixed = lambda x, a, b: misfit(x, a.dropna().to_numpy() + b)  # noqa: E731
    assert_near(cj.minimize(mixed, 0.0, (y, pd.Series(Y))).x, 6)


@pytest.mark.parametrize("read", [lambda y: y, lambda y: y.to_numpy()], ids=["array", "series"])
def test_columns_taken_anew_compile_nothing_and_are_current(read):
    frame, traces = pd.DataFrame({"y": Y}), []

    def fun(x, y):
        traces.append(1)
        return misfit(x, read(y))

    cj.minimize(fun, 0.0, frame["y"])
    before = len(traces)
    with compilations() as names:
        assert_near(cj.minimize(fun, 0.0, frame["y"]).x, 3)
        assert len(traces) == before
        frame.loc[0, "y"] = 4.0
        assert_near(cj.minimize(fun, 0.0, frame["y"]).x, 4)
    assert names == []


def test_a_frame_is_a_dict_of_its_columns_if_fun_needs_that():
    frame = pd.DataFrame({"t": [0, 1, 2], "y": [1.0, 3.0, 5.0], "name": list("abc")})
    line = lambda p, d: p[0] + p[1] * d["t"] - d.y  # noqa: E731
    fit = cj.least_squares(line, [0, 0], frame)
    assert_near(fit.x, [1, 2])
    assert cj.covariance(cj.sum_of_squares(line), fit, frame, absolute=True).valid


def test_series_as_the_axis_of_a_batch_a_grid_a_tolerance_or_a_methods_parameter():
    y, read = pd.Series(Y), lambda x, y: misfit(x, jnp.asarray(y))
    assert_near(cj.minimize_batch(misfit, 0.0, y).x, Y)
    assert_near(cj.minimize_batch(read, np.zeros(3), y, in_axes=(0, 0), gtol=1e-9 * y).x, Y)
    assert_near(cj.sweep(misfit, 0.0, {"y": y}, cj.broyden(y / 10)).x, Y)
    assert_near(cj.minimize(misfit, np.zeros(3), y, cj.lbfgs(initial=y)).x, Y)
    with pytest.warns(UserWarning, match=r"args\[0\], a Series, is shared.*in_axes"):
        assert_near(cj.minimize_batch(read, np.zeros(3), y).x, [3, 3, 3])


def test_an_error_of_a_callback_is_not_taken_for_a_wrong_reading():
    calls = []

    def fail(_):
        calls.append(1)
        raise TypeError("mine")

    with pytest.raises(TypeError, match="mine"):
        cj.minimize(lambda x, y: misfit(x, jnp.asarray(y)), 0.0, pd.Series(Y), callback=fail)
    assert calls == [1]


@pytest.mark.parametrize(
    ("x0", "args", "error", "message"),
    [
        (0.0, (np.ma.array(Y, mask=[0, 1, 0]), 0), ValueError, r"args\[0\] has masked"),
        (0.0, (pd.Series(Y), pd.Series(Y)[::-1]), ValueError, "different orders"),
        (0.0, (pd.Series(pd.to_datetime(TIMES)), 0), TypeError, "datetime64.*no array of numbers"),
        (pd.Series(list("ab")), (0, 0), TypeError, "not a number"),
    ],
)
def test_what_is_no_plain_array_names_its_cause(x0, args, error, message):
    with pytest.raises(error, match=message):
        cj.minimize(lambda x, a, b: misfit(x, a) + misfit(x, b), x0, args)


@pytest.mark.parametrize("read", [lambda d: d["t"], lambda d: jnp.abs(d.t)], ids=["key", "name"])
@pytest.mark.parametrize(
    ("column", "cause"),
    [
        (TIMES, "would wrap.*enable_x64"),
        (pd.to_datetime(TIMES), "datetime64.*elapsed time"),
        (pd.to_datetime(TIMES, utc=True), "UTC.*elapsed time"),
        (list("abc"), "no array of numbers"),
    ],
)
def test_a_column_that_jax_cannot_take_is_named_if_fun_reads_it(column, cause, read):
    frame = pd.DataFrame({"name": list("xyz"), "t": column, "y": Y})
    with jax.enable_x64(False):
        assert_near(cj.minimize(lambda x, d: misfit(x, d["y"]), 0.0, frame).x, 3)
        with pytest.raises(ValueError, match=rf"args\[0\]\['t'\].*{cause}"):
            cj.minimize(lambda x, d: misfit(x, read(d)), 0.0, frame)


def test_a_table_of_integers_is_refused_only_for_what_fun_reads():
    frame = pd.DataFrame({"t": TIMES, "y": [1, 2, 6]})
    with jax.enable_x64(False):
        assert_near(cj.minimize(lambda x, d: misfit(x, d["y"]), 0.0, frame).x, 3)
        for fun in (misfit, lambda x, d: misfit(x, d["t"])):
            with pytest.raises(ValueError, match=r"args\[0\].*would wrap"):
                cj.minimize(fun, 0.0, frame)


def test_a_column_that_fun_converts_itself_is_taken_and_not_blamed():
    frame = pd.DataFrame({"t": TIMES, "y": Y})
    days = lambda d: ((d["t"] - TIMES[0]) // 86_400_000).to_numpy()  # noqa: E731
    with jax.enable_x64(False):
        fit = cj.least_squares(lambda p, d: p[0] + p[1] * days(d) - d["y"], [0, 0], frame)
        assert_near(fit.x, np.polyfit([0, 1, 2], Y, 1)[::-1])
        with pytest.raises(KeyError, match="typo"):
            cj.least_squares(lambda p, d: p * days(d) - d["typo"], 0.0, frame)


def test_reading_a_series_x0_by_label_names_the_remedy():
    x0, fun = pd.Series({"a": 1.0, "b": 2.0}), lambda p: (p["a"] - 3) ** 2 + p["b"] ** 2
    with pytest.raises(TypeError, match=r"without labels.*to_dict"):
        cj.minimize(fun, x0)
    assert_near(cj.minimize(fun, x0.to_dict()).x["a"], 3)


@every_entry
@pytest.mark.parametrize(
    "times", [TIMES, TIMES.astype(np.uint64), TIMES[0], int(TIMES[0]), list(map(int, TIMES))]
)
def test_integers_that_would_wrap_are_refused(solve, times):
    with jax.enable_x64(False), pytest.raises(ValueError, match=r"args\[1\]\['t'\].*enable_x64"):
        solve(lambda x, _, data: misfit(x, jnp.asarray(data["t"])), 0.0, (1, {"t": times}))


@pytest.mark.parametrize(
    "call",
    [
        lambda: cj.sweep(misfit, 0.0, {"y": TIMES}),
        lambda: cj.minimize(misfit, 0.0, pd.Series(TIMES)),
        lambda: cj.minimize(lambda x, t: misfit(x, t.to_numpy()), 0.0, pd.Series(TIMES)),
        lambda: cj.minimize(lambda x, d: misfit(x, d.t), 0.0, types.SimpleNamespace(t=TIMES)),
        lambda: cj.least_squares(lambda x: x - TIMES[1:], 0.0),
        lambda: (link := cj.as_optax()).update(
            1.0, link.init(0.0), 0.0, value=1.0, grad=1.0, value_fn=misfit, y=TIMES
        ),
    ],
)
def test_so_are_those_that_arrive_in_other_ways(call):
    with jax.enable_x64(False), pytest.raises(ValueError, match=r"1,700,172,800,000.*would wrap"):
        call()


def test_integers_that_do_not_wrap_are_taken():
    assert_near(cj.minimize(misfit, 0.0, TIMES).x, TIMES.mean())
    with jax.enable_x64(False):
        days = lambda x, t: misfit(x, ((t - t[0]) // 86_400_000).to_numpy())  # noqa: E731
        assert_near(cj.minimize(days, 0.0, pd.Series(TIMES)).x, 1)
        assert_near(
            cj.minimize(lambda x: x[0] / 1e12, 2 * TIMES[:1], bounds=(TIMES[0], None)).x, 1.7e12
        )
