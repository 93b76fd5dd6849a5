"""Our counts beside Table 3 of Lukšan, *Quasi-Newton methods without projections for
unconstrained minimization*.

    python -m benchmarks.luksan_table3                 # Table 3
    python -m benchmarks.luksan_table3 --differences   # Table 4, with grad="differences"

The paper takes its problems from another one that we do not have, so each is identified by its
counts alone. "Matched" means that the counts follow the paper's across most of its six rules,
"guessed" that they are merely of similar size, and "unknown" that we have no candidate.
"""

import argparse
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import conicjax as cj
from conicjax.problems import Problem

GTOL, MAX_STEPS = 1e-8, 300


def _valley(x: Array) -> Array:
    return 10 * (x[0] - x[1]) ** 2 + (x[0] - 1) ** 2


def _bowl(x: Array) -> Array:
    return jnp.sum(10 * (16 - jnp.arange(1, 7)) * (x - 1) ** 2)


def _chain(x: Array) -> Array:
    links = 10 * (10 - jnp.arange(1, 10)) * (x[:-1] ** 2 - x[1:]) ** 2
    return (1 - x[0]) ** 2 + (1 - x[-1]) ** 2 + jnp.sum(links)


def _steep_bowl(x: Array) -> Array:
    return jnp.sum(jnp.arange(1, 11) ** 3 * (x - 1) ** 2)


def _well(x: Array) -> Array:
    return 1 - jnp.exp(-jnp.sum(x**2) / 60)


def _copies(problem: Problem, n: int = 20) -> Problem:
    def fun(x: Array) -> Array:
        return jnp.sum(jax.vmap(problem.fun)(x.reshape(-1, problem.x0.size)))

    return Problem(f"copies of {problem.name}", fun, np.resize(problem.x0, n))


class Row(NamedTuple):
    status: str
    problem: Problem | None
    table3: str  # steps-evaluations for rule 5, Davidon, DFP, BFGS and Hoshino; A is unsolved
    table4: str | None = None  # rule 5 with differences


def rows() -> list[Row]:
    def own(name: str, fun: Callable[[Array], Array], x0: Any) -> Problem:
        return Problem(name, fun, np.asarray(x0, float))

    p, i = cj.problems, np.arange(1, 31)
    problems = [
        own("valley^4", lambda x: _valley(x) ** 4, [-1.2, 1]),
        own("valley^(1/4)", lambda x: _valley(x) ** 0.25, [-1.2, 1]),
        p.rosenbrock(),
        p.wood(),
        p.powell_singular(),
        p.cragg_levy(),
        p.biggs_exp6(),
        own("bowl", _bowl, np.zeros(6)),
        own("bowl + bowl^2/50", lambda x: _bowl(x) + _bowl(x) ** 2 / 50, np.zeros(6)),
        own("chain", _chain, [-1.2, *[0] * 8, 1]),
        own("steep bowl^3", lambda x: _steep_bowl(x) ** 3, np.zeros(10)),
        own("steep bowl^(1/3)", lambda x: _steep_bowl(x) ** (1 / 3), np.zeros(10)),
        _copies(p.rosenbrock()),
        _copies(p.wood()),
        _copies(p.powell_singular()),
        None,
        None,
        own("well", _well, (-1.0) ** i * (1 + i / 30)),
    ]
    printed = [
        ("guessed", "45-51 50-55 217-232 69-75 56-62", "49-152"),
        ("guessed", "26-58 37-94 31-72 32-74 26-66", "37-147"),
        ("matched", "41-52 41-57 34-40 36-49 34-43", "52-177"),
        ("matched", "53-72 48-78 103-125 48-63 55-73", "64-374"),
        ("matched", "37-41 34-40 102-119 50-56 50-56", "32-170"),
        ("guessed", "41-45 39-42 A 50-53 80-86", "45-241"),
        ("matched", "37-41* 43-55* A 39-45* 47-54*", "A"),
        ("guessed", "6-13 8-22 6-13 6-13 6-13", "7-63"),
        ("guessed", "17-25 18-34 79-93 20-29 25-33", "18-137"),
        ("matched", "133-187 149-261 A 107-146 117-140", None),
        ("guessed", "83-120 95-146 A 188-224 227-263", None),
        ("matched", "122-176 122-220 101-174 103-242 98-196", None),
        ("guessed", "84-99 78-123 268-295 108-144 133-148", None),
        ("guessed", "123-149 101-171 A 114-163 135-159", None),
        ("guessed", "141-159 151-181 A 132-147 136-148", None),
        ("unknown", "43-93 46-289 48-85 42-91 48-87", None),
        ("unknown", "44-82 63-304 51-88 47-84 48-85", None),
        ("guessed", "4-8 5-12 2-7 2-7 2-7", None),
    ]
    return [
        Row(status, problem, table3, table4)
        for (status, table3, table4), problem in zip(printed, problems, strict=True)
    ]


