import numpy as np
import pytest
import xarray as xr
from scipy import interpolate, linalg, ndimage, optimize

import dtxr
from tests.support import angle, field, label, matrices, oblique, principal, random_tensors, stick

METHODS = ["gaussian", "log_euclidean", "nonlinear", "bspline"]


@pytest.mark.parametrize(
    ("sigma", "size"),
    [(2.0, None), ((1.0, 4.0, 0.0), None), (3.0, (5, 5, 3)), ({"z": 2, "x": 3, "y": 1}, (9, 9, 3))],
)
def test_gaussian_is_scipys_renormalised(sigma, size):
    ds = field(random_tensors((9, 11, 13)), affine=oblique())
    inside = np.random.default_rng(0).random((9, 11, 13)) > 0.3
    ds["tensor"] = ds.tensor.where(inside[None])
    per_axis = [sigma[d] for d in "xyz"] if isinstance(sigma, dict) else sigma
    options = {
        "sigma": (np.array(per_axis) / (2.0, 2.5, 3.0))[::-1],
        "mode": "constant",
        "axes": (-3, -2, -1),
    }
    options["radius"] = size and [n // 2 for n in size[::-1]]
    expected = ndimage.gaussian_filter(ds.tensor.fillna(0).values, **options) / ndimage.gaussian_filter(
        1.0 * inside, **options
    )
    np.testing.assert_allclose(
        ds.dti.smooth(sigma, size=size).tensor, np.where(inside, expected, np.nan), atol=2e-9
    )


@pytest.mark.parametrize("method", METHODS)
def test_edges_neither_shrink_nor_bleed(method):
    ds = field(stick([1, 2, 3]), (8, 9, 10))
    ds["mask"] = (ds.x + ds.y + ds.z > 9) & (ds.x != 7)
    ds["tensor"] = ds.tensor.where(ds.mask, 1.0)
    np.testing.assert_allclose(ds.dti.smooth(1.5, method=method).tensor, ds.tensor.where(ds.mask), rtol=2e-5)


def test_what_came_from_the_old_tensor_goes(maps):
    noisy = maps.assign(tensor=maps.tensor.copy()).dti.eigen()
    noisy.tensor[0, 13, 17, 15] = -1e-3
    assert noisy.dti.smooth(0)["flags"][13, 17, 15] == 1
    out = noisy.dti.smooth(5.0)
    assert (
        set(out.data_vars) == {"mask", "tensor", "s0", "flags", "labels", "true_tensor"}
        and "eigen" not in out.dims
    )
    assert out["flags"][13, 17, 15] == 0


def test_log_euclidean_is_the_mean_logarithm_and_fills_invalid_tensors():
    tensors = random_tensors((1, 1, 3))
    tensors[0, 0, 1] = np.diag([1e-3, 1e-3, -1e-4])
    out = matrices(field(tensors).dti.smooth(1.0, method="log_euclidean").tensor)
    values, vectors = np.linalg.eigh(tensors[0, 0, ::2])
    logarithms = vectors * np.log(values)[:, None] @ vectors.swapaxes(1, 2)
    np.testing.assert_allclose(out[0, 0, 1], linalg.expm(logarithms.mean(axis=0)), atol=1e-8)


def test_bspline_is_the_smoothing_spline():
    tensors = random_tensors((1, 1, 80))
    out = field(tensors).dti.smooth((2.0, 0, 0), method="bspline").tensor.values[0, 0, 0]
    expected = interpolate.make_smoothing_spline(
        np.arange(80.0), tensors[0, 0, :, 0, 0], lam=2.0**4 / (2 * np.log(2)) ** 2
    )
    np.testing.assert_allclose(out[20:60], expected(np.arange(20, 60)), rtol=2e-3)


@pytest.mark.parametrize("method", ["gaussian", "bspline"])
@pytest.mark.parametrize(("slices", "masked"), [(1, False), (3, False), (9, True)])
def test_few_slices_are_blurred_in_their_plane_by_sigma_and_no_more(method, slices, masked):
    wave = 1 + 0.1 * np.cos(np.sqrt(2 * np.log(2)) / 3 * np.arange(200))  # which sigma=3 halves
    ds = field(wave[:, None, None] * 1e-3 * np.eye(3), (slices, 5, 200))
    out = (ds.assign(mask=ds.z == 4) if masked else ds).dti.smooth(3.0, method=method)
    assert np.ptp(out.tensor.values[0, slices // 2, 2, 60:140]) / 2e-4 == pytest.approx(0.5, abs=0.01)


@pytest.mark.parametrize("method", ["gaussian", "log_euclidean", "bspline"])
def test_tensors_of_no_weight_have_no_say(method):
    ds = field(stick([1, 2, 3]), (20, 20, 20))
    weights = np.ones((20, 20, 20))
    weights[5:9, :, 3:6] = weights[:, 10] = 0
    spoilt = ds.assign(tensor=ds.tensor.where(weights[None] > 0, 0.05))
    np.testing.assert_allclose(
        spoilt.dti.smooth(1.0, method=method, weights=weights).tensor, ds.tensor, rtol=1e-4
    )


@pytest.fixture(scope="module")
def noisy():
    return dtxr.phantom("ring", shape=(32, 32, 12), snr=12, bvecs=20).dti.fit().dti.shape_measures().compute()


def direction_error(ds):
    return angle(principal(ds), principal(ds.assign(tensor=ds.true_tensor)))[label(ds, "ring")].mean()


@pytest.mark.parametrize("weights", [None, "cl"])
@pytest.mark.parametrize("method", METHODS)
def test_each_method_lowers_the_direction_error(noisy, method, weights):
    assert direction_error(noisy.dti.smooth(2.0, method=method, weights=weights)) < 0.6 * direction_error(
        noisy
    )


def test_weights_decide_who_counts():
    ds = field(np.array([1.0, 2, 4]).reshape(1, 1, 3, 1, 1) * np.eye(3))
    out = ds.dti.smooth(1.0, weights=np.array([[[1.0, 0, 3]]]))
    assert out.tensor[0, 0, 0, 1] == pytest.approx((1 + 3 * 4) / 4)


def test_nonlinear_blurs_a_border_less_than_a_gaussian_that_removes_as_much_noise(noisy):
    ring = label(noisy, "ring").values
    flat, border = (
        ~ndimage.binary_dilation(ring, iterations=4),
        ndimage.binary_dilation(ring) & ~ndimage.binary_erosion(ring),
    )

    def error(ds, where):
        return np.linalg.norm((matrices(ds.tensor) - matrices(ds.true_tensor))[where])

    kept = noisy.dti.smooth(2.0, method="nonlinear")
    sigma = optimize.brentq(lambda s: error(noisy.dti.smooth(s), flat) - error(kept, flat), 0.5, 4, xtol=0.01)
    assert error(kept, border) < 0.8 * error(noisy.dti.smooth(sigma), border)


def test_the_measures_carry_a_pyramid_through(maps):
    pyramid = maps.chunk(z=9).dti.smooth(scales=[0, 4, 8]).dti.shape_measures().compute()
    assert pyramid.cl.dims == ("scale", "z", "y", "x")
    xr.testing.assert_equal(pyramid.cl.sel(scale=0, drop=True), maps.cl)
    xr.testing.assert_equal(pyramid.cl.sel(scale=8, drop=True), maps.dti.smooth(8).dti.shape_measures().cl)


def test_without_edges_nonlinear_spreads_by_sigma_along_each_axis():
    size = np.ones((21, 21, 21))
    size[10, 10, 10] = 2
    out = field(size[..., None, None] * np.eye(3)).dti.smooth((2, 1, 0.5), method="nonlinear", contrast=1e3)
    bump = out.tensor[0] - 1
    spreads = [float((bump * (bump[dim] - 10) ** 2).sum()) for dim in "xyz"]
    assert spreads == pytest.approx([4, 1, 0.25], abs=0.01)


def test_nonlinear_takes_from_a_lighter_neighbour_in_proportion():
    ds = field(np.array([1.0, 2]).reshape(1, 1, 2, 1, 1) * np.eye(3))
    out = ds.dti.smooth((0.5, 0, 0), method="nonlinear", contrast=1e3, weights=np.array([[[4.0, 1]]]))
    assert out.tensor.values[0, 0, 0] == pytest.approx([1 + 0.125 / 4, 2 - 0.125])  # one step of σ² / 2
