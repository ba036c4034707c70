import numpy as np
import pytest
from scipy import ndimage

from dtxr.kernels import convolve, masking
from dtxr.kernels.morphology import share


@pytest.mark.parametrize("radii", [(0, 0, 0), (1, 2, 0), (3, 3, 3), (0, 30, 12)])
def test_the_share_in_a_box_counts_only_voxels_on_the_grid(radii):
    mask = np.random.default_rng(0).random((8, 9, 11)) < 0.9
    inside, on_grid = (
        ndimage.uniform_filter(image.astype(float), 2 * np.array(radii) + 1, mode="constant")
        for image in (mask, np.ones_like(mask))
    )
    np.testing.assert_allclose(share(mask, np.array(radii)), inside / on_grid, atol=1e-6)


def test_the_matrices_blur_as_a_gaussian_filter_does():
    image, sigmas = np.random.default_rng(0).random((5, 12, 30)), (4.5, 0.7, 1.5)
    blurred = masking._filtered(image, list(map(masking._gaussian_matrix, sigmas, image.shape)))
    np.testing.assert_allclose(blurred, ndimage.gaussian_filter(image, sigmas, mode="constant"), rtol=1e-5)


def test_finding_the_brain_needs_no_compiled_filter(head, monkeypatch):
    monkeypatch.setattr(convolve, "_filter", None)
    assert head.dti.auto_mask()["mask"].any()
