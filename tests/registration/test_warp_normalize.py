import numpy as np
import pytest
import xarray as xr

import dtxr
from dtxr.ops.registration.normalize import jacobian_within
from tests.registration.known import by_field, pose
from tests.registration.test_warp import box, map_on
from tests.support import angle, no_compute, principal, world_points


@pytest.mark.parametrize("chunks", [None, {"z": 3}])
def test_the_jacobian_is_the_closed_form_inside_the_mask(chunks):
    grid = box()
    x = world_points(grid)[..., 0]
    ds = map_on(grid, x > -3, "mask").to_dataset()
    swell = by_field(lambda p: 0.01 * p[..., :1] ** 2 * [1, 0, 0], box((44, 44, 44), (1, 1, 1), tilt=False))
    found = jacobian_within(ds.chunk(chunks) if chunks else ds, swell._lazy)
    assert (found.chunks is None) == (chunks is None)
    np.testing.assert_allclose(found, np.where(x > -3, 1 + 0.02 * x, np.nan), atol=1e-4)


def test_the_signal_is_refused_before_anything_is_registered(head):
    with pytest.raises(dtxr.DatasetError, match=r"normalize.*only rigidly"):
        head.dti.normalize(None)


@pytest.mark.slow
def test_a_larger_turned_head_lands_on_its_template_from_a_file_or_a_store(maps, tmp_path):
    matrix = pose((0, 12, 20), (30, 0, -10)) @ np.diag([1.1, 1.1, 1.1, 1])
    table = {"bvals": [0] + [1000] * 12, "bvecs": np.vstack([np.zeros(3), dtxr.directions(12)])}
    still = dtxr.phantom("head", shape=(30, 34, 26), **table)
    scan = dtxr.from_arrays(
        still.dwi.transpose("x", "y", "z", "volume").values,
        bvals=table["bvals"],
        bvecs=table["bvecs"] @ matrix[:3, :3].T / 1.1,
        affine=matrix @ still.dti.affine,
        bvec_frame="world",
    )
    own = scan.dti.auto_mask().dti.fit().dti.shape_measures("fa").compute()
    (file,) = maps.fa.dti.export(tmp_path)
    maps[["tensor", "mask"]].dti.to_zarr(tmp_path / "template.zarr")
    for template in (file, tmp_path / "template.zarr"):
        with no_compute():
            out = dtxr.normalize(own, template=template, model="affine")
        out = out.compute()
        fibre = (maps.fa.values > 0.5) & out["mask"].values
        assert fibre.sum() > 200 and np.median(angle(principal(out), principal(maps))[fibre]) < 4
        assert float(out.jacobian.mean()) == pytest.approx(1.1**3, rel=0.05)
        assert (out.jacobian.notnull() == out["mask"]).all()
    options = {"spacing": 7}
    apart = own.dti.warp(own.dti.register(maps, using="fa"), **options)
    xr.testing.assert_equal(own.dti.normalize(maps, using="fa", **options).drop_vars("jacobian"), apart)
