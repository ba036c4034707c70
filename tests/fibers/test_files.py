"""Coefficients and peaks go to and from MRtrix3."""

import json

import nibabel as nib
import numpy as np
import pytest
import xarray as xr

import dtxr
from dtxr.kernels.fibers.harmonics import basis
from tests.fibers.known import AFFINES, WEIGHTS, fibers_of, last, unit
from tests.fibers.simulation import crossings
from tests.support import angle, command, field, no_compute, peer, stick

FIBERS = crossings(90, (3, 4, 5))


def masked(affine=None):
    ds = fibers_of(FIBERS, affine)
    return ds.assign(mask=ds.gfa.notnull() & (ds.x > ds.x[0]))


def exported(ds, folder, convention="mrtrix", **options):
    paths = ds.dti.export(folder, convention=convention, prefix="", **options)
    return {path.name.split(".")[0]: path for path in paths}


@pytest.mark.parametrize("affine", AFFINES)
@pytest.mark.parametrize("format", [None, "mif"])
def test_mrtrix_reads_ours_and_we_read_its(tmp_path, affine, format):
    ds = masked(affine)
    files, inside = exported(ds, tmp_path, format=format), last(ds.mask)
    assert set(files) == {"odf", "gfa", "peaks", "peak_weight", "peak_cone", "mask"}
    ending = ".mif" if format else ".nii.gz"
    assert files["odf"].name == "odf" + ending

    probes = unit(np.random.default_rng(0).normal(size=(5, 3)))
    np.savetxt(tmp_path / "probes.txt", probes)
    peer("sh2amp", files["odf"], tmp_path / "probes.txt", tmp_path / "values.mif")
    values = last(dtxr.open_image(tmp_path / "values.mif", like=ds), "volume")
    truth = last(ds.odf, "coefficient") @ basis(probes, 8).T
    np.testing.assert_allclose(values, truth * inside[..., None], atol=1e-5)

    peer("peaks2amp", files["peaks"], tmp_path / "weights.mif")
    weights = last(dtxr.open_image(tmp_path / "weights.mif", like=ds), "volume")
    assert np.abs(weights[inside][:, :2] - WEIGHTS).max() < 1e-6

    peer("sh2peaks", files["odf"], found := tmp_path / f"found{ending}", "-num", 2, "-mask", files["mask"])
    theirs = dtxr.open_peaks(found, like=ds)
    assert angle(last(theirs.peak_direction, "peak", "axis"), FIBERS)[inside].max() < 0.1
    assert np.isnan(last(theirs.peak_weight, "peak")[~inside]).all()

    ours = ds.where(ds.mask)
    for name, opened in (("odf", dtxr.open_odf), ("peaks", dtxr.open_peaks)):
        peer("mrconvert", files[name], copy := tmp_path / f"copy{ending}", "-strides", "-3,1,-2,4")
        with no_compute():
            back = opened(copy, like=ds)
        xr.testing.assert_allclose(back, ours[list(back)], atol=1e-6)


@pytest.mark.parametrize("affine", AFFINES)
@pytest.mark.slow
def test_mrtrix_tracks_along_our_peaks(tmp_path, affine):
    fibers = unit(np.array([[1, 0.6, -0.3], [0, 0.5, 1]]))
    files = exported(fibers_of(fibers, affine, (6, 6, 6)), tmp_path)
    options = ["-seed_image", files["gfa"], "-select", 20, "-minlength", 4, "-nthreads", 0]
    peer("tckgen", files["peaks"], tmp_path / "lines.tck", "-algorithm", "fact", *options)
    ways = np.array([line[-1] - line[0] for line in nib.streamlines.load(tmp_path / "lines.tck").streamlines])
    assert len(ways) == 20 and angle(ways[:, None], fibers).min(axis=1).max() < 0.1


