"""Wrong use names the file, the key and the remedy, and writes nothing."""

import sys
import tracemalloc

import pytest

from conicjax.cli import limits

MODEL = """\
import numpy as np
data = 3
def loss(x, scale=1.0):
    return scale * (x**2).sum()
def needy(x, weight):
    return weight * x.sum()
def counted(x, k: int):
    return k * x.sum()
def broken(x):
    return {}["key"]
def numpy(x):
    return np.exp(x).sum()
def branching(x):
    return x[0] if x[0] > 0 else -x[0]
def vector(x):
    return x
"""
WOOD = 'problem = "wood"\n'
CONIC = 'problem = "random_conic"\n'
NAMED = 'problem = "model.py:loss"\nx0 = { rate = 1, size = 2 }\n'


def own(name):
    return f'problem = "model.py:{name}"\nx0 = [1, 2]\n'


FAULTS = [
    ("", "problem: This key is required"),
    (WOOD + "metod = 'bfgs'", "metod: Unknown key 'metod'. Did you mean 'method'?"),
    (WOOD + "options.gtoll = 1", "options.gtoll: Unknown key 'gtoll'. Did you mean 'gtol'?"),
    (WOOD + "gtol = 1", "gtol: Unknown key here. Move 'gtol' under [options]"),
    (WOOD + "[options]\nseed = 1", "options.seed: Unknown key here. Move 'seed' above"),
    (WOOD + "seed = 1\nSeed = 2", "Seed: 'seed' is given twice"),
    (WOOD + "seed = 1\nseed = 2", "Give each key once"),
    (WOOD + "method = bfgs\n", "line 3", "method = bfgs", "quotes"),
    (WOOD + "options.gtol = .5", "a digit on each side"),
    (WOOD + "options.gtol = -1", "options.gtol: ", "greater than or equal to 0, got -1"),
    (WOOD + "options.gtol = '1,5'", "options.gtol: Expected a number, got '1,5'"),
    (WOOD + "options.gtol = true", "options.gtol: Expected a number"),
    (WOOD + "options.max_steps = 2.5", "options.max_steps: Expected a whole number"),
    (WOOD + "options = 3", "options: Expected a table"),
    (WOOD + "dtype = 'flaot32'", "dtype: ", "Did you mean 'float32'?"),
    (WOOD + "x0 = [1, 2]", "x0: Expected shape (4,), got (2,)"),
    (WOOD + "x0 = [[1], [2, 3]]", "x0: ", "equal length"),
    (WOOD + "x0 = [nan, 1, 1, 1]", "x0: Expected a number"),
    (WOOD + "method = []", "method: Name one"),
    (WOOD + "method = ['auto', 'lbgfs']", "method[1]: ", "Did you mean 'lbfgs'?"),
    (WOOD + "method = ['auto', 'AUTO']", "method[1]: ", "label"),
    (WOOD + "method = { name = 'lbfgs', memroy = 3 }", "method.memroy: ", "mean 'memory'?"),
    (WOOD + "method = { name = 'lbfgs', memory = 0 }", "method: memory must be at least 1"),
    (WOOD + "method = { memory = 3 }", "method[0].name: This key is required"),
    (WOOD + "method = 'lbfgs'\nmethod_grid.memory = [3, 0]", "method_grid: memory must be"),
    (WOOD + "method = 'dfp'\nbounds.lower = 0", "method: ", "does not take bounds"),
    (WOOD + "bounds = { lower = 1, upper = [2, 2, 0, 2] }", "bounds: ", "x[2]"),
    (WOOD + "starts.count = 3", "starts.lower: Random starts need a finite limit for x[0]"),
    (WOOD + "starts = { count = 3, points = [1] }", "starts: Give either"),
    (WOOD + "starts.points = [[1, 1, 1, 1], [1]]", "starts.points[1]: Expected shape (4,)"),
    (WOOD + "parameters.n = 3", "parameters.n: wood takes no further arguments"),
    ('problem = "rosenbrok"', "problem: ", "Did you mean 'rosenbrock'?"),
    (CONIC + "parameters.n = 0", "parameters: n must be at least 1"),
    (CONIC + "grid.n = [2, 3]", "grid: A grid cannot change the size"),
    (CONIC + "grid.strength = [0.5, -1]", "grid: strength must be"),
    (CONIC + "grid.strength = []", "grid.strength: Expected a list"),
    (CONIC + "grid.seed = { start = 0, stop = 1, cuont = 2 }", "grid.seed.cuont: ", "'count'?"),
    (CONIC + "grid.n = { start = 0, stop = 1, count = 2, scale = 'log' }", "grid.n: A log scale"),
    ('problem = "modle.py:loss"', "problem: Cannot read", "Did you mean 'model.py'?"),
    ('problem = "model.py"', "problem: Expected 'file.py:name'"),
    ('problem = "code\\fit.py:loss"', "problem: ", "forward slashes"),
    ('problem = "model.py:loss"', "x0: Your own function needs a start"),
    ('problem = "typo.py:loss"', "problem: SyntaxError", "typo.py, line 1"),
    ('problem = "quits.py:loss"', "problem: SystemExit", "quits.py, line 2"),
    (own("los"), "problem: In model.py", "Did you mean 'loss'?"),
    (own("data"), "problem: Expected a function"),
    (own("needy"), "parameters.weight: The function needs this"),
    (own("loss") + "grid.scael = [1]", "grid.scael: ", "Did you mean 'scale'?"),
    (own("loss") + "grid.scale = [1]\nparameters.Scale = 2", "grid.scale: ", "fixed value"),
    (own("counted") + "grid.k = [1.5]", "grid.k: ", "whole numbers"),
    (own("broken"), "problem: KeyError: 'key'", 'model.py, line 10: return {}["key"]'),
    (own("numpy"), "model.py, line 12", "Use jax.numpy"),
    (own("branching"), "model.py, line 14", "jnp.where"),
    (own("vector"), "problem: fun must return a real scalar"),
    (NAMED + "bounds.lower.rat = 0", "bounds.lower.rat: ", "Did you mean 'rate'?"),
    (NAMED + "bounds.lower = [0, 0]", "bounds.lower: The variables have names"),
    (NAMED + "starts.points = [{ rate = 2 }]", "starts.points[0].size: This key is required"),
]


