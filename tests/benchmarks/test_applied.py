import csv

import jax
import numpy as np
import pytest

from benchmarks.applied import problems


@pytest.fixture(scope="module")
def everything():
    return problems.load()


def test_the_halves_are_disjoint_and_alike(everything):
    halves = [problems.load(half) for half in problems.HALVES]
    tuning, held_out = ({p.name for p in half} for half in halves)
    assert not tuning & held_out
    assert tuning | held_out == {p.name for p in everything}
    assert len(tuning) == len(held_out) >= 12
    assert ("logistic_cancer" in tuning) != ("softmax_wine" in tuning)
    assert all(sum(p.x0.size >= 300 for p in half) >= 5 for half in halves)


def test_sizes_span_4_to_over_1000(everything):
    sizes = [p.x0.size for p in everything]
    assert min(sizes) == 4 and max(sizes) > 1000


def test_every_problem_has_a_reference_of_its_size(everything):
    with open(problems.REFERENCES) as lines:
        sizes = {row["problem"]: int(row["n"]) for row in csv.DictReader(lines)}
    assert sizes == {p.name: p.x0.size for p in everything}
    assert all(np.isfinite(p.f_ref) for p in everything)


def test_the_plain_objective_gives_one_float64(everything):
    for p in everything:
        value = jax.eval_shape(p.objective, p.x0)
        assert (value.shape, value.dtype) == ((), np.float64), p.name


def test_an_unknown_half_is_refused():
    with pytest.raises(ValueError, match="held-out"):
        problems.load("test")
