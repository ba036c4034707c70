"""Tensors have nine channels, of which eight are handled at once. Other images have three or four."""

import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation

from dtxr.kernels.registration.cells import Cells
from dtxr.kernels.registration.features import DEVIATORIC, INSIDE, Features
from dtxr.kernels.registration.forces import normals
from dtxr.kernels.registration.pulling import pull, reorient

SHAPE = (9, 12, 14)
CELLS = Cells.of(np.random.default_rng(0).random(SHAPE) < 0.9)
CHOSEN = tuple(CELLS.index.T)


def field(seed, *shape):
    return np.random.default_rng(seed).normal(size=shape).astype(np.float32)


@pytest.mark.parametrize("channels", [3, 4, 9])
def test_each_channel_is_pulled_as_scipy_does_it(channels):
    image, shift = Features(field(0, 8, 13, 11, channels), np.eye(4)), field(1, 3, *SHAPE)
    out, theirs = np.zeros((2, *SHAPE, channels), np.float32)
    pull(image, np.eye(4), shift, CELLS, out)
    places = (np.indices(SHAPE) + shift)[:, *CHOSEN]
    for k in range(channels):
        theirs[*CHOSEN, k] = ndimage.map_coordinates(image.data[..., k], places, order=1, mode="nearest")
    np.testing.assert_allclose(out, theirs, atol=1e-5)


@pytest.mark.parametrize("channels", [3, 4, 9])
def test_the_normal_equations_are_those_of_weighted_least_squares(channels):
    (fixed, moved), weights = field(0, 2, *SHAPE, channels), np.arange(channels) / 4
    slopes = np.array(np.gradient(0.3 * fixed + 0.7 * moved, axis=(0, 1, 2)))[:, *CHOSEN]
    columns = np.concatenate([slopes, (fixed - moved)[None, *CHOSEN]])
    theirs = np.einsum("ink,jnk,k->nij", columns, columns, weights)
    ours = normals(fixed, moved, weights, 0.3, CELLS)
    np.testing.assert_allclose(ours[:, :6], theirs[:, *np.triu_indices(3)], atol=1e-4)
    np.testing.assert_allclose(ours[:, 6:10], theirs[:, 3], atol=1e-4)


def test_a_rotation_turns_every_tensor_in_the_brain_and_no_other():
    def matrices(image):
        a, b, xy, xz, yz = np.moveaxis(image[..., DEVIATORIC:], -1, 0) / 2**0.5
        b = b / 3**0.5
        return np.moveaxis(np.array([[a - b, xy, xz], [xy, -a - b, yz], [xz, yz, 2 * b]]), (0, 1), (-2, -1))

    moved, matrix = field(0, *SHAPE, 9), np.eye(4)
    matrix[:3, :3] = turn = Rotation.from_rotvec([0.3, -0.5, 0.2]).as_matrix()
    theirs, inside = matrices(moved), np.zeros(SHAPE, bool)
    inside[CHOSEN] = moved[*CHOSEN, INSIDE] > 0
    theirs[inside] = turn.T @ theirs[inside] @ turn
    still, stress = np.zeros((3, *SHAPE), np.float32), np.ones((*SHAPE, 3, 3), np.float32)
    reorient(moved, matrix, still, CELLS, field(1, *SHAPE, 9), stress)
    np.testing.assert_allclose(matrices(moved), theirs, atol=1e-5)
    assert inside.sum() > 256 and not stress[CHOSEN][~inside[CHOSEN]].any()


@pytest.mark.parametrize("shape", [(9, 12, 13, 9), (*SHAPE, 8)])
def test_a_field_of_another_shape_is_refused(shape):
    with pytest.raises(ValueError, match="of a registration must"):
        normals(field(0, *SHAPE, 9), field(0, *shape), np.ones(9), 0.5, CELLS)
