"""Writes this release's saved states: `python -m tests.interop.saved_states`.

Run it once for each release and keep the older files, which later releases must still open.
They are arrays by key path, as in an Orbax checkpoint, which would also record where it was made.
"""

import functools
from pathlib import Path

import jax
import numpy as np

import conicjax as cj
from tests.interop.loops import X0, rosen, step

METHODS = ["bfgs", "auto"]
FOLDER = Path(__file__).parent / "saved"
STEPS = 10


class Run:
    """One method on one problem, both as a `Solver` and as an optax optimiser."""

    def __init__(self, name):
        self.solver, self.optimiser = cj.Solver(rosen, name), cj.as_optax(name)
        self._step = jax.jit(functools.partial(step, self.optimiser, rosen))

    def start(self):
        return {"solver": self.solver.init(X0), "params": X0, "optax": self.optimiser.init(X0)}

    def advance(self, states, steps):
        for _ in range(steps):
            params, state = self._step(states["params"], states["optax"])
            states = {
                "solver": self.solver.step(states["solver"]),
                "params": params,
                "optax": state,
            }
        return states


def by_key_path(tree):
    return {
        jax.tree_util.keystr(path, simple=True, separator="."): leaf
        for path, leaf in jax.tree.leaves_with_path(tree)
    }


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    FOLDER.mkdir(exist_ok=True)
    for name in METHODS:
        run = Run(name)
        arrays = by_key_path(run.advance(run.start(), STEPS))
        np.savez_compressed(FOLDER / f"{cj.__version__}-{name}.npz", **arrays)
