import numpy as np
import pytest
from scipy import ndimage

from dtxr.kernels.convolve import gaussian_taps
from dtxr.kernels.images import Image
from dtxr.kernels.registration.filters import filtered


@pytest.mark.parametrize("edge", [False, True])
@pytest.mark.parametrize("shape, first", [((7, 9, 11, 9), 0), ((3, 5, 26, 49), 1), ((2, 1, 3), 0)])
def test_a_field_is_filtered_as_scipy_does_it(shape, first, edge):
    field = theirs = np.random.default_rng(0).normal(size=shape)
    taps = [gaussian_taps(1.5, 4), gaussian_taps(1, 1), gaussian_taps(4, 9)]
    for axis, own in enumerate(taps, first):
        theirs = ndimage.correlate1d(theirs, own, axis, mode="nearest" if edge else "constant")
    np.testing.assert_allclose(filtered(field, taps, first, edge=edge), theirs, atol=1e-6)


def test_a_hole_changes_a_blurred_image_only_near_it():
    data = np.random.default_rng(0).uniform(1, 2, (20, 41, 50)).astype(np.float32)
    holed, affine = data.copy(), np.diag([2, 1, 0.7, 1])
    holed[0, 0, 0] = np.nan
    whole, other = (Image(each, affine).blurred(2).data[:, 6:] for each in (data, holed))
    np.testing.assert_allclose(whole, other, 1e-5)
    assert 0 < np.isnan(whole).mean() < 0.5