@pytest.mark.parametrize("fault", FAULTS, ids=[fault[1][:40] for fault in FAULTS])
def test_fault(desk, fault):
    desk.write("model.py", MODEL)
    desk.write("typo.py", "def loss(x)")
    desk.write("quits.py", "import sys\nsys.exit(0)")
    result = desk.run(fault[0])
    assert result.exit_code == 2
    assert result.stderr.startswith("Error: job.toml: ")
    for part in fault[1:]:
        assert part in result.stderr
    assert str(desk.root / "conicjax") not in result.stderr
    assert not (desk.path / "results").exists()


def test_another_format_is_refused_for_that_alone(desk):
    desk.write("job.toml", "version = 2\nnew_key = 1")
    message = "Error: job.toml: version: This conicjax reads format 1, and the file is 2.\n"
    assert desk.call("run", "job.toml").stderr == message


@pytest.mark.parametrize(
    ("config", "cause"),
    [
        (CONIC + "grid.seed = { start = 0, stop = 1, count = 1e15 }", "grid: This run has 1,000,0"),
        (WOOD + "starts = { count = 2e6, lower = 0, upper = 1 }", "machine is 1,838,235"),
        (CONIC + "parameters.n = 1e9", "1 problem, and the limit on this machine is 0"),
        (WOOD + "method_grid.a = { start = 0, stop = 1, count = 1e5 }", "the limit is 10,000"),
    ],
)
def test_a_run_too_large_is_refused_before_it_allocates(desk, monkeypatch, config, cause):
    monkeypatch.setattr(limits, "machine_memory", lambda: 10**9)
    desk.run("")  # loads the modules
    tracemalloc.start()
    result = desk.run(config)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.exit_code == 2
    assert cause in result.stderr
    assert peak < 5e6


def test_asking_for_plots_without_matplotlib_says_how_to_install_it(desk, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    result = desk.run(WOOD + "output.plots = true")
    assert result.exit_code == 2
    assert (
        "output.plots: Plots need Matplotlib. In a checkout of conicjax, run: pip" in result.stderr
    )