@functools.partial(jax.jit, static_argnums=(0, 4))
def _path(
    funs: tuple[Callable[[Array], Array], ...], which: int, x0: Array, method: Any, grad: str
) -> tuple[cj.Result, Array]:
    """A solve with its history, and ‖g‖₂ along it. Problems of one size share a compilation."""

    def fun(x: Array) -> Array:
        return jax.lax.switch(which, funs, x)

    result = cj.minimize(
        fun, x0, (), method, gtol=0.0, max_steps=MAX_STEPS, grad=grad, history=True
    )
    return result, jnp.linalg.norm(jax.vmap(jax.grad(fun))(result.history.x), axis=1)


def counts(problem: Problem, among: list[Problem], method: Any, grad: str) -> str:
    """Steps-evaluations under the paper's stopping rules.

    They are ‖g‖₂ ≤ 1e-8, f ≤ 1e-16, or two steps running of length at most 1e-8. A solve that
    ends sooner by itself counts in full, marked ! if it is no success. * marks f > 1e-3.
    """
    funs = tuple(other.fun for other in among if other.x0.size == problem.x0.size)
    result, slopes = jax.device_get(_path(funs, funs.index(problem.fun), problem.x0, method, grad))
    history, steps = result.history, int(result.num_steps)
    short = np.linalg.norm(np.diff(history.x, axis=0), axis=1) <= 1e-8
    met = (slopes <= GTOL) | (history.value <= 1e-16) | np.r_[False, False, short[1:] & short[:-1]]
    if met[: steps + 1].any():
        steps = int(np.argmax(met))
        evals, mark = history.num_evals[steps], ""
    elif result.status == cj.Status.MAX_STEPS:
        return "A"
    else:
        evals, mark = result.num_evals, "" if result.success else "!"
    return f"{steps}-{evals}{'*' if history.value[steps] > 1e-3 else ''}{mark}"


def _line(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description="Compare with Lukšan's Table 3 or 4.")
    parser.add_argument("--differences", action="store_true", help="Table 4 in place of Table 3")
    parser.add_argument("--rule", type=int, default=5, help="our rule; the paper's column is 5")
    parser.add_argument("rows", type=int, nargs="*", help="the rows to run; all by default")
    given = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    methods = {
        "ours, exact": cj.projection_free(given.rule, exact=True),
        "ours, default": cj.projection_free(given.rule),
        "ours, dog-leg": cj.projection_free_dogleg(given.rule),
    }
    theirs = ["paper, rule 5"]
    if not given.differences:
        theirs += [f"paper, {name}" for name in ("Davidon", "DFP", "BFGS", "Hoshino")]
    _line("row", "problem", "identity", *theirs, *methods)
    _line(*["---"] * (3 + len(theirs) + len(methods)))
    grad = "differences" if given.differences else "reverse"
    table = rows()
    known = [row.problem for row in table if row.problem]
    for number, row in enumerate(table, 1):
        printed = row.table4 if given.differences else row.table3
        if printed is None or (given.rows and number not in given.rows):
            continue
        problem = row.problem
        ours = [counts(problem, known, m, grad) if problem else "" for m in methods.values()]
        name = f"{problem.name}, n = {problem.x0.size}" if problem else ""
        _line(number, name, row.status, *printed.split(), *ours)


if __name__ == "__main__":
    main()
