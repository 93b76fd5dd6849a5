"""Solves of the kinds that came with 0.3.0 or changed in it, which saved `0.3.0/states.npz`.

With that release, `python -m tests.releases.states_0_3_0` stops each after two steps.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import conicjax as cj
from tests.interop.loops import X0, rosen
from tests.interop.saved_states import by_key_path

FILE = Path(__file__).parent / "0.3.0/states.npz"
STEPS = 2


def chain(x):
    return x**3 + x - jnp.roll(x, 1) / 2 - 1.5


BAND = np.eye(len(X0)) + np.roll(np.eye(len(X0)), -1, axis=1)
# The objective, the start, the method and the options. Each has its answer at ones.
SOLVES = {
    "many": (rosen, np.tile(X0, 15) / 10 + 1, "auto", {}),
    "newton": (rosen, X0 / 10 + 1, "newton", {}),
    "products": (rosen, X0 / 10 + 1, cj.newton(preconditioner=1e-3), {}),
    "constraints": (rosen, X0 / 10 + 1, "auto", {"constraints": cj.constraint(jnp.sum, upper=99)}),
    "fit": (cj.sum_of_squares(chain), X0, "auto", {}),
    "sparse_fit": (cj.sum_of_squares(chain, sparsity=BAND), X0, "auto", {}),
    "root": (cj.equations(chain), X0, "auto", {}),
    "sparse_root": (cj.equations(chain, sparsity=BAND), X0, "auto", {}),
    "large_root": (cj.equations(chain), np.zeros(2001), "auto", {}),
}

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    assert cj.__version__ == "0.3.0"
    states = {
        name: cj.minimize(fun, x0, (), method, max_steps=STEPS, **options).state
        for name, (fun, x0, method, options) in SOLVES.items()
    }
    FILE.parent.mkdir()
    np.savez_compressed(FILE, **by_key_path(states))