def test_a_missing_peak_is_nan_and_a_missing_odf_zero(tmp_path):
    files = exported(masked(np.eye(4)), tmp_path)
    peaks, odf = (nib.load(files[name]).get_fdata() for name in ("peaks", "odf"))
    assert np.isnan(peaks[0]).all() and np.isnan(peaks[..., 6:]).all() and not odf[0].any()
    np.testing.assert_allclose(peaks[2, 1, 0, 3:6], 0.4 * FIBERS[0, 1, 2, 1], atol=1e-6)


def test_peaks_are_sorted_and_zeros_are_none(tmp_path):
    vectors = np.float32([0, 0, 0, 0, -0.2, 0, np.nan, np.nan, np.nan, 0.3, 0, 0.4])
    nib.save(nib.Nifti1Image(np.tile(vectors, (2, 2, 2, 1)), AFFINES[1]), tmp_path / "peaks.nii")
    voxel = dtxr.open_peaks(tmp_path / "peaks.nii").isel(x=0, y=0, z=0)
    np.testing.assert_allclose(voxel.peak_weight, [0.5, 0.2, np.nan, np.nan], atol=1e-6)
    np.testing.assert_allclose(voxel.peak_direction[:3], [[0.6, 0, 0.8], [0, -1, 0], [np.nan] * 3], atol=1e-6)


@pytest.mark.parametrize("affine", AFFINES)
@pytest.mark.parametrize("convention, frame", [("fsl", "fsl"), ("ants", "voxel"), ("nrrd", None)])
@pytest.mark.slow
def test_other_conventions_write_peaks_as_their_eigenvectors_and_no_odf(tmp_path, affine, convention, frame):
    ds = fibers_of(FIBERS, affine)
    ds["tensor"] = field(stick(FIBERS[..., 1, :])).tensor.drop_vars([*"xyz", "grid"])
    with pytest.warns(dtxr.DtxrWarning, match="leaves out 'odf'.*mrtrix"):
        files = exported(ds.dti.eigen(), tmp_path, convention)
    assert not {"odf", "peaks"} & set(files) and not any("posterior" in name for name in files)
    for name in ("peak_direction2", "V1" if convention == "fsl" else "v1"):
        back = dtxr.open_peaks(files[name], frame=frame, like=ds)
        assert angle(last(back.peak_direction[0], "axis"), FIBERS[..., 1, :]).max() < 0.01


def test_bids_sidecars_say_the_basis_and_are_heeded(tmp_path):
    ds = fibers_of(FIBERS)
    files = exported(ds, tmp_path, "bids")
    odf, peaks = files["model-odf_param-odf_dwimap"], files["model-fibers_param-peaks_dwimap"]
    xr.testing.assert_allclose(dtxr.open_odf(odf, like=ds).odf, ds.odf)
    xr.testing.assert_allclose(dtxr.open_peaks(peaks, like=ds).peak_direction, ds.peak_direction, atol=1e-6)
    with pytest.raises(dtxr.FileError, match="type 'sh'"):
        dtxr.open_peaks(odf)
    sidecar = odf.with_name("model-odf_param-odf_dwimap.json")
    keys = json.loads(sidecar.read_text())["OrientationEncoding"]
    assert (keys["SphericalHarmonicBasis"], keys["SphericalHarmonicDegree"]) == ("mrtrix3", 8)
    for change in ({"SphericalHarmonicBasis": "descoteaux"}, {"Reference": "ijk"}):
        sidecar.write_text(json.dumps({"OrientationEncoding": keys | change}))
        with pytest.raises(dtxr.FileError, match="Only harmonics in MRtrix3's basis"):
            dtxr.open_odf(odf)


