import contextlib

import nibabel as nib
import numpy as np
import pytest
import xarray as xr
from dipy.io.streamline import load_tractogram

import dtxr
from tests.support import oblique, peer, save_scan


@pytest.fixture(scope="module", params=[oblique(), oblique(flip=True)[:, [1, 2, 0, 3]]])
def traced(request, tmp_path_factory):
    path, _ = save_scan(tmp_path_factory.mktemp("scan"), affine=request.param, shape=(8, 7, 6))
    maps = dtxr.open_dwi(path).dti.fit().dti.shape_measures().compute()
    return path, maps, maps.dti.track(min_fa=0.1, batch_size=3).sample(maps[["fa", "md"]])


def save(tracts, path):
    """A .tck file has no place for the sampled maps, and says so."""
    loses = path.suffix == ".tck"
    with pytest.warns(dtxr.DtxrWarning, match="'fa', 'md'") if loses else contextlib.nullcontext():
        (tracts.to_zarr if path.suffix == ".zarr" else tracts.save)(path)


@pytest.mark.parametrize("ending", [".trk", ".tck", ".trx", ".TRK", ".zarr"])
@pytest.mark.parametrize("empty", [False, True])
def test_round_trip(traced, ending, empty, tmp_path):
    _, maps, tracts = traced
    tracts, path = tracts.select(min_length=1e4 * empty), tmp_path / f"träcts 1{ending}"
    save(tracts, path)
    back, expected = dtxr.open_tracts(path, like=maps if ending == ".tck" else None), tracts.to_dataset()
    bare = ending == ".tck" or (empty and ending != ".zarr")
    xr.testing.assert_allclose(
        back.to_dataset(), expected[["points", "n_points"]] if bare else expected, atol=1e-4
    )
    xr.testing.assert_allclose(back.density(), tracts.density(), atol=1e-4)
    assert [file.name for file in tmp_path.iterdir()] == [path.name]


@pytest.mark.parametrize("ending", [".trk", ".tck", ".trx"])
def test_dipy_finds_the_same_voxels(traced, ending, tmp_path):
    image, _, tracts = traced
    save(tracts, tmp_path / f"t{ending}")
    theirs = load_tractogram(str(tmp_path / f"t{ending}"), str(image))
    theirs.to_vox()
    expected = nib.affines.apply_affine(np.linalg.inv(nib.load(image).affine), tracts.streamlines.get_data())
    np.testing.assert_allclose(theirs.streamlines.get_data(), expected, atol=1e-4)


def test_mrtrix_reads_tck_and_vtk(traced, tmp_path):
    _, _, tracts = traced
    save(tracts, tmp_path / "t.tck"), tracts.save(tmp_path / "t.vtk")
    assert f"actual count in file: {len(tracts)}" in peer("tckinfo", tmp_path / "t.tck", "-count")
    raw, ds = (tmp_path / "t.vtk").read_bytes(), tracts.to_dataset()

    def after(title, dtype, count):
        return np.frombuffer(raw, dtype, count, raw.index(title.encode()) + len(title))

    points, lines = ds.sizes["point"], ds.sizes["streamline"]
    assert b"SPACE=RAS" in raw.split(b"\n")[1]
    np.testing.assert_array_equal(
        after(f"POINTS {points} float\n", ">f4", 3 * points), ds.points.values.ravel()
    )
    np.testing.assert_array_equal(after(f"fa 1 {points} float\n", ">f4", points), ds.fa)
    cells = after(f"LINES {lines} {lines + points}\n", ">i4", lines + points)
    assert (
        cells[0] == ds.n_points[0]
        and cells[1] == 0
        and cells[-1] == points - 1
        and cells[-1 - int(ds.n_points[-1])] == ds.n_points[-1]
    )


def test_plain_xarray_reads_the_ragged_array(traced, tmp_path):
    _, _, tracts = traced
    tracts.to_zarr(tmp_path / "t.zarr")
    ds = xr.open_zarr(tmp_path / "t.zarr")
    xr.testing.assert_equal(ds, tracts.to_dataset())
    assert ds.n_points.sample_dimension == "point" and "track(" in ds.history


@pytest.mark.parametrize("ending", [".trk", ".tck", ".trx"])
def test_a_truncated_file_is_named(traced, ending, tmp_path):
    path = tmp_path / f"t{ending}"
    save(traced[2], path)
    path.write_bytes(path.read_bytes()[:1500])
    with pytest.raises(dtxr.FileError, match=f"t{ending}"):
        dtxr.open_tracts(path)


def test_a_failed_save_keeps_the_old_file(traced, tmp_path):
    _, maps, tracts = traced
    (tmp_path / "t.trk").write_text("old")
    with pytest.raises(dtxr.FileError, match="20 characters"):
        tracts.sample(maps.fa, name="a" * 30).save(tmp_path / "t.trk")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
