"""Gaussian spots against Picasso's hand-written fitter, on one core.

python -m benchmarks.spots PYTHON    # an interpreter that has picassosr 0.11

Picasso needs Numba, which holds NumPy and llvmlite back, so it runs in a process of its own.
The two sides take turns. Both fit the same float32 images from the same starts.
"""

import argparse
import statistics
import subprocess
import tempfile
from pathlib import Path

import jax
import numpy as np

import conicjax as cj
from benchmarks.timing import machine, median_seconds, pin_to
from benchmarks.workloads import spot_residuals

SIZE, BOX, ROUNDS = 16_384, 7, 3
PEER = """
import statistics, sys, timeit
import numpy as np
from picasso.fitting import gaussfit
given = dict(np.load(sys.argv[1]))
def fit():
    return gaussfit.fit_spots(gaussfit.SPHERICAL, given["images"], given["starts"], tolerance=1e-6)
np.save(sys.argv[2], fit()[0])
print(statistics.median(timeit.repeat(fit, number=1, repeat=5)))
"""


def problems() -> tuple[np.ndarray, np.ndarray]:
    """Counts of photons, and the starts that each image itself suggests."""
    rng = np.random.default_rng(0)
    truth = rng.uniform([200, 2.5, 2.5, 0.9, 10], [1000, 3.5, 3.5, 1.4, 40], (SIZE, 5))
    images = rng.poisson(jax.vmap(spot_residuals, (0, None))(truth, np.zeros((BOX, BOX))))
    low, high, ones = images.min((1, 2)), images.max((1, 2)), np.ones(SIZE)
    starts = np.stack([high - low, 3 * ones, 3 * ones, 1.2 * ones, low], axis=1)
    return starts.astype(np.float32), images.astype(np.float32)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("python", type=Path)
    python = parser.parse_args().python
    pin_to(1)
    jax.config.update("jax_enable_x64", True)
    (starts, images), fun = problems(), cj.sum_of_squares(spot_residuals)
    times: dict[str, list[float]] = {"float64": [], "float32": [], "Picasso": []}
    results = {}
    with tempfile.TemporaryDirectory() as folder:
        given, found = Path(folder, "given.npz"), Path(folder, "found.npy")
        np.savez(given, starts=starts, images=images)
        for _ in range(ROUNDS):
            printed = subprocess.check_output([python, "-c", PEER, given, found])
            times["Picasso"].append(float(printed.split()[-1]))
            for dtype in ("float64", "float32"):
                with jax.enable_x64(dtype == "float64"):
                    inputs = starts.astype(dtype), images.astype(dtype)
                    timed = median_seconds(lambda i=inputs: cj.minimize_batch(fun, *i), 5)
                times[dtype].append(timed[0])
                results[dtype] = timed[1]
        theirs = np.load(found)
    peer = statistics.median(times["Picasso"])
    print(f"{machine()}\nPicasso: {1e3 * peer:.0f} ms")
    for dtype, result in results.items():
        ours, gap = statistics.median(times[dtype]), np.max(abs(result.x - theirs)[:, 1:3])
        print(
            f"conicjax in {dtype}: {1e3 * ours:.0f} ms, a ratio of {peer / ours:.2f}; "
            f"{np.mean(result.success):.1%} certified; centres within {gap:.0e} pixels of Picasso's"
        )


if __name__ == "__main__":
    main()
