"""Phase encoding and readout time, from the sidecar to the next one."""

import json

import nibabel as nib
import numpy as np
import pytest
import xarray as xr

import dtxr
from tests.support import command, data, fslgrad, oblique, peer, save_scan

SAGITTAL = oblique(flip=True)[:, [1, 2, 0, 3]] * [1, -1, 1, 1]
AP = {"PhaseEncodingDirection": "j-", "TotalReadoutTime": 0.05}


def with_sidecar(folder, fields, name="dwi", affine=SAGITTAL):
    image, _ = save_scan(folder, name, affine=affine)
    (folder / f"{name}.json").write_text(json.dumps(fields))
    return image


def saved(ds, folder):
    dtxr.save_dwi(ds, folder / "out.nii")
    return json.loads((folder / "out.json").read_text())


def test_a_real_ap_scan_is_encoded_from_front_to_back(capsys):
    image = data("reverse-pe-siemens/dir-AP_dwi.nii.gz")
    ds = dtxr.open_dwi(image)
    np.testing.assert_allclose(ds.phase_encoding, [[0, -3, 0]] * 21, atol=1e-6)
    assert ds.phase_signed.all() and (ds.readout_time == 0.0475693).all()
    assert "j- (A → P), readout 47.6 ms" in command(capsys, "info", image)[1]


@pytest.mark.parametrize("direction", ["i", "j-", "k", "k-"])
def test_it_is_the_files_own_axis_however_that_lies(direction, tmp_path):
    fields = AP | {"PhaseEncodingDirection": direction}
    ds = dtxr.open_dwi(with_sidecar(tmp_path, fields))
    step = SAGITTAL[:3, "ijk".index(direction[0])] * (-1 if "-" in direction else 1)
    np.testing.assert_allclose(ds.phase_encoding[5], step, atol=1e-5)
    back = slice(None, None, -1)
    assert (
        saved(ds.isel(x=back, y=back, z=slice(1, 3), volume=[0, 3]).transpose(..., "volume"), tmp_path)
        == fields
    )
    np.testing.assert_allclose(nib.load(tmp_path / "out.nii").affine[:3, :3], SAGITTAL[:3, :3], atol=1e-5)


def test_the_displacement_in_mm_outlasts_a_stride(tmp_path):
    ds = dtxr.open_dwi(with_sidecar(tmp_path, AP, affine=oblique()))
    assert saved(ds.isel(y=slice(None, None, 2)), tmp_path)["TotalReadoutTime"] == 0.025
    assert saved(ds.isel(x=slice(None, None, 2)), tmp_path)["TotalReadoutTime"] == 0.05


def test_joined_runs_keep_each_their_own_through_zarr_and_files(tmp_path):
    pa = {"PhaseEncodingDirection": "j", "TotalReadoutTime": 0.06}
    ds = dtxr.open_dwi([with_sidecar(tmp_path, AP, "ap"), with_sidecar(tmp_path, pa, "pa")])
    ds.dti.to_zarr(tmp_path / "s.zarr")
    assert saved(dtxr.open_zarr(tmp_path / "s.zarr").isel(volume=slice(13, None)), tmp_path) == pa
    saved(ds, tmp_path)
    xr.testing.assert_allclose(
        dtxr.open_dwi(tmp_path / "out.nii").coords.to_dataset(), ds.coords.to_dataset(), atol=1e-5
    )
    assert "phase_encoding" not in ds.dti.fit().coords


def test_it_follows_the_volumes_that_are_left_out():
    with pytest.warns(dtxr.DtxrWarning, match="left out"):
        ds = dtxr.open_dwi(data("philips-3mm/dwi_with_trace.nii.gz"), phase_encoding="j")
    assert ds.phase_signed.values.tolist() == [True] * 16


def test_mrtrix_reads_the_table_of_joined_runs(tmp_path):
    saved(dtxr.open_dwi([data(f"reverse-pe-siemens/dir-{way}_dwi.nii.gz") for way in ("AP", "PA")]), tmp_path)
    image = tmp_path / "out.nii"
    peer("mrconvert", image, tmp_path / "a.mif", "-json_import", tmp_path / "out.json", *fslgrad(image))
    table = np.loadtxt(peer("mrinfo", tmp_path / "a.mif", "-petable").splitlines())
    np.testing.assert_allclose(table, [[0, -1, 0, 0.0476]] * 21 + [[0, 1, 0, 0.0476]] * 21, atol=5e-4)


