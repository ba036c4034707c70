import numpy as np
import pytest
from dipy.core.sphere import Sphere
from dipy.reconst.shm import real_sh_tournier

from dtxr.kernels.fibers.harmonics import basis, count_of, half_sphere, order_of


@pytest.mark.parametrize("order", [0, 2, 8, 16])
def test_the_basis_is_orthonormal_and_that_of_mrtrix(order):
    points = half_sphere(5000)
    ours, sphere = basis(points, order), Sphere(xyz=points)
    np.testing.assert_allclose(ours.T @ ours * 4 * np.pi / len(points), np.eye(count_of(order)), atol=5e-3)
    theirs = real_sh_tournier(order, sphere.theta, sphere.phi, legacy=False)[0]
    np.testing.assert_allclose(ours, theirs, atol=1e-10)
    assert order_of(ours.shape[1]) == order and order_of(ours.shape[1] + 1) is None
