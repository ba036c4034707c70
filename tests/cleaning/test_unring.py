import json

import nibabel as nib
import numpy as np
import pytest
import xarray as xr

import dtxr
from tests.support import data, no_compute, peer, save_scan

SHAPE = (12, 11, 10)


def as_scan(image, affine=None):
    """Two volumes of an image (i, j, k)."""
    signal, affine = np.stack([image, image / 2], -1), np.eye(4) if affine is None else affine
    return dtxr.from_arrays(signal, affine, [0, 1000], [[0, 0, 0], [1, 0, 0]])


def box(length, start, stop):
    """From its exact Fourier series, cut off as a scanner does."""
    k = np.fft.fftfreq(length)
    return np.fft.ifft(
        (stop - start) * np.sinc(k * (stop - start)) * np.exp(-1j * np.pi * k * (start + stop))
    ).real


def ringing(shape=(48, 45), slices=2):
    """A rectangle of 1100 on 100, whose edges pass through voxel centres, where they ring most."""
    image = 100 + 1000 * np.outer(box(shape[0], 12, 34), box(shape[1], 10, 33))
    return np.repeat(image[..., None], slices, axis=2)


def with_sidecar(folder, name="dwi", affine=None, **fields):
    path, _ = save_scan(folder, name, shape=SHAPE, affine=affine)
    (folder / f"{name}.json").write_text(json.dumps(fields))
    return path


def test_shrinks_the_overshoot_at_an_edge_and_keeps_the_edge():
    ds = as_scan(ringing())
    before, after = (d.dwi.values[0, 0].T for d in (ds, ds.dti.unring()))
    assert before.max() - 1100 > 150 and after.max() - 1100 < (before.max() - 1100) / 4
    flat = np.s_[14:33, 12:32]
    assert after[flat].std() < before[flat].std() / 5
    assert after[flat].mean() == pytest.approx(1100, rel=0.005)
    assert after[13, 20] - after[11, 20] > 900 and after[20, 11] - after[20, 9] > 900


def assert_agrees(ds, theirs, inside=True):
    """Where two shifts are nearly as good, rounding decides."""
    inside = (ds.dwi.values != 0) & inside
    change, error = ((d.dwi.values - theirs)[inside] for d in (ds, ds.dti.unring()))
    assert error.std() < 0.03 * change.std() and np.percentile(abs(error), 99) < 1e-3 * change.std()


@pytest.mark.parametrize("shape", [(48, 45), (41, 40)])
def test_agrees_with_mrdegibbs_on_odd_and_even_sizes(shape, tmp_path):
    image = ringing(shape, 6)
    ds = as_scan(image + np.random.default_rng(0).normal(0, 10, image.shape))
    dtxr.save_dwi(ds, tmp_path / "in.nii")
    peer("mrdegibbs", tmp_path / "in.nii", tmp_path / "out.nii")
    assert_agrees(ds, dtxr.open_image(tmp_path / "out.nii", like=ds).values)


@pytest.mark.slow(bounds=True)
@pytest.mark.parametrize(
    ("name", "axes", "plane"),
    [("philips-3mm/dwi", "0,1", "axial"), ("siemens-sagittal/ap", "1,2", "sagittal")],
)
def test_agrees_with_mrdegibbs_on_real_scans(name, axes, plane, tmp_path):
    ds = dtxr.open_dwi(data(name + ".nii.gz")).isel(volume=[0, 5]).compute()
    dtxr.save_dwi(ds, tmp_path / "in.nii")
    peer("mrdegibbs", tmp_path / "in.nii", tmp_path / "out.nii", "-axes", axes)
    assert_agrees(ds, dtxr.open_image(tmp_path / "out.nii", like=ds).values)
    assert ds.chunk().dti.unring().history.endswith(f"unring(plane='{plane}')")


@pytest.mark.parametrize(("order", "plane"), [([1, 2, 0], "sagittal"), ([0, 2, 1], "coronal")])
def test_works_in_the_plane_of_the_files_first_two_axes(order, plane):
    image = ringing(slices=9) * np.random.default_rng(0).uniform(1, 2, 9)
    expected = as_scan(image).dti.unring().dwi.values
    ds = as_scan(image, np.eye(4)[:, [*order, 3]])
    dims = ["xyz"[axis] for axis in order[::-1]]
    for result in (ds.chunk(z=5, y=7, x=4).dti.unring(), ds.dti.unring(plane=plane)):
        np.testing.assert_allclose(result.dwi.transpose("volume", *dims), expected, atol=1)
    assert not np.allclose(ds.dti.unring(plane="axial").dwi.transpose("volume", *dims), expected, atol=50)


