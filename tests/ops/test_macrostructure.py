import itertools

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from dtxr.model.grid import Grid
from tests.support import field, matrices, oblique, random_tensors, stick

SCALARS = ["lattice_index", "structural_similarity", "organization", "blurred_similarity", "anisotropy_index"]


def test_closed_forms_in_a_uniform_field():
    ds = field(stick([1, 2, 3]), (3, 4, 5)).dti.shape_measures().dti.macrostructure([*SCALARS, "deviatoric"])
    fa = ds.fa.values
    for name, expected in zip(SCALARS, [(fa + fa**2) / 2, 1, 2 / 3 * fa**2, 1, 2 / 3 * fa**2], strict=True):
        np.testing.assert_allclose(ds[name], expected, rtol=1e-5, err_msg=name)
    np.testing.assert_allclose(
        matrices(ds.deviatoric)[0, 0, 0], stick([1, 2, 3]) - 2.3e-3 / 3 * np.eye(3), atol=1e-9
    )


@pytest.mark.parametrize("neighborhood", ["3d", "in_plane"])
def test_matches_a_plain_loop(neighborhood):
    d = random_tensors((3, 4, 5))
    d[1, 1, 1] = np.nan
    ds = field(d, affine=oblique())
    out = ds.dti.macrostructure(neighborhood=neighborhood, sigma=3.0)
    t = d - np.trace(d, axis1=-1, axis2=-2)[..., None, None] / 3 * np.eye(3)
    present = [index for index in np.ndindex(3, 4, 5) if index != (1, 1, 1)]
    blurred = matrices(ds.dti.smooth(3.0).tensor)
    for a, others in itertools.product(present, [np.array(present)]):
        rows, weights = [], []
        for b in map(tuple, others[np.abs(others - a).max(axis=1) == 1]):
            if neighborhood == "3d" or b[0] == a[0]:
                tt, dd, norms = (
                    np.sum(t[a] * t[b]),
                    np.sum(d[a] * d[b]),
                    np.linalg.norm(d[a]) * np.linalg.norm(d[b]),
                )
                rows.append([np.sqrt(3 / 8 * max(tt, 0) / dd) + 0.75 * tt / norms, dd / norms, tt / norms])
                weights.append(1 / np.linalg.norm(np.subtract(a, b) * (3.0, 2.5, 2.0)))
        cosine = np.sum(d[a] * blurred[a]) / np.linalg.norm(d[a]) / np.linalg.norm(blurred[a])
        np.testing.assert_allclose(
            [out[name].values[a] for name in SCALARS[:4]], [*np.average(rows, 0, weights), cosine], atol=1e-5
        )
    assert np.isnan(out.lattice_index[1, 1, 1])


def test_does_not_change_when_the_tensors_are_rotated():
    d, r = random_tensors((3, 4, 5)), Rotation.from_rotvec([0.3, 1, -2]).as_matrix()
    before, after = (field(tensors).dti.macrostructure(SCALARS) for tensors in (d, r @ d @ r.T))
    for name in SCALARS:
        np.testing.assert_allclose(after[name], before[name], atol=2e-5)


def test_similarity_falls_up_the_pyramid(maps):
    out = maps.dti.macrostructure(scales=[0, 5, 10])
    similarity = out.blurred_similarity.mean(["z", "y", "x"]).values
    assert similarity[0] == pytest.approx(1) and similarity[0] > similarity[1] > similarity[2]
    assert "scale" in out.lattice_index.dims


def test_in_plane_means_the_acquired_slice_on_a_sagittal_scan():
    ds = field(stick(np.eye(3)[[0, 1, 2, 0]]), (4, 4, 4))  # uniform within each slice across x
    ds = ds.assign_coords(Grid((4, 4, 4), np.eye(4), "PSR").coords())
    np.testing.assert_allclose(ds.dti.macrostructure(neighborhood="in_plane").structural_similarity, 1, 1e-6)
