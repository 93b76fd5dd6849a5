import numpy as np

from benchmarks import workloads
from benchmarks.timing import Row, speed_up, table


def test_only_valid_runs_of_peers_make_the_figure():
    ours = Row("ours", "ours", 2.0, 1.0)
    others = [
        Row("slow", "peer", 10.0, 1.0),
        Row("fast", "peer", 6.0, 0.995),
        Row("wrong", "peer", 1.0, 0.99),
        Row("ours by default", "default", 4.0, 1.0),
        Row("floor", "note", 0.5),
    ]
    assert (speed_up([ours, *others]), speed_up([ours, *others], "default")) == (3.0, 1.5)
    assert speed_up([ours._replace(solved=0.99), *others]) is None
    assert table("title", [ours, *others]).count("does not count") == 1


def test_answers_are_judged_by_their_own_gradients():
    x = np.ones((4, 8))
    x[0, 0], x[1, 0] = 1.001, np.nan
    assert workloads.multistart(4).solved(x) == 0.5