def test_a_single_slice_is_as_in_the_whole(head):
    xr.testing.assert_equal(
        head.isel(z=9).dti.unring().dwi, head.isel(z=slice(8, 11)).dti.unring().dwi.isel(z=1)
    )


def test_zeros_and_holes_stay_and_spoil_nothing():
    whole = ringing(slices=4)
    image = whole.copy()
    image[:3, :, 0], image[20, 20, 1], image[25, 25, 1], image[..., 2], image[..., 3] = (
        0,
        np.nan,
        np.inf,
        0,
        np.nan,
    )
    ours, expected = (as_scan(i).dti.unring().dwi.values[0].T for i in (image, whole))
    odd = ~np.isfinite(image) | (image == 0)
    np.testing.assert_array_equal(ours[odd], image[odd])
    assert abs(ours - expected)[14:33, 12:32][~odd[14:33, 12:32]].max() < 15


def test_the_sidecar_names_the_slice_axis_and_it_is_saved(tmp_path):
    sagittal = np.eye(4)[:, [1, 2, 0, 3]]
    ds = dtxr.open_dwi(with_sidecar(tmp_path, affine=sagittal, SliceEncodingDirection="i-"))
    dtxr.save_dwi(ds, tmp_path / "saved.nii")
    ds.dti.to_zarr(tmp_path / "saved.zarr")
    assert json.loads((tmp_path / "saved.json").read_text()) == {"SliceEncodingDirection": "i"}
    for opened in (ds, dtxr.open_dwi(tmp_path / "saved.nii"), dtxr.open_zarr(tmp_path / "saved.zarr")):
        assert opened.dti.unring().history.endswith("plane='coronal')")


@pytest.mark.parametrize("direction", ["z", 2, ["k"]])
def test_a_faulty_slice_axis_is_not_used(direction, tmp_path):
    with pytest.warns(dtxr.DtxrWarning, match="SliceEncodingDirection"):
        ds = dtxr.open_dwi(with_sidecar(tmp_path, SliceEncodingDirection=direction))
    assert ds.dti.unring().history.endswith("plane='axial')")


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"PartialFourier": 0.75}, r"partial Fourier \(0.75 "),
        ({"PartialFourierEnabled": "YES"}, r"partial Fourier\."),
    ],
)
def test_warns_of_partial_fourier(fields, words, tmp_path):
    ds = dtxr.open_dwi([with_sidecar(tmp_path, "first"), with_sidecar(tmp_path, **fields)])
    dtxr.save_dwi(ds, tmp_path / "saved.nii")
    ds.dti.to_zarr(tmp_path / "saved.zarr")
    for opened in (ds, dtxr.open_dwi(tmp_path / "saved.nii"), dtxr.open_zarr(tmp_path / "saved.zarr")):
        with no_compute(), pytest.warns(dtxr.DtxrWarning, match=words):
            opened.dti.unring()


def test_is_silent_on_full_fourier(tmp_path):
    ds = dtxr.open_dwi(with_sidecar(tmp_path, PartialFourier=1, PartialFourierEnabled="NO"))
    assert "partial_fourier" not in ds.dti.unring().attrs


@pytest.mark.parametrize("step", ["unring", "correct", "resample"])
def test_warns_after_a_step_that_changed_the_ringing(step):
    ds = as_scan(ringing()).assign_attrs(history=f"dtxr 1: {step}()")
    with no_compute(), pytest.warns(dtxr.DtxrWarning, match=f"after {step}"):
        ds.dti.unring()


def test_refuses_what_is_no_plane(head):
    with pytest.raises(dtxr.ParameterError, match="Did you mean 'sagittal'"):
        head.dti.unring(plane="saggital")
    for cut in (head.isel(x=5), head.isel(y=slice(8))):
        with pytest.raises(dtxr.GridError, match="9 voxels each way in the axial plane"):
            cut.dti.unring()


def test_both_steps_go_to_files_and_back(tmp_path):
    path, _ = save_scan(tmp_path, shape=SHAPE)
    ds = dtxr.open_dwi(path)
    denoised = ds.dti.denoise()
    clean = denoised.dti.unring().compute()
    xr.testing.assert_equal(clean.noise, denoised.noise)
    expected = [d.dwi.values[volume] for volume in (0, -1) for d in (ds, clean)]
    np.testing.assert_array_equal(clean.preview, expected)

    dtxr.save_dwi(clean, tmp_path / "clean.nii")
    xr.testing.assert_allclose(dtxr.open_dwi(tmp_path / "clean.nii").dwi, clean.dwi)
    np.testing.assert_array_equal(nib.load(tmp_path / "clean.nii").affine, nib.load(path).affine)
    clean.dti.to_zarr(tmp_path / "clean.zarr")
    xr.testing.assert_equal(dtxr.open_zarr(tmp_path / "clean.zarr").compute(), clean)
