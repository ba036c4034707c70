"""Tensors out to the peers, and in from them."""

import json

import nibabel as nib
import numpy as np
import pytest
import xarray as xr
from dipy.core.gradients import gradient_table
from dipy.reconst import dti

import dtxr
from tests.support import (
    angle,
    assert_truth,
    data,
    field,
    fslgrad,
    oblique,
    peer,
    principal,
    random_tensors,
    save_scan,
)


@pytest.fixture(
    params=[oblique(), oblique(flip=True), oblique()[:, [1, 2, 0, 3]]],
    ids=["positive", "negative", "sagittal"],
)
def case(request, tmp_path):
    path, tensors = save_scan(tmp_path, affine=request.param)
    return (
        path,
        tensors,
        request.param,
        dtxr.open_dwi(path).dti.fit().dti.shape_measures().dti.eigen().compute(),
    )


@pytest.mark.parametrize("convention", ["fsl", "mrtrix", "ants", "dipy", "nrrd", "bids"])
def test_round_trip_on_the_sources_own_grid(case, convention, tmp_path):
    _, tensors, affine, maps = case
    paths = maps.dti.export(tmp_path / "out", convention=convention)
    (tensor,) = (p for p in paths if "_tensor." in p.name or "diffusivity" in p.name)
    assert_truth(
        dtxr.open_tensor(tensor, convention=None if convention in ("ants", "nrrd") else convention),
        tensors,
        affine,
    )
    if convention != "nrrd":
        np.testing.assert_allclose(nib.load(tensor).affine, affine, atol=1e-5)
    with pytest.raises(dtxr.FileError, match="overwrite=True"):
        maps.dti.export(tmp_path / "out", convention=convention)


def assert_same_fa_and_direction(maps, fa, vectors):
    np.testing.assert_allclose(fa, maps.fa, atol=1e-4)
    assert angle(np.moveaxis(vectors.values[:3], 0, -1), principal(maps)).max() < 0.1


def test_tensor2metric_reads_ours(case, tmp_path):
    maps = case[3]
    maps.dti.export(tmp_path, convention="mrtrix")
    peer(
        "tensor2metric",
        tmp_path / "dti_tensor.nii.gz",
        "-fa",
        tmp_path / "fa.nii",
        "-vector",
        tmp_path / "v.nii",
    )
    assert_same_fa_and_direction(
        maps, *(dtxr.open_image(tmp_path / name, like=maps) for name in ("fa.nii", "v.nii"))
    )


def test_teem_reads_ours(case, tmp_path):
    maps = case[3]
    maps.dti.export(tmp_path, convention="nrrd")
    peer("teem-tend", "unmf", "-i", tmp_path / "dti_tensor.nrrd", "-o", tmp_path / "t.nrrd")
    peer("teem-tend", "anvol", "-a", "fa", "-i", tmp_path / "t.nrrd", "-o", tmp_path / "fa.nrrd")
    peer("teem-tend", "evec", "-c", 0, "-i", tmp_path / "t.nrrd", "-o", tmp_path / "v.nrrd")
    assert_same_fa_and_direction(
        maps, *(dtxr.open_image(tmp_path / name, like=maps) for name in ("fa.nrrd", "v.nrrd"))
    )


def test_dipy_and_fsl_files_are_what_a_fit_to_the_bvecs_gives(case, tmp_path):
    path, _, _, maps = case
    table = gradient_table(np.loadtxt(tmp_path / "dwi.bval"), bvecs=np.loadtxt(tmp_path / "dwi.bvec"))
    theirs = dti.TensorModel(table).fit(nib.load(path).get_fdata())
    maps.dti.export(tmp_path / "dipy", convention="dipy")
    maps[["tensor", "s0"]].dti.export(tmp_path / "fsl", convention="fsl")

    def read(name):
        return nib.load(tmp_path / f"{name}.nii.gz").get_fdata()

    assert {p.name[4:-7] for p in (tmp_path / "fsl").iterdir()} == {
        "FA",
        "MD",
        "MO",
        "S0",
        "L1",
        "L2",
        "L3",
        "V1",
        "V2",
        "V3",
        "tensor",
    }
    np.testing.assert_allclose(
        dti.from_lower_triangular(read("dipy/dti_tensor")), theirs.quadratic_form, atol=1e-8
    )
    np.testing.assert_allclose(
        read("fsl/dti_tensor"), theirs.lower_triangular()[..., [0, 1, 3, 2, 4, 5]], atol=1e-8
    )
    np.testing.assert_allclose(read("fsl/dti_FA"), theirs.fa, atol=1e-4)
    assert angle(read("fsl/dti_V1"), theirs.evecs[..., 0]).max() < 0.1


