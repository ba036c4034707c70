import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from dtxr.kernels.eigen import compose, decompose
from tests.support import SQUARE, UPPER

SPECTRA = [
    (3, 2, 1),
    (1, 1, 1),
    (2, 1, 1),
    (2, 2, 1),
    (1, 0, 0),
    (1, 1, 0),
    (0, 0, 0),
    (1, -1, -2),
    (1, 0, -1),
]
SPECTRA += [
    s
    for gap in (1e-2, 1e-4, 1e-6, 1e-7)
    for s in [(1 + gap, 1, 0.3), (2, 1 + gap, 1), (1 + 2 * gap, 1 + gap, 1)]
]


@pytest.mark.parametrize("scale", [1e-3, 1e-12, 1e6])
@pytest.mark.parametrize("spectrum", SPECTRA)
def test_matches_lapack_even_at_equal_eigenvalues(spectrum, scale):
    axes = np.concatenate(
        [Rotation.random(300, np.random.default_rng(0)).as_matrix(), Rotation.create_group("O").as_matrix()]
    )
    tensors = (axes * spectrum @ axes.swapaxes(1, 2) * scale)[:, UPPER[0], UPPER[1]].T.astype(np.float32)
    values, vectors = decompose(tensors)
    expected = np.linalg.eigvalsh(tensors.T.astype(float)[:, SQUARE])[:, ::-1].T
    np.testing.assert_allclose(values, expected, rtol=0, atol=3e-7 * scale)
    assert (np.diff(values, axis=0) <= 0).all()
    np.testing.assert_allclose(np.einsum("ain,bin->nab", vectors, vectors) - np.eye(3), 0, atol=1e-6)
    np.testing.assert_allclose(compose(values, vectors), tensors, rtol=0, atol=2e-6 * scale)


def test_a_tensor_with_any_gap_is_nan_throughout():
    tensors = np.ones((6, 3), np.float32)
    tensors[0, 0], tensors[4, 1] = np.nan, np.inf
    for result in decompose(tensors):
        assert np.isnan(result[..., :2]).all() and np.isfinite(result[..., 2]).all()
