import re

import numpy as np
import pytest

from conicjax.cli import demo

pytestmark = pytest.mark.every_jax


def gauss_newton(resamples):
    b = np.tile(demo.CERTIFIED, (len(resamples), 1))
    for _ in range(20):
        decay = np.exp(-b[:, 1:] * demo.X)
        jacobian = np.stack([1 - decay, b[:, :1] * demo.X * decay], axis=-1)
        residuals = (resamples - b[:, :1] * (1 - decay))[..., None]
        b = b + np.linalg.solve(jacobian.mT @ jacobian, jacobian.mT @ residuals)[..., 0]
    return b


def test_demo_matches_nist_and_an_independent_bootstrap(desk):
    process = desk.spawn("demo")
    printed, _ = process.communicate(timeout=300)
    rows = [line.split()[1:] for line in printed.splitlines() if re.match(r"b\d ", line)]
    fit, intervals = np.array(rows[:2], float), np.array(rows[2:], float)
    assert process.returncode == 0
    np.testing.assert_allclose(fit[:, 1], [238.94212918, 0.00055015643181], rtol=1e-7)
    assert not re.search(r"\de[-+]", printed)
    assert "NIST" in printed
    assert re.search(r"Compile: [\d.]+ s\. Run: [\d.]+ s", printed)
    counts = re.findall(r"([\d,]+)  [A-Z_]+:", printed)
    assert sum(int(count.replace(",", "")) for count in counts) == 4096
    assert not any(desk.path.iterdir())

    refits = gauss_newton(demo.resample(demo.CERTIFIED))
    np.testing.assert_allclose(intervals[:, 3:].T, np.percentile(refits, [2.5, 97.5], 0), rtol=1e-4)
    # NIST's certified standard deviations come from the linearised model.
    certified = [[2.7070075241, 7.2668688436e-6]] * 2
    np.testing.assert_allclose(intervals[:, :2].T, certified, rtol=1e-6)
    np.testing.assert_allclose(intervals[:, 2], certified[0], rtol=0.05)