def test_ants_tensors_are_in_plain_voxel_axes(case, tmp_path):
    _, tensors, affine, maps = case
    maps.dti.export(tmp_path, convention="ants")
    image, axes = (
        nib.load(tmp_path / "dti_tensor.nii.gz"),
        affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0),
    )
    assert image.shape[3:] == (1, 6) and image.header["intent_code"] == 1005
    np.testing.assert_allclose(
        dti.from_lower_triangular(image.get_fdata()[:, :, :, 0]), axes.T @ tensors @ axes, atol=1e-8
    )


def test_we_read_dwi2tensors(case, tmp_path):
    path, tensors, affine, _ = case
    for name in ("dt.mif", "dt.nii"):
        peer("dwi2tensor", path, tmp_path / name, *fslgrad(path))
    assert_truth(dtxr.open_tensor(tmp_path / "dt.mif"), tensors, affine)
    assert_truth(dtxr.open_tensor(tmp_path / "dt.nii", convention="mrtrix"), tensors, affine)
    with pytest.raises(dtxr.FileError, match="Pass convention="):
        dtxr.open_tensor(tmp_path / "dt.nii")


def test_a_header_that_dipy_writes_too_gets_a_warning_where_it_matters(tmp_path):
    image = nib.Nifti1Image(np.ones((2, 2, 2, 1, 6), "f4"), np.eye(4))
    image.header.set_intent(1005, (3,))
    nib.save(image, tmp_path / "tensors.nii")
    with pytest.warns(dtxr.DtxrWarning, match="dipy_fit_dti"):
        dtxr.open_tensor(tmp_path / "tensors.nii")


def test_bids_names_and_sidecars(maps, tmp_path):
    maps[["tensor", "fa", "mask"]].rename(fa="f/a").dti.export(tmp_path, convention="bids", prefix="sub-01")
    sidecar = json.loads((tmp_path / "sub-01_model-tensor_param-diffusivity_dwimap.json").read_text())
    assert sidecar["OrientationEncoding"]["Reference"] == "xyz" and sidecar["Units"] == "mm^2/s"
    assert (tmp_path / "sub-01_desc-brain_mask.nii.gz").exists() and (
        tmp_path / "sub-01_model-tensor_param-fa_dwimap.nii.gz"
    ).exists()


def test_every_bids_image_of_four_dimensions_says_what_it_holds(tmp_path):
    ds = field(random_tensors((2, 3, 4))).dti.eigen().dti.colors()
    ds["flow"] = 2 * ds.eigenvectors.sel(eigen=1, drop=True).astype(float) + 1e-12
    found = {}
    for path in ds.dti.export(tmp_path, convention="bids"):
        keys = json.loads(path.with_name(path.name.replace(".nii.gz", ".json")).read_text())
        if nib.load(path).ndim > 3:
            found[path.name.split("-")[-1].partition("_")[0]] = keys["OrientationEncoding"]["Type"]
    assert found == {
        **dict.fromkeys(["v1", "v2", "v3"], "unit3vector"),
        "diffusivity": "tensor",
        "directioncolor": "dec",
        "shapecolor": "scalar",
        "flow": "3vector",
    }
    flow = dtxr.open_image(tmp_path / "dti_model-tensor_param-flow_dwimap.nii.gz")
    np.testing.assert_array_equal(flow.values, ds.flow.transpose("axis", ...).values)


def test_a_bids_sidecar_is_not_replaced_unasked(maps, tmp_path):
    (tmp_path / "dti_model-tensor_param-fa_dwimap.json").write_text("{}")
    with pytest.raises(dtxr.FileError, match=r"dwimap\.json exists"):
        maps[["fa"]].dti.export(tmp_path, convention="bids")


def test_a_map_that_is_left_out_is_named(tmp_path):
    ds = dtxr.open_dwi(save_scan(tmp_path)[0])
    ds = ds.assign(mean=ds.dwi.mean("volume"), doubled=2 * ds.dwi)
    with pytest.warns(dtxr.DtxrWarning, match="leaves out 'doubled'"):
        assert [path.name for path in ds.dti.export(tmp_path / "a")] == ["dti_mean.nii.gz"]
    assert tmp_path / "b" / "dti_doubled.nii.gz" in ds.isel(volume=0).dti.export(tmp_path / "b")


SLICER = {
    "cl": "LinearMeasure",
    "cp": "PlanarMeasure",
    "cs": "SphericalMeasure",
    "ra": "RelativeAnisotropy",
    "fa": "FractionalAnisotropy",
    "mode": "Mode",
}


@pytest.mark.parametrize("name", SLICER)
def test_measures_match_3d_slicers_baselines(name):
    ds = dtxr.open_tensor(data("nrrd-helix/helix-DTI.nhdr")).dti.eigen().dti.shape_measures(name).compute()
    theirs = dtxr.open_image(data(f"nrrd-helix/helix-DTI-{SLICER[name]}.nhdr"), like=ds).compute()
    positive = ds.eigenvalues.sel(eigen=3, drop=True) > 0
    assert positive.sum() > 1000
    xr.testing.assert_allclose(ds[name].where(positive), theirs.where(positive), atol=1e-4)
