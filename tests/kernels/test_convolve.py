import numpy as np
import pytest
from scipy import ndimage

from dtxr.kernels.convolve import convolve
from dtxr.kernels.formulas import PACK


@pytest.mark.parametrize(
    "shape", [(1, 1, 1), (3, 1, PACK), (2, 5, PACK - 1), (7, 6, 2 * PACK + 3), (4, 0, 2)]
)
@pytest.mark.parametrize("sizes", [(3, 5, 7), (1, 3, 1), (9, 1, 2 * PACK + 5), (1, 1, 3)])
def test_it_is_scipys_filter_with_zeros_outside(shape, sizes):
    random = np.random.default_rng(0)
    expected = volume = random.random(shape)
    taps = [random.dirichlet(np.ones(n)) for n in sizes]
    for axis, own in enumerate(taps):
        expected = ndimage.correlate1d(expected, own, axis, mode="constant")
    np.testing.assert_allclose(convolve(volume, taps), expected, atol=1e-6)
