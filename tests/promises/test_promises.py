import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import dtxr
from docs import reference
from tests.support import oblique


def test_no_public_name_or_parameter_has_gone_and_new_ones_are_listed():
    listed, present = set(reference.PROMISED.read_text("utf-8").splitlines()), reference.promised()
    assert sorted(listed - present) == [], "programs rely on these"
    assert sorted(present - listed) == [], "run: python -m docs.reference"


@pytest.fixture(scope="module")
def stores(tmp_path_factory):
    folder = tmp_path_factory.mktemp("format-1")
    with zipfile.ZipFile(Path(__file__).with_name("format-1.zip")) as archive:
        archive.extractall(folder)
    return folder


def assert_ring(maps):
    """The fixtures hold a noise-free ring about the world's z axis, on an oblique grid of 12×12×5 voxels."""
    np.testing.assert_allclose(maps.dti.affine, oblique(), atol=1e-5)
    index = np.moveaxis(np.indices((5, 12, 12))[::-1], 0, -1) - [5.5, 5.5, 2]
    x, y, _ = np.moveaxis(index @ oblique()[:3, :3].T, -1, 0)
    e1, fibre = maps.dti.eigen().eigenvectors.sel(eigen=1).values, maps.fa.values > 0.5
    assert fibre.sum() > 30
    np.testing.assert_allclose((np.abs(e1[1] * x - e1[0] * y) / np.hypot(x, y))[fibre], 1, atol=1e-4)


def test_a_store_of_format_1_opens_whole(stores):
    scan, maps = dtxr.open_zarr(stores / "scan.zarr"), dtxr.open_zarr(stores / "maps.zarr")
    assert set(maps.data_vars) == {"tensor", "s0", "flags", "mask", "fa", "md"} and "fit(" in maps.history
    assert (maps["mask"].dtype, maps.flags.dtype, maps.md.units) == (bool, np.uint8, "mm2/s")
    for ds in (maps, xr.open_zarr(stores / "maps.zarr"), scan.dti.fit().dti.shape_measures()):
        assert_ring(ds)


def test_streamlines_of_format_1_open_whole(stores):
    tracts = dtxr.open_tracts(stores / "maps.zarr", group="tracts")
    held = tracts.to_dataset()
    assert (
        set(held.data_vars) == {"points", "n_points", "seed", "stop_first", "stop_last", "fa"}
        and len(tracts) == 6
    )
    np.testing.assert_allclose(
        tracts.sample(dtxr.open_zarr(stores / "maps.zarr").fa).to_dataset().fa, held.fa, atol=1e-5
    )
    assert tracts.density().shape == (5, 12, 12)


def test_a_cohort_of_format_1_opens_whole(stores):
    table = dtxr.cohort_table(stores / "cohort.zarr")
    assert dict(table.status) == {"a/1": "done", "b": "failed"} and table.age.tolist() == [30, 40]
    stacked = dtxr.stack_scans(stores / "cohort.zarr", scans=["a/1"]).isel(subject=0)
    assert_ring(stacked)
    assert table.fa_mean["a/1"] == pytest.approx(float(stacked.fa.mean()), rel=1e-5)
    assert xr.open_datatree(stores / "cohort.zarr", engine="zarr")["a%2F1/tracts"].sizes["streamline"] == 6


@pytest.mark.slow
def test_importing_dtxr_loads_no_heavy_library_and_fitting_no_plotting():
    code = "import sys, dtxr;"
    code += "loaded = lambda: sorted({'numba', 'matplotlib', 'distributed'} & set(sys.modules));"
    code += "print(loaded()); dtxr.phantom('gap').dti.fit(); print(loaded())"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split("\n")[:2] == [
        "[]",
        "['numba']",
    ]


def test_maps_of_format_1_combine_with_new_ones(stores):
    maps = dtxr.open_zarr(stores / "maps.zarr")
    density = dtxr.open_tracts(stores / "maps.zarr", group="tracts", like=maps).density()
    np.testing.assert_allclose((density * maps.fa).dti.affine, oblique(), atol=1e-5)
    plain = xr.open_zarr(stores / "maps.zarr")
    for ds in (maps, plain):
        assert ds.dti.region_stats(xr.where(ds.fa > 0.5, 1, 0))["count"] == (maps.fa > 0.5).sum()


def test_a_cohort_of_format_2_opens_whole_with_its_kept_results_and_second_stage(tmp_path):
    with zipfile.ZipFile(Path(__file__).with_name("format-2.zip")) as archive:
        archive.extractall(tmp_path)
    first, second = tmp_path / "cohort.zarr", tmp_path / "stage.zarr"
    table, tree = dtxr.cohort_table(first), xr.open_datatree(first, engine="zarr")
    assert dict(table.status) == {"a/1": "done", "b": "failed"} and table.age.tolist() == [30, 40]
    assert_ring(dtxr.stack_scans(first, scans=["a/1"]).isel(subject=0))
    assert len(dtxr.open_tracts(first, group="a%2F1/tracts")) == table.tracts_streamlines["a/1"] > 0
    assert tree["a%2F1/mine"].v == -1 and dtxr.open_zarr(second, group="a%2F1").fa.equals(tree["a%2F1"].fa)
    assert dtxr.cohort_table(second).status["a/1"] == "done"
    dtxr.restore_kept(first, dtxr.list_kept(first).pipeline[0])
    assert float(dtxr.open_zarr(first, group="a%2F1").s0.mean()) == pytest.approx(1000)
    assert dtxr.cohort_table(second).status["a/1"] == "pending"


def test_a_transform_of_format_2_opens_whole(tmp_path):
    """Its links: a quarter turn about z with the shift (3, -2, 5), then less (1, 2, 3), then plus 10 in x."""
    with zipfile.ZipFile(Path(__file__).with_name("format-2-transform.zip")) as archive:
        archive.extractall(tmp_path)
    transform = dtxr.open_transform(tmp_path / "transform.zarr")
    assert transform.model == "nonlinear" and "inverse()" in transform.attrs["history"]
    np.testing.assert_allclose(
        transform.points([[1, 0, 0], [0, 1, 0]]), [[12, -3, 2], [11, -4, 2]], atol=1e-4
    )
    np.testing.assert_allclose(transform.jacobian().dti.affine, oblique((3.1, 2.9, 3.3)), atol=1e-9)
    assert transform.inverse.jacobian().shape == (7, 8, 9)
