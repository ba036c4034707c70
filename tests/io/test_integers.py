"""Labels keep all their digits. Those of the Allen atlas reach 614,454,277."""

import nibabel as nib
import numpy as np
import pytest
import xarray as xr

import dtxr
from tests.support import field, stick

LARGE = [(614454277, np.int32), (4_000_000_001, np.uint32), (2**53 - 1, np.int64)]


@pytest.fixture(params=LARGE, ids=lambda pair: pair[1].__name__)
def labelled(request):
    value, dtype = request.param
    ds = field(stick([1, 0, 0]), (3, 3, 6))
    labels = np.zeros((3, 3, 6), dtype)
    labels[..., :3], labels[..., 3:] = value - 1, value
    return ds.assign(labels=(("z", "y", "x"), labels), mask=ds.y > 0), value


def test_through_seeds_sample_and_tables(labelled):
    ds, value = labelled
    tracts = ds.dti.track("labels").sample("labels", name="id", interpolation="nearest")
    held = tracts.to_dataset()
    assert set(held.label.values.tolist()) == set(held.id.values.tolist()) == {value - 1, value}
    assert tracts.connectome("labels")["count"].sel(source=value - 1, target=value) == 36
    stats = ds.dti.region_stats("labels", "labels")
    assert stats.label.values.tolist() == stats.labels.sel(statistic="median").values.tolist()


def test_through_streamline_files(labelled, tmp_path):
    ds, value = labelled
    tracts = ds.dti.track("labels").sample("labels", name="id", interpolation="nearest").compute()
    tracts.save(tmp_path / "t.trx"), tracts.to_zarr(tmp_path / "t.zarr"), tracts.save(tmp_path / "t.vtk")
    for name in ("t.trx", "t.zarr"):
        held = dtxr.open_tracts(tmp_path / name).to_dataset()
        assert int(held.label.max()) == int(held.id.max()) == value
    raw, title = (tmp_path / "t.vtk").read_bytes(), b"label 1 36 double\n"
    assert int(np.frombuffer(raw, ">f8", 36, raw.index(title) + len(title)).max()) == value
    with pytest.raises(dtxr.FileError, match=r"seven digits.*\.trx"):
        tracts.save(tmp_path / "t.trk")
    assert not (tmp_path / "t.trk").exists()


@pytest.mark.parametrize("convention", ["mrtrix", "nrrd"])
def test_through_images_and_stores(labelled, convention, tmp_path):
    ds, value = labelled
    ds = ds.assign(labels=ds.labels + ds.labels.dtype.type(2 * (value > 2**52)))  # past float64 too
    (path,) = ds.labels.dti.export(tmp_path, convention=convention)
    assert dtxr.open_image(path).values.tolist() == ds.labels.values.tolist()
    shifted = ds.assign_coords(x=ds.x + 0.2)
    assert (
        dtxr.open_image(path, like=shifted, resample="nearest").values.tolist() == ds.labels.values.tolist()
    )
    ds.dti.to_zarr(tmp_path / "a.zarr")
    assert xr.open_zarr(tmp_path / "a.zarr").labels.values.tolist() == ds.labels.values.tolist()


def test_through_an_image_with_an_intercept(tmp_path):
    image = nib.Nifti1Image(np.full((2, 2, 2), 614454276, np.int32), np.eye(4))
    image.header.set_slope_inter(1, 1)
    nib.save(image, tmp_path / "a.nii")
    assert int(dtxr.open_image(tmp_path / "a.nii").max()) == 614454277


def test_sample_refuses_what_it_would_round():
    ds = field(stick([1, 0, 0]), (3, 3, 6))
    with pytest.raises(dtxr.ParameterError, match="15 digits"):
        ds.dti.track().sample(np.full((3, 3, 6), 2**53 + 1), interpolation="nearest").compute()
