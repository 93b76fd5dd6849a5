"""Solves of the kinds whose states have changed since 0.2.0, which saved `0.2.0/states.npz`.

With that release, `python -m tests.releases.states_0_2_0` stops each at every stage named here.
"""

from pathlib import Path

import jax
import numpy as np

import conicjax as cj
from tests.interop.loops import X0, rosen
from tests.interop.saved_states import by_key_path

FILE = Path(__file__).parent / "0.2.0/states.npz"
MANY = np.tile(X0, 15)
# The start, the method and the options.
SOLVES = {
    "auto": (X0, "auto", {}),
    "many": (MANY, "auto", {}),
    "bounded": (X0, "auto", {"bounds": (-2.0, 2.0)}),
    "initial": (X0, cj.auto(initial=1e-3), {}),
    "exact": (X0, cj.auto(exact=True), {}),
    "newton": (X0, "newton", {}),
    "differences": (X0, "auto", {"grad": "differences"}),
}
STAGES = ["descending", "probing", "ended"]


def states_of(x0, method, options):
    def until(limit):
        return cj.minimize(rosen, x0, method=method, max_evals=limit, **options)

    end = until(10**5)
    earlier = (until(limit).state for limit in range(int(end.num_evals) - 1, 0, -1))
    probing = next(s for s in earlier if s.engine.evidence.is_open and s.engine.evidence.phase == 0)
    return dict(zip(STAGES, [until(7).state, probing, end.state], strict=True))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    assert cj.__version__ == "0.2.0"
    np.savez_compressed(FILE, **by_key_path({n: states_of(*solve) for n, solve in SOLVES.items()}))
