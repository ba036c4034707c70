import nibabel as nib
import numpy as np
import pytest
import xarray as xr

import dtxr
from tests.support import assert_truth, oblique, save_scan


@pytest.fixture
def scan(tmp_path):
    return dtxr.open_dwi(save_scan(tmp_path)[0])


def save(path, array, affine):
    nib.save(nib.Nifti1Image(array, affine), path)
    return path


LABELS = np.arange(120, dtype=np.int32).reshape(6, 5, 4) + 2**24


def test_another_storage_order_and_header_rounding_lose_nothing(scan, tmp_path):
    turned = nib.Nifti1Image(LABELS, oblique()).as_reoriented([[2, -1], [0, 1], [1, -1]])
    image = dtxr.open_image(
        save(tmp_path / "l.nii", np.asarray(turned.dataobj), turned.affine.round(3)), like=scan
    )
    np.testing.assert_array_equal(image.values.T, LABELS)
    assert (image * scan.dwi).size == scan.dwi.size and image.dtype == np.int32
    crop = scan.isel(x=slice(1, None, 2), z=2)
    xr.testing.assert_equal(
        dtxr.open_image(tmp_path / "l.nii", like=crop), image.isel(x=slice(1, None, 2), z=2)
    )


def test_another_grid_is_refused_unless_resampled(scan, tmp_path):
    fine = (
        oblique()
        @ nib.affines.from_matvec(np.eye(3) / 3, [-1 / 3] * 3)
        @ nib.affines.from_matvec(np.eye(3), [0.2] * 3)
    )
    path = save(tmp_path / "fine.nii", np.kron(LABELS, np.ones((3, 3, 3), np.int32))[:, :, :9], fine)
    for attempt in (
        lambda: dtxr.open_image(path, like=scan),
        lambda: dtxr.open_dwi(tmp_path / "dwi.nii.gz", mask=path),
    ):
        with pytest.raises(dtxr.GridError, match=r"fine\.nii is on another grid.*resample="):
            attempt()
    np.testing.assert_array_equal(
        dtxr.open_image(path, like=scan, resample="nearest").values.T, LABELS * (np.arange(4) < 3)
    )


def test_a_mask_limits_the_fit_and_an_empty_one_is_named(scan, tmp_path):
    inside = LABELS % 3 == 0
    out = dtxr.open_dwi(
        tmp_path / "dwi.nii.gz", mask=save(tmp_path / "m.nii", np.where(inside, 0.7, np.nan), oblique())
    ).dti.fit()
    np.testing.assert_array_equal(out.s0.notnull().values.T, inside)
    with pytest.raises(dtxr.DatasetError, match=r"none\.nii is empty"):
        dtxr.open_dwi(
            tmp_path / "dwi.nii.gz", mask=save(tmp_path / "none.nii", 0 * LABELS, oblique())
        ).dti.fit().compute()


def test_runs_join_along_volume(tmp_path):
    first, tensors = save_scan(tmp_path, "run1")
    second, _ = save_scan(tmp_path, "run2", affine=oblique().round(4))
    ds = dtxr.open_dwi([first, second])
    assert ds.sizes["volume"] == 26
    assert_truth(ds, tensors, oblique())
    with pytest.raises(dtxr.GridError, match="run3"):
        dtxr.open_dwi([first, save_scan(tmp_path, "run3", affine=np.eye(4))[0]])


def test_from_arrays_equals_the_files(scan, tmp_path):
    image, tables = (
        nib.load(tmp_path / "dwi.nii.gz"),
        [np.loadtxt(tmp_path / f"dwi.{kind}") for kind in ("bval", "bvec")],
    )
    xr.testing.assert_equal(
        dtxr.from_arrays(image.get_fdata(), image.affine, *tables, bvec_frame="fsl"), scan
    )
    masked = dtxr.from_arrays(image.get_fdata(), image.affine, scan.bval, scan.bvec, mask=LABELS % 2)
    (
        xr.testing.assert_allclose(masked.dwi.bval, scan.dwi.bval),
        np.testing.assert_array_equal(masked.mask.values.T, LABELS % 2),
    )
    with pytest.warns(dtxr.DtxrWarning, match="like an FSL file"):
        dtxr.from_arrays(image.get_fdata(), image.affine, *tables)


def test_the_backend_chunks_and_passes_options_on(scan, tmp_path):
    ds = xr.open_dataset(tmp_path / "dwi.nii.gz", engine="dtxr", chunks={}, b0_threshold=10)
    assert ds.bval.b0_threshold == 10 and ds.dwi.chunks
    xr.testing.assert_equal(ds.dti.fit(), scan.dti.fit())
