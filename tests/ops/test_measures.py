import numpy as np
import pytest
import xarray as xr
from dipy.reconst import dti

import dtxr
from tests.support import field, matrices, random_tensors

ALL = ["cl", "cp", "cs", "ca", "fa", "ra", "md", "ad", "rd", "mode", "trace", "norm"]


def measured(values, **options):
    ds = field(np.diag(values), (1, 1, 1)).dti.shape_measures(ALL, **options)
    return {name: ds[name].item() for name in ALL}


@pytest.mark.parametrize(
    ("normalization", "expected"),
    [
        ("lambda1", [0.3, 0.3, 0.4]),
        ("trace", np.array([0.3, 0.6, 1.2]) / 2.1),
        ("norm", np.array([0.3, 0.6, 1.2]) / 1.65**0.5),
    ],
)
def test_shape_of_westins_example(normalization, expected):
    got = measured([0.4, 1, 0.7], normalization=normalization)
    assert [got["cl"], got["cp"], got["cs"], got["ca"]] == pytest.approx(
        [*expected, expected[0] + expected[1]], rel=1e-6
    )


def test_regularization_is_westin_41():
    assert measured([1e-3, 7e-4, 4e-4], regularization=5e-4)["cl"] == pytest.approx(0.3 / 1.5, rel=1e-6)


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ([1, 0, 0], {"cl": 1, "fa": 1, "ra": 1, "mode": 1}),
        ([1, 1, 0], {"cp": 1, "fa": 0.5**0.5, "ra": 0.5, "mode": -1}),
        ([1, 1, 1], {"cs": 1, "fa": 0, "ra": 0, "mode": 0}),
        ([1, -1, -2], {"cl": 1, "fa": 1, "rd": 0, "trace": 1}),
        ([0, 0, 0], {"cl": 0, "cs": 1, "fa": 0, "md": 0}),
    ],
)
def test_degenerate_tensors(values, expected):
    got = measured(values)
    assert {name: got[name] for name in expected} == pytest.approx(expected, abs=1e-6)


def test_agrees_with_dipy():
    ds = field(random_tensors((4, 9, 11))).dti.shape_measures(ALL, normalization="trace")
    tensors = matrices(ds.tensor)
    values = np.linalg.eigvalsh(tensors)[..., ::-1]
    by_values = {
        "cl": dti.linearity,
        "cp": dti.planarity,
        "cs": dti.sphericity,
        "fa": dti.fractional_anisotropy,
    }
    by_values |= {
        "md": dti.mean_diffusivity,
        "ad": dti.axial_diffusivity,
        "rd": dti.radial_diffusivity,
        "trace": dti.trace,
    }
    for name, function in by_values.items():
        np.testing.assert_allclose(ds[name], function(values), rtol=1e-5, err_msg=name)
    np.testing.assert_allclose(ds["mode"], dti.mode(tensors), atol=1e-5)
    np.testing.assert_allclose(ds["norm"], dti.norm(tensors), rtol=1e-6)
    assert ds.cl.normalization == "trace" and ds.md.units == "mm2/s"


def test_a_mask_set_after_the_fit_is_honoured(maps):
    out = maps.assign(mask=maps.mask & (maps.x > 0)).dti.shape_measures()
    xr.testing.assert_equal(out.fa, maps.fa.where(maps.x > 0))


def test_the_parts_sum_to_the_tensor():
    ds = field(random_tensors((3, 4, 5)) - 6e-4 * np.eye(3))
    total = sum(ds.dti.map_eigenvalues(part).tensor for part in ("line", "plane", "sphere"))
    np.testing.assert_allclose(total, ds.tensor, atol=1e-9)


@pytest.mark.parametrize(
    ("values", "arguments", "expected"),
    [
        ([4, 2, 1], {"method": "principal"}, [4, 0, 0]),
        ([4, 2, 1], {"method": "threshold", "threshold": 0.4}, [4, 2, 0]),
        ([4, 1.5, 1], {}, [2.5, 0, 0]),
        ([4, 3.5, 1], {}, [2.5, 2.5, 0]),
        ([4, 3.5, 3], {}, [3, 3, 3]),
        ([3, 2, 1], {}, [1, 0, 0]),  # a three-way tie
        ([4, 2, 1], {"method": np.square}, [16, 4, 1]),
    ],
)
def test_eigenvalue_maps(values, arguments, expected):
    out = field(np.diag(values), (1, 1, 1)).dti.shape_measures().dti.map_eigenvalues(**arguments)
    np.testing.assert_allclose(matrices(out.tensor)[0, 0, 0], np.diag(expected), atol=1e-5)
    assert "fa" not in out


def test_a_function_of_the_wrong_shape_is_named(maps):
    with pytest.raises(dtxr.ParameterError, match="must return the shape"):
        maps.dti.map_eigenvalues(np.sum)


@pytest.mark.parametrize(("weight", "brightness"), [("fa", np.sqrt(3 / 14)), ("cl", 1 / 3)])
def test_the_direction_colour_is_as_bright_as_its_weight(weight, brightness):
    colour = field(np.diag([2e-3, 3e-3, 1e-3]), (1, 1, 1)).dti.colors(weight=weight).direction_color
    assert colour.values.ravel() == pytest.approx([0, brightness, 0], abs=1e-6)
