"""The response of deconvolution: found, given, in files, and shared by a cohort."""

import numpy as np
import pytest
import xarray as xr

import dtxr
from dtxr.io.responses import read_response
from dtxr.kernels.fibers.harmonics import basis
from tests.fibers import simulation as sim
from tests.support import command, no_compute


def zonal(b, along=1.7e-3, across=0.3e-3):
    """The coefficients with m = 0 of a fibre along z, by least squares."""
    points = dtxr.directions(200)
    signal = np.exp(-b * (across + (along - across) * points[:, 2] ** 2))
    return np.linalg.lstsq(basis(points, 12), signal)[0][[0, 3, 10, 21, 36, 55]]


def tissue(b=2000, across=0.3e-3, seed=0, degrees=50):
    """A tenth is single fibres. The rest is crossings, grey matter and bare noise."""
    bvals, bvecs = sim.table(b, 45)
    one, two = sim.crossings([], (1, 10, 10), seed), sim.crossings(degrees, (3, 10, 10))
    grey = sim.signal_of(two[..., :1, :], bvals, bvecs, along=0.9e-3, across=0.7e-3)
    parts = [sim.signal_of(f, bvals, bvecs, across=across) for f in (one, two)]
    return sim.as_scan(np.concatenate([*parts, grey, 0 * grey]), bvals, bvecs, snr=100)


@pytest.mark.slow(bounds=True)
def test_it_is_found_from_the_single_fibres_alone():
    ds = tissue()
    with no_compute():
        lazy = ds.chunk(z=3, x=4).dti.odf()
    np.testing.assert_allclose(lazy.fiber_response, zonal(2000), atol=0.012)
    xr.testing.assert_identical(lazy.compute(), ds.dti.odf())


def test_diffusivities_another_result_and_its_response_may_be_given():
    ds = tissue().isel(z=[0])
    first = ds.dti.odf(response=[1.7e-3, 0.35e-3, 0.25e-3])
    np.testing.assert_allclose(first.fiber_response, zonal(2000), atol=1e-4)
    for response in (first, first.fiber_response.chunk(), first.fiber_response[::-1]):
        xr.testing.assert_equal(ds.dti.odf(response=response).odf.compute(), first.odf)
    with pytest.raises(dtxr.GradientError, match="b=2000"):
        tissue(1000).dti.odf(response=first, shell=1000)


@pytest.mark.parametrize("response", [(1.7, 0.3), (0.3e-3, 1.7e-3), 3, [[1, 2], 3], (0.6, -0.4, 0.2)])
def test_other_numbers_are_refused(response):
    with pytest.raises(dtxr.ParameterError, match="mm²/s"):
        tissue().dti.odf(response=response)


@pytest.mark.parametrize(("slices", "words"), [([1, 2, 3], "crossings"), ([4, 5, 6], "hardly anisotropic")])
def test_a_scan_without_single_fibres_gets_a_warning(slices, words):
    with pytest.warns(dtxr.DtxrWarning, match=words):
        tissue(degrees=70).isel(z=slices).dti.odf()


def test_an_empty_mask_gives_an_error():
    ds = tissue()
    with pytest.raises(dtxr.DatasetError, match="no voxel with a fibre"):
        ds.assign(mask=~ds["mask"]).dti.odf()


def write(path, rows, header=""):
    np.savetxt(path, np.atleast_2d(rows), header=header)
    return path


def test_files_with_and_without_a_row_for_b0(tmp_path):
    ds = tissue().isel(z=[0])
    expected = ds.dti.odf(response=(1.7e-3, 0.3e-3)).odf
    shells = 500 * np.array([zonal(0).round(9), zonal(1000), zonal(2000), zonal(3000)])
    relative = write(tmp_path / "wm.txt", shells, "Shells: 0,1000,2000,3000")
    np.testing.assert_allclose(ds.dti.odf(response=relative).odf, expected, atol=2e-3)
    absolute = write(tmp_path / "one.txt", 500 * zonal(2000)[:5])  # the scan's S0 is 1000
    np.testing.assert_allclose(ds.dti.odf(response=absolute).odf[0], 2 * expected[0], rtol=0.02)
    with pytest.warns(dtxr.DtxrWarning, match="far too large"):
        ds.dti.odf(response=write(tmp_path / "other.txt", 20 * zonal(2000)))
    with pytest.raises(dtxr.GradientError, match="response is that of b=3000"):
        ds.dti.odf(response=write(tmp_path / "high.txt", zonal(3000), "Shells: 3000"))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("3000\n900\n", "grey matter or fluid"),
        ("9 0\n5 -2\n4 -2\n", "Name their b-values"),
        ("# Shells: 0,1000\n5 -2\n", "2 shell"),
        ("5 -2 x 1\n", "not a number"),
    ],
)
def test_a_wrong_file_is_refused(tmp_path, text, words):
    (tmp_path / "r.txt").write_text(text)
    with pytest.raises(dtxr.FileError, match=words):
        read_response(tmp_path / "r.txt")


