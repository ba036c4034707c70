"""What a lazy chain reads, and when. The rules for each single operation are in test_conformance."""

import dask
import numpy as np
import pytest
import xarray as xr

import dtxr
from dtxr.io import voxels
from dtxr.ops import inputs
from tests.support import no_compute, save_scan


def test_voxelwise_steps_work_on_a_slice_or_a_voxel(head, maps):
    for where in ({"z": 13}, {"z": 13, "y": 17, "x": 11}):
        xr.testing.assert_equal(
            head.assign(mask=maps.mask).isel(where).dti.fit().dti.shape_measures().fa, maps.fa.isel(where)
        )


def chain(ds):
    return ds.dti.auto_mask().dti.fit().dti.smooth(sigma=2.0).dti.shape_measures()


@pytest.fixture
def counted(monkeypatch):
    calls = {"_inflated": [], "_read": []}
    for name, log in calls.items():
        original = getattr(voxels, name)
        monkeypatch.setattr(voxels, name, lambda *a, f=original, log=log, **k: log.append(1) or f(*a, **k))
    return calls


@pytest.mark.parametrize("large", [False, True])
def test_building_reads_nothing_and_each_compute_inflates_once(large, tmp_path, counted, monkeypatch):
    path, _ = save_scan(tmp_path, shape=(8, 8, 8))
    expected = chain(dtxr.open_dwi(path)).compute()
    counted["_inflated"].clear(), counted["_read"].clear()
    if large:
        monkeypatch.setattr(voxels, "_IN_MEMORY", 0)
        monkeypatch.setattr(inputs, "WORTH_HOLDING", 0)
    with no_compute():
        maps = chain(dtxr.open_dwi(path, chunks={"z": 2}))
        tracts = maps.dti.track(batch_size=1).sample(maps.fa)
    assert counted == {"_inflated": [], "_read": []}
    maps.dti.to_zarr(tmp_path / "out.zarr")
    assert (len(counted["_inflated"]), len(counted["_read"])) == (1, 8 if large else 4)
    tracts.save(tmp_path / "out.trk")
    assert (len(counted["_inflated"]), len(counted["_read"])) == (2, 16 if large else 8)
    xr.testing.assert_equal(dtxr.open_zarr(tmp_path / "out.zarr"), expected)


def test_one_slice_reads_only_the_chunk_under_it(tmp_path, counted):
    path, _ = save_scan(tmp_path, shape=(8, 8, 8), ending=".nii")
    assert dtxr.open_dwi(path, chunks={"z": 2}).dti.fit().dti.shape_measures().fa.isel(z=5).values.shape == (
        8,
        8,
    )
    assert len(counted["_read"]) == 1


def test_a_cluster_gives_the_same(client, tmp_path):
    path, _ = save_scan(tmp_path, shape=(12, 12, 12))
    maps = chain(dtxr.open_dwi(path, chunks={"z": 3}))
    with dask.config.set(scheduler=client):
        maps.dti.to_zarr(tmp_path / "out.zarr")
        maps.dti.track(maps.mask, min_fa=0.05, batch_size=20).save(tmp_path / "out.tck")
    xr.testing.assert_identical(dtxr.open_zarr(tmp_path / "out.zarr"), maps)
    expected = maps.dti.track(maps.mask, min_fa=0.05).streamlines
    assert len(expected) > 0
    np.testing.assert_array_equal(
        dtxr.open_tracts(tmp_path / "out.tck").streamlines.get_data(), expected.get_data()
    )


def test_history_has_each_step_with_its_resolved_parameters(maps):
    lines = maps.dti.track().attrs["history"].split("\n")
    assert [line.split(": ")[1].split("(")[0] for line in lines] == [
        "phantom",
        "auto_mask",
        "fit",
        "shape_measures",
        "track",
    ]
    assert all(line.startswith(f"dtxr {dtxr.__version__}") for line in lines)
    assert "method='wls'" in lines[2] and f"step={min(maps.grid.spacing) / 2:.3f}"[:-1] in lines[4]
