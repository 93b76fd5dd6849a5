"""The kernel's own exp, log and so on: against wider arithmetic, and against XLA at the edges."""

import functools
import itertools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax import lax
from scipy import special

from conicjax.kernel import compiled
from conicjax.kernel.functions import FUNCTIONS

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
LONG = np.longdouble
PI, LN2 = 4 * np.arctan(LONG(1)), np.log(LONG(2))
SIZE = 4096  # of every call, so that a kernel is compiled once
BINARY = {"pow", "atan2", "atan2pi", "rem", "nextafter", "zeta", "polygamma"}
NAMES = [name for name in FUNCTIONS if hasattr(lax, f"{name}_p")]


def sinpi(x):
    return np.sin(PI * (x - np.rint(x))) * np.where(np.fmod(np.rint(x), 2), -1, 1)


def cospi(x):
    return sinpi(0.5 - np.fmod(abs(x), 2)) + 0


def digamma(x):
    """SciPy's loses digits beside the negative poles."""
    reflected = special.digamma(1 - x) - PI * cospi(x.astype(LONG)) / sinpi(x.astype(LONG))
    return np.where((x < 0) & (x != np.floor(x)), reflected, special.digamma(x))


# The exact function, and the error that is allowed in ulps.
ELEMENTARY = {
    "exp": (np.exp, 1.1),
    "expm1": (np.expm1, 1.5),
    "exp2": (np.exp2, 1.1),
    "exp2m1": (lambda x: np.where(abs(x) < 1, np.expm1(x * LN2), np.exp2(x) - 1), 3),
    "logistic": (lambda x: 1 / (1 + np.exp(-x)), 2.5),
    "sinh": (np.sinh, 2.5),
    "cosh": (np.cosh, 2),
    "tanh": (np.tanh, 3),
    "log": (np.log, 1.5),
    "log1p": (np.log1p, 2),
    "log2": (np.log2, 2),
    "log2p1": (lambda x: np.log1p(x) / LN2, 2.5),
    "pow": (np.power, 1),
    "cbrt": (np.cbrt, 1),
    "asinh": (np.arcsinh, 2.5),
    "acosh": (np.arccosh, 2.5),
    "atanh": (np.arctanh, 2.5),
    "sin": (np.sin, 1.7),
    "cos": (np.cos, 1.7),
    "tan": (np.tan, 3.5),
    "asin": (np.arcsin, 2.5),
    "acos": (np.arccos, 1.5),
    "atan": (np.arctan, 2.5),
    "atan2": (np.arctan2, 3),
    "sinpi": (sinpi, 2),
    "cospi": (cospi, 2),
    "tanpi": (lambda x: sinpi(x) / cospi(x), 4),
    "asinpi": (lambda x: np.arcsin(x) / PI, 3.5),
    "acospi": (lambda x: np.arccos(x) / PI, 3.5),
    "atanpi": (lambda x: np.arctan(x) / PI, 3.5),
    "atan2pi": (lambda y, x: np.arctan2(y, x) / PI, 3.5),
    "rem": (np.fmod, 0),
}
# SciPy's function, and the size below which the error is taken as absolute.
SPECIAL = {
    "erf": (special.erf, 0),
    "erfc": (special.erfc, 1e-3),
    "erf_inv": (special.erfinv, 0),
    "lgamma": (special.gammaln, 10),
    "digamma": (digamma, 10),
    "bessel_i0e": (special.i0e, 0),
    "bessel_i1e": (special.i1e, 0),
}


def everything(x, y):
    return {name: getattr(lax, name)(*(x, y)[: 1 + (name in BINARY)]) for name in NAMES}


KERNEL = jax.jit(jax.vmap(compiled(everything)))


def run(dtype, x, y=1.0):
    x, y = np.broadcast_arrays(np.asarray(x, dtype), np.asarray(y, dtype))
    found = KERNEL(np.resize(x, SIZE), np.resize(y, SIZE))
    return {name: np.asarray(values)[: x.size] for name, values in found.items()}


def assert_accurate(name, found, x, y):
    function, allowed = ELEMENTARY[name]
    exact = function(*(x.astype(LONG), y.astype(LONG))[: 1 + (name in BINARY)])
    rounded, tiny = exact.astype(x.dtype), np.finfo(x.dtype).tiny
    if np.finfo(LONG).eps == np.finfo(x.dtype).eps:  # this machine has nothing wider
        allowed += 3
    close = abs(found - exact) <= allowed * np.spacing(abs(rounded)).astype(LONG)
    flushed = (abs(exact) < 2 * tiny) & (abs(found) < 2 * tiny)
    good = close | flushed | (found == rounded) | (np.isnan(found) & np.isnan(exact))
    assert good.all(), (name, x[~good], y[~good], found[~good], exact[~good])


@functools.cache
def samples(dtype):
    random, info, n = np.random.default_rng(0), np.finfo(dtype), SIZE // 4

    def draw():
        sizes = np.r_[random.uniform(-20, 20, n), random.uniform(info.minexp, info.maxexp, n)]
        spread = random.choice([-1, 1], 2 * n) * 2**sizes
        return np.r_[random.uniform(-1, 1, n), random.normal(0, 6, n), spread].astype(dtype)

    x, y = draw(), draw()
    return x, y, run(dtype, x, y)