@pytest.mark.slow
def test_a_cohort_shares_one(tmp_path, client):
    scans = {"a": tissue(across=0.2e-3), "b": tissue(across=0.4e-3, seed=1), "c": tissue().isel(z=[4, 5, 6])}
    scans["b"]["dwi"] = 30 * scans["b"].dwi
    scans["other"] = tissue(1000)
    for name, ds in scans.items():
        (tmp_path / name).mkdir()
        dtxr.save_dwi(ds, tmp_path / name / "dwi.nii.gz")
    cohort, file = dtxr.open_cohort(tmp_path / "*" / "dwi.nii.gz"), tmp_path / "response.txt"
    with pytest.raises(dtxr.CohortError, match="belongs to one shell"):
        cohort.response(client=client, progress=False)
    with pytest.warns(dtxr.DtxrWarning, match="c.* is left out"):
        shared = cohort[:3].response(file, client=client, progress=False)
    np.testing.assert_allclose(
        shared, (zonal(2000, across=0.2e-3) + zonal(2000, across=0.4e-3)) / 2, atol=0.015
    )

    (tmp_path / "recipe.yaml").write_text('[odf: {response: "{response?}"}, peaks]')
    recipe = dtxr.Recipe(tmp_path / "recipe.yaml", response=file)
    assert (cohort[:2].run(recipe, tmp_path / "s.zarr", client=client).status == "done").all()
    for scan in dtxr.open_cohort(tmp_path / "s.zarr"):
        np.testing.assert_allclose(scan.open().fiber_response, shared, rtol=1e-6)


@pytest.mark.slow
def test_a_stack_takes_fibres_of_one_model_only(tmp_path, client):
    for name, (b, count) in {"a": (2000, 45), "b": (2010, 45), "c": (2000, 30), "d": (1000, 45)}.items():
        dtxr.save_dwi(sim.scan_of(sim.crossings([], (2, 2, 2)), b, count), tmp_path / name / "dwi.nii.gz")
    (tmp_path / "r.yaml").write_text("[odf: csa, peaks]")
    dtxr.open_cohort(tmp_path / "*" / "dwi.nii.gz").run(
        tmp_path / "r.yaml", store := tmp_path / "s.zarr", client=client
    )
    a, b, c, d = (scan.name for scan in dtxr.open_cohort(store))
    assert dtxr.stack_scans(store, scans=[a, b]).odf.notnull().all()
    for other, words in ((c, "coefficient: 28"), (d, "shell: 1000")):
        with pytest.raises(dtxr.DatasetError, match=words):
            dtxr.stack_scans(store, "odf", scans=[a, other])


@pytest.mark.slow
def test_the_recipe_needs_none_and_fails_a_mirrored_table(tmp_path, capsys):
    head = dtxr.phantom("head", shape=(44, 50, 38), snr=30, bvecs=16).compute()
    dtxr.save_dwi(head, tmp_path / "dwi.nii")
    code, _, errors = command(capsys, "run", "crossing_fibers", tmp_path / "dwi.nii", tmp_path / "s.zarr")
    assert (
        code == 0
        and "response" not in errors
        and {"odf", "tensor"} < set(dtxr.open_zarr(tmp_path / "s.zarr"))
    )
    with pytest.raises(dtxr.GradientError, match="looks wrong"):
        dtxr.Recipe("crossing_fibers")(
            head.assign_coords(bvec=head.bvec * xr.DataArray([1, 1, -1], dims="axis"))
        )
