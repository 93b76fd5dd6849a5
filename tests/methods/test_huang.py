"""The Broyden and Huang methods, and what holds of Wei and Li's Theorem 3.1."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import conicjax as cj
from conicjax.core.method import Point
from conicjax.curvature.base import Move
from conicjax.curvature.huang import MEMBERS as FORMULAS
from tests.methods.driver import drive

pytestmark = pytest.mark.slow

MEMBERS = ["bfgs", "dfp", "hoshino", "sr1", "mccormick", "pearson"]
WEIGHTS = np.arange(1.0, 6)
H0 = np.diag(WEIGHTS**-0.5)
NO_SHIFT, FIRST, SECOND, THIRD = (None, None), (1, 1.0), (2, 0.1), (3, None)


def bowl(x, quartic):
    return Point(x, np.sum(WEIGHTS * x**2 / 2 + quartic * x**4 / 4), WEIGHTS * x + quartic * x**3)


def line_minimiser(x, d, quartic):
    """The slope along d is an increasing cubic, so it has one real root."""
    slope = [quartic * d**4, 3 * quartic * d**3 * x, d**2 * (WEIGHTS + 3 * quartic * x**2)]
    roots = np.roots([*np.sum(slope, axis=1), d @ bowl(x, quartic).g])
    return roots[np.argmin(np.abs(roots.imag))].real


def halfway(a, b, rho):
    return -0.5 / b, -0.5 / a


OWN = FORMULAS | {"halfway": halfway}


@functools.partial(jax.jit, static_argnames="shift")
def _learn(state, move, index, rho, constant, *, shift):
    """The next state and direction. The member is data, so that one program serves them all."""

    def member(a, b, rho):
        return tuple(jnp.array([formula(a, b, rho) for formula in OWN.values()])[index])

    curvature = cj.huang(member, rho, shift, shift_constant=constant, exact=True).curvature
    state = curvature.learn(state, move)
    return state, curvature.propose(state, move.new).direction


FRESH = jax.device_get(jax.jit(cj.huang(exact=True).curvature.init)(np.ones(5)))


def iterates(member, shift=NO_SHIFT, *, n=5, quartic=1.0, rho=1.0, h0=None, fixed=None, steps=5):
    """Steps from all ones with searches in closed form. `fixed` is a constant shift A."""
    point = bowl(1.0 * (n >= WEIGHTS), quartic)
    state, path = FRESH if h0 is None else FRESH._replace(h=h0), [point.x]
    d = -point.g @ state.h / rho
    for _ in range(steps):
        t = line_minimiser(point.x, d, quartic)
        assert t > 0
        move = Move(point, point := bowl(point.x + t * d, quartic), d, t, 2e-12 * point.f)
        if fixed is not None:  # rule 2 gives any A, with the right μ
            shift = 2, float(fixed * np.linalg.norm(move.s) / abs(point.g @ move.y))
        index = list(OWN).index(member)
        state, d = jax.device_get(_learn(state, move, index, rho, shift[1], shift=shift[0]))
        path.append(point.x)
    return np.array(path)


def gaps(shift=NO_SHIFT, members=("dfp", "hoshino", "mccormick", "pearson"), **options):
    """The largest distance of the other members from BFGS, at each iterate."""
    expected = iterates("bfgs", shift, **options)
    found = np.array([iterates(member, shift, **options) for member in members])
    return np.linalg.norm(found - expected, axis=2).max(axis=0)


@pytest.mark.parametrize("h0", [None, H0], ids=["identity", "diagonal"])
def test_without_a_shift_all_members_give_the_same_iterates(h0):
    assert gaps(members=MEMBERS[1:], h0=h0).max() < 1e-13


@pytest.mark.parametrize(
    ("options", "third", "fifth", "second_from_h0"),
    [
        ({"shift": FIRST}, 9.0e-5, 7.4e-3, 3.2e-3),
        ({"shift": SECOND}, 7.0e-5, 7.8e-5, 3.9e-5),
        ({"shift": THIRD}, 8.7e-5, 6.6e-5, 5.4e-4),
        ({"fixed": 1e-2}, 1.1e-5, 6.4e-5, 6.0e-6),
        ({"fixed": 1e-4}, 1.1e-7, 6.5e-7, 6.0e-8),
    ],
    ids=str,
)
def test_with_a_shift_the_members_part(options, third, fifth, second_from_h0):
    found = gaps(**options)
    assert found[2] < 1e-14
    assert found[[3, 5]] == pytest.approx([third, fifth], rel=0.05)
    assert gaps(**options, h0=H0, steps=2)[2] == pytest.approx(second_from_h0, rel=0.05)


def test_the_counterexample_to_theorem_3_1():
    shared = [[11 / 18, 2 / 9, -1 / 6], [0.229190597, -0.086951528, 0.051573627]]
    third = [0.033077768, 0.030449465, 0.004713457]
    later = {
        "bfgs": [third, [0.006500981, -0.002305600, -0.001220867]],
        "dfp": [[0.032812147, 0.029986097, 0.003988711], [0.006308743, -0.002366274, -0.000951057]],
        "mccormick": [third, [0.007108950, -0.002139944, -0.002181792]],
    }
    for member, rest in later.items():
        found = iterates(member, n=3, quartic=0.0, fixed=1.0, steps=4)
        np.testing.assert_allclose(found[1:, :3], shared + rest, atol=1e-9, rtol=0)
        np.testing.assert_allclose(iterates(member, n=3, quartic=0.0, steps=3)[3], 0, atol=1e-14)


@pytest.mark.parametrize("shift", [FIRST, SECOND, THIRD], ids=str)
def test_with_two_variables_neither_the_member_nor_rho_matters(shift):
    assert gaps(shift, n=2, steps=4).max() < 1e-14
    doubled = iterates("bfgs", shift, n=2, rho=2.0, steps=4)
    np.testing.assert_allclose(doubled, iterates("bfgs", shift, n=2, steps=4), atol=1e-14)


def test_rho_matters_and_acts_as_a_scale_of_the_first_matrix():
    doubled = iterates("bfgs", rho=2.0)
    assert np.linalg.norm(doubled[5] - iterates("bfgs")[5]) == pytest.approx(2.4e-2, rel=0.05)
    for member in MEMBERS:
        np.testing.assert_allclose(iterates(member, rho=2.0), doubled, atol=1e-12)
        np.testing.assert_allclose(iterates(member, h0=np.eye(5) / 2), doubled, atol=1e-12)


@pytest.mark.parametrize(
    ("shift", "low", "high"),
    [(NO_SHIFT, 0, 1e-14), (THIRD, 0, 1e-14), (FIRST, 1.4e-2, 3.8e-2), (SECOND, 3.7e-4, 8e-4)],
    ids=str,
)
def test_only_the_third_shift_keeps_termination_on_a_quadratic(shift, low, high):
    for member, rho in itertools.product(sorted({*MEMBERS} - {"sr1"}), (1.0, 2.0)):
        x = iterates(member, shift, quartic=0.0, rho=rho)[5]
        assert low <= np.linalg.norm(WEIGHTS * x) / np.linalg.norm(WEIGHTS) <= high


def test_the_exact_form_takes_those_steps_with_a_users_member():
    options = {"shift": 1, "shift_constant": 1.0, "exact": True}
    expected = iterates("halfway", FIRST)
    for method in (cj.huang(halfway, **options), cj.broyden(0.5, **options)):
        run = drive(method, lambda x: bowl(x, 1.0).f, np.ones(5), (), 5)
        np.testing.assert_allclose(run.x[:6], expected, atol=1e-9)


NAMES = ["rosenbrock", "wood", "powell_singular", "helical_valley"]
PROBLEMS = [cj.problems.PROBLEMS[name]() for name in NAMES]


def classic(x, which, f_unit, x_unit):
    branches = [lambda x, p=p: p.fun(x[: len(p.x0)]) for p in PROBLEMS]
    return f_unit * jax.lax.switch(which, branches, x / x_unit)


def evaluations(method, f_unit=1.0, x_unit=1.0):
    counts = []
    for which, problem in enumerate(PROBLEMS):
        x0 = x_unit * np.pad(problem.x0, (0, 4 - len(problem.x0)))
        args = (np.int32(which), *np.array([f_unit, x_unit]))
        run = drive(method, classic, x0, args)
        errors = np.abs(run.x[:, : len(problem.x0)] / x_unit - problem.minimiser)
        # A singular Hessian leaves the square root of the error, and less.
        close = errors.max(axis=1) <= (1e-3 if problem.name == "powell_singular" else 1e-8)
        counts.append(np.min(np.where(close, run.evaluations, np.inf)))
    return np.array(counts)


DEFAULT_FORMS = {
    "sr1, shift 1": cj.huang("sr1", shift=1),
    "mccormick, shift 2": cj.huang("mccormick", shift=2),
    "pearson, shift 3": cj.huang("pearson", shift=3),
    "bfgs": cj.broyden(1.0),
    "dfp": cj.broyden(0.0),
    "ssbroyden": cj.ssbroyden(),
}


@pytest.mark.parametrize("method", DEFAULT_FORMS.values(), ids=DEFAULT_FORMS)
def test_the_default_forms_solve_the_classics_in_any_units(method):
    counts = evaluations(method)
    assert counts.max() <= 150
    # Powers of four leave the rounding as it is, square roots included.
    np.testing.assert_array_equal(evaluations(method, 2.0**-70, 2.0**30), counts)


def test_theta_can_be_swept_and_a_right_first_matrix_takes_one_step():
    problem = cj.problems.random_quadratic(4, condition=1e6)
    inverse = np.linalg.inv(problem.args[0])

    def solve(theta):
        method = cj.broyden(theta, initial=inverse)
        result = cj.minimize(
            problem.fun, problem.x0, problem.args, method, gtol=1e-6, certify=False
        )
        return result.num_evals, cj.inverse_hessian(result).dense()

    counts, learned = jax.jit(jax.vmap(solve))(np.array([0.0, 0.5, 1.0]))
    np.testing.assert_array_equal(counts, 2)
    np.testing.assert_allclose(learned, np.stack([inverse] * 3), atol=1e-8)


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: cj.huang("mcormick"), ValueError, "Did you mean 'mccormick'"),
        (lambda: cj.huang(rho=0), ValueError, "rho must be finite and positive"),
        (lambda: cj.huang(shift=4), ValueError, "shift must be None, 1, 2 or 3"),
        (lambda: cj.dfp(shift=True), ValueError, "shift must be None, 1, 2 or 3"),
        (lambda: cj.bfgs(shift=3, shift_constant=1), ValueError, "needs shift=1 or shift=2"),
        (lambda: cj.bfgs(shift=1, shift_constant=-1), ValueError, "shift_constant must be"),
        (lambda: cj.broyden(-1), ValueError, "theta must be"),
        (
            lambda: cj.minimize(jnp.sum, [1.0], method=cj.huang(lambda a, b, rho: a)),
            TypeError,
            "must return two scalars",
        ),
    ],
)
def test_wrong_arguments_are_named(build, error, message):
    with pytest.raises(error, match=message):
        build()