@pytest.mark.parametrize("strides", ["-1,2,3,4", "3,-1,2,4"])
def test_a_mif_gives_the_same_from_its_header_or_in_mrtrixs_axes(strides, tmp_path):
    image = data("reverse-pe-siemens/dir-AP_dwi.nii.gz")
    options = ("-coord", 2, "0:2", "-strides", strides, *fslgrad(image))
    peer(
        "mrconvert",
        image,
        tmp_path / "a.mif",
        "-json_import",
        data("reverse-pe-siemens/dir-AP_dwi.json"),
        *options,
    )
    peer("mrconvert", image, tmp_path / "bare.mif", *options)
    said = peer("mrinfo", tmp_path / "a.mif", "-property", "PhaseEncodingDirection").strip()
    for ds in (dtxr.open_dwi(tmp_path / "a.mif"), dtxr.open_dwi(tmp_path / "bare.mif", phase_encoding=said)):
        np.testing.assert_allclose(ds.phase_encoding, [[0, -3, 0]] * 21, atol=1e-5)


def test_a_sign_that_philips_does_not_give_is_not_made_up(tmp_path):
    ds = dtxr.open_dwi(data("reverse-pe-philips/reverse.nii.gz")).isel(z=slice(2))
    assert saved(ds, tmp_path) == {
        "PhaseEncodingAxis": "j",
        "TotalReadoutTime": 0.0383037,
        "PartialFourierEnabled": "YES",
    }


def test_fields_are_inherited_and_the_nearest_wins(tmp_path):
    image = with_sidecar(tmp_path / "sub-1/ses-a/dwi", {"EchoTime": 0.1}, "sub-1_ses-a_dir-AP_dwi")
    for name, fields in {
        "dwi.json": {"PhaseEncodingDirection": "i", "EffectiveEchoSpacing": 0.01},
        "dir-PA_dwi.json": {"EffectiveEchoSpacing": 0.02},
        "sub-1/sub-1_dir-AP_dwi.json": {"PhaseEncodingDirection": "j-"},
    }.items():
        (tmp_path / name).write_text(json.dumps(fields), "utf-8-sig")
    assert saved(dtxr.open_dwi(image), tmp_path) == AP | {"TotalReadoutTime": 0.04}  # five lines


def test_arguments_win_and_may_differ_by_run(tmp_path):
    image = with_sidecar(tmp_path, AP)
    assert saved(dtxr.open_dwi(image, phase_encoding="i"), tmp_path) == AP | {"PhaseEncodingDirection": "i"}
    ds = dtxr.open_dwi([image, image], phase_encoding=[None, "j"], readout_time=0.1)
    assert saved(ds.isel(volume=[0, 13]), tmp_path) == {"pe_scheme": [[0, -1, 0, 0.1], [0, 1, 0, 0.1]]}
    with pytest.raises(dtxr.ParameterError, match="must be i, j, k"):
        dtxr.open_dwi(image, phase_encoding="AP")
    with pytest.raises(dtxr.ParameterError, match="in seconds"):
        dtxr.open_dwi(image, readout_time=47.5)


@pytest.mark.parametrize(
    "text", ["{broken", "[]", '{"PhaseEncodingDirection": "y-"}', '{"TotalReadoutTime": 50}']
)
def test_a_faulty_sidecar_warns_and_the_scan_opens(text, tmp_path):
    image = with_sidecar(tmp_path, {})
    (tmp_path / "dwi.json").write_text(text)
    with pytest.warns(dtxr.DtxrWarning, match="sidecar"):
        assert "phase_encoding" not in dtxr.open_dwi(image).coords


def test_saving_keeps_a_sidecars_other_fields_and_tells_of_what_it_cannot_write(tmp_path):
    (tmp_path / "out.json").write_text('{"EchoTime": 0.1, "PhaseEncodingAxis": "i"}')
    known, bare = with_sidecar(tmp_path, AP), save_scan(tmp_path, "bare", affine=SAGITTAL)[0]
    assert saved(dtxr.open_dwi(known), tmp_path) == AP | {"EchoTime": 0.1}
    with pytest.warns(dtxr.DtxrWarning, match="out.json stays"):
        saved(dtxr.open_dwi(bare), tmp_path)
    with pytest.warns(dtxr.DtxrWarning, match="only some volumes"):
        assert saved(dtxr.open_dwi([known, bare]), tmp_path) == {"EchoTime": 0.1}
