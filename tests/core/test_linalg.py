import numpy as np
import pytest

from conicjax.core.linalg import LONG, reductions


@pytest.mark.parametrize("size", [1, 7, LONG, LONG + 3])
def test_reductions_agree_with_numpy_whatever_the_length(size):
    a, b = np.random.default_rng(0).uniform(1, 2, (2, size))
    found = reductions([a, -b], [-a, b])
    np.testing.assert_allclose(found, [a.sum(), -b.sum(), -a.min(), b.max()], rtol=1e-12)