@pytest.fixture(params=[np.float32, np.float64], scope="module")
def dtype(request):
    return request.param


def test_every_function_is_tested():
    assert set(FUNCTIONS) == {*ELEMENTARY, *SPECIAL, "nextafter", "zeta", "polygamma"}


@pytest.mark.parametrize("name", [name for name in ELEMENTARY if name in NAMES])
def test_elementary_functions_are_accurate(dtype, name):
    x, y, found = samples(dtype)
    assert_accurate(name, found[name], x, y)


@given(data=st.data())
def test_any_floats(dtype, data):
    floats = st.floats(width=np.finfo(dtype).bits, allow_subnormal=False)
    x, y = np.array(data.draw(st.lists(st.tuples(floats, floats), min_size=8)), dtype).T
    for name, found in run(dtype, x, y).items():
        if name in ELEMENTARY:
            assert_accurate(name, found, x, y)


@pytest.mark.parametrize("name", SPECIAL)
def test_special_functions_match_scipy(dtype, name):
    x, _, found = samples(dtype)
    function, floor = SPECIAL[name]
    keep = (abs(x) > 1e-30) & (abs(x) < 1e30)
    expected, error = function(x[keep].astype(float)).astype(dtype), 16 * np.finfo(dtype).eps
    np.testing.assert_allclose(found[name][keep], expected, rtol=error, atol=error * floor)


def test_polygamma_and_zeta_match_scipy(dtype):
    m, x = np.meshgrid(np.arange(1, 6), np.r_[np.geomspace(1e-3, 1e4, 50), np.arange(-30.25, 0)])
    m, x, error = m.ravel(), x.astype(dtype).ravel().astype(float), 32 * np.finfo(dtype).eps
    np.testing.assert_allclose(run(dtype, m, x)["polygamma"], special.polygamma(m, x), rtol=error)
    for s in (m + 1, m + 0.25):
        np.testing.assert_allclose(run(dtype, s, x)["zeta"], special.zeta(s, x), rtol=error)


def test_edges_match_xla(dtype):
    info = np.finfo(dtype)
    edges = np.array([0, 0.5, 1, 2, 3, 1000, info.max, np.inf, np.nan], dtype)
    x, y = np.array(list(itertools.product(np.r_[edges, -edges], repeat=2))).T
    found, expected = run(dtype, x, y), jax.jit(everything)(x, y)
    # Where XLA's versions disagree with each other, or overflow inside.
    skipped = {
        "digamma": x == 0,
        "lgamma": abs(x) == info.max,
        "exp2": abs(x) == 1000,
        "polygamma": (abs(x) > 3) | (y <= 0) | ~(y <= 1000),
        "zeta": (abs(x) > 3) | (abs(y) > 1000) | (y < 0),
    }
    for name in NAMES:
        keep = ~skipped.get(name, np.zeros(x.size, bool))
        ours, theirs = found[name][keep], np.asarray(expected[name])[keep]
        same = np.isclose(ours, theirs, 1e-5, info.tiny) & (np.signbit(ours) == np.signbit(theirs))
        same |= np.isnan(ours) & np.isnan(theirs)
        if name == "lgamma":  # XLA's may miss the roots at 1 and 2
            same |= (ours == 0) & (abs(theirs) < 1e-6)
        assert same.all(), (name, x[keep][~same], y[keep][~same], ours[~same], theirs[~same])


def test_nextafter(dtype):
    x, y, found = samples(dtype)
    np.testing.assert_array_equal(found["nextafter"], np.nextafter(x, y))


def test_exact_results(dtype):
    info = np.finfo(dtype)
    powers = [(b, n) for b in range(-60, 61) for n in range(54) if abs(b**n) < 2 / info.eps]
    found = run(dtype, *zip(*powers, strict=True))["pow"]
    np.testing.assert_array_equal(found, [b**n for b, n in powers])
    k = np.arange(info.minexp, info.maxexp)
    np.testing.assert_array_equal(run(dtype, 2, k)["pow"], np.ldexp(1.0, k))
    np.testing.assert_array_equal(run(dtype, k)["exp2"], np.ldexp(1.0, k))
    np.testing.assert_array_equal(run(dtype, np.arange(200) ** 3)["cbrt"], np.arange(200))
    found = run(dtype, [0, 1, 2])
    assert found["exp"][0] == found["cos"][0] == found["cosh"][0] == 1
    assert found["log"][1] == found["lgamma"][1] == found["lgamma"][2] == 0


def test_large_powers_are_accurate(dtype):
    x = np.linspace(0.5, 2, SIZE - 1, dtype=dtype)
    y = (np.resize([0.999, -0.97], x.size) * np.finfo(dtype).maxexp / np.log2(x)).astype(dtype)
    assert_accurate("pow", run(dtype, x, y)["pow"], x, y)


def test_angles_next_to_multiples_of_a_right_angle(dtype):
    nearest = 6381956970095103 * 2.0**797 if dtype == np.float64 else 16367173 * 2.0**72
    x = np.r_[np.rint(np.geomspace(1, 1e15, 2000)) * PI / 2, nearest].astype(dtype)
    found = run(dtype, x)
    for name in ("sin", "cos", "tan"):
        assert_accurate(name, found[name], x, x)