def test_selections_are_written_rightly_or_refused(tmp_path):
    ds = fibers_of(FIBERS)
    files = exported(ds.isel(peak=1, coefficient=slice(14, None, -1), axis=[2, 0, 1]), tmp_path)
    xr.testing.assert_equal(dtxr.open_odf(files["odf"], like=ds).odf, ds.odf[:15])
    back = dtxr.open_peaks(files["peaks"], like=ds)
    xr.testing.assert_allclose(back, ds[list(back)].isel(peak=[1]), atol=1e-6)
    for part in ({"coefficient": slice(1, 7)}, {"axis": [0, 1]}):
        with pytest.raises(dtxr.DatasetError, match=r"export\(\) needs"):
            exported(ds.isel(part), tmp_path / "none")
    with pytest.raises(dtxr.ParameterError, match="convention='mrtrix'"):
        ds.dti.export(tmp_path, format="mif")


def test_other_images_are_refused(tmp_path):
    for count, opened in [
        (1, dtxr.open_odf),
        (9, dtxr.open_odf),
        (1, dtxr.open_peaks),
        (28, dtxr.open_peaks),
    ]:
        nib.save(nib.Nifti1Image(np.ones((2, 2, 2, count), "f4"), np.eye(4)), tmp_path / "image.nii")
        with pytest.raises(dtxr.FileError, match=f"has {count} volume"):
            opened(tmp_path / "image.nii")
    nib.save(nib.Nifti1Image(np.ones((2, 2, 2, 15), "f4"), np.eye(4)), tmp_path / "dwi.nii")
    np.savetxt(tmp_path / "grad.b", np.c_[dtxr.directions(15), np.full(15, 1000)])
    peer("mrconvert", tmp_path / "dwi.nii", tmp_path / "dwi.mif", "-grad", tmp_path / "grad.b")
    tensor = exported(field(np.eye(3), (2, 2, 2)), tmp_path, "ants")["tensor"]
    for opened in (dtxr.open_odf, dtxr.open_peaks):
        for path, advice in ((tmp_path / "dwi.mif", "open_dwi"), (tensor, "open_tensor")):
            with pytest.raises(dtxr.FileError, match=advice):
                opened(path)


@pytest.mark.slow
def test_a_store_keeps_everything_and_the_command_reads_it(tmp_path, capsys):
    ds = masked()
    ds.chunk(z=2).dti.to_zarr(store := tmp_path / "fibers.zarr")
    xr.testing.assert_identical(dtxr.open_zarr(store), ds)
    code, out, _ = command(capsys, "info", store)
    assert code == 0 and all(name in out for name in ds.data_vars)
    code, out, _ = command(capsys, "export", store, tmp_path, "--convention", "mrtrix", "--format", "mif")
    assert code == 0 and "dti_peaks.mif" in out
    assert peer("mrinfo", tmp_path / "dti_mask.mif", "-ndim", "-datatype").split() == ["3", "UInt8"]


def test_peaks_are_found_in_an_opened_odf(tmp_path):
    ds = masked(AFFINES[2])
    found = dtxr.open_odf(exported(ds, tmp_path)["odf"]).dti.peaks(max_fibers=2)
    directions, inside = last(found.peak_direction, "peak", "axis"), last(ds.mask)
    assert angle(directions, FIBERS)[inside].max() < 0.1 and np.isnan(directions[~inside]).all()


def test_a_scan_with_its_table_beside_it_is_not_taken_for_peaks(tmp_path):
    dtxr.save_dwi(dtxr.phantom("ring", shape=4, bvecs=11), tmp_path / "dwi.nii")
    with pytest.raises(dtxr.FileError, match="is a scan"):
        dtxr.open_peaks(tmp_path / "dwi.nii")


def test_info_tells_an_odf_from_a_scan_that_lacks_its_table(tmp_path, capsys):
    odf = basis(unit(np.random.default_rng(0).normal(size=(60, 3))), 8).reshape(3, 4, 5, 45)
    for name, values in {"odf": odf, "scan": abs(odf)}.items():
        nib.save(nib.Nifti1Image(values.astype(np.float32), np.eye(4)), tmp_path / f"{name}.nii")
    assert "45 spherical harmonics" in command(capsys, "info", tmp_path / "odf.nii")[1]
    assert "has no gradient table" in command(capsys, "info", tmp_path / "scan.nii")[2]
