"""Stores of the kinds that came with dtxr 0.2. Each is held to the truth that it was simulated from."""

import json
import shutil
import zipfile
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import xarray as xr

import dtxr
from tests.cohort import tools
from tests.cohort.people import placed
from tests.support import angle, oblique, world_points

PEAKS = {"labels", "mask", "peak_direction", "peak_weight"}
POSES = {"ann": placed((0, 0, 10), (20, -10, 5), 1.05), "bob": placed((0, 0, -10), (-20, 10, -5), 1 / 1.05)}


def unpacked(name, folder):
    with zipfile.ZipFile(Path(__file__).with_name(f"format-2-{name}.zip")) as archive:
        archive.extractall(folder)
    return folder


def whole(store, variables, group=None):
    """It has these variables, and every value that plain xarray finds."""
    ds, plain = dtxr.open_zarr(store, group=group).compute(), xr.open_zarr(store, group=group)
    assert set(ds.data_vars) == set(variables)
    xr.testing.assert_equal(ds, plain)
    return ds


def test_a_cleaned_scan_opens_whole(tmp_path):
    """The middle of an oblique head of 5 mm voxels, with noise of σ = 16.7, and a field of up to 20 Hz.

    Volume 4 was moved by 3 mm in x, volume 8 was turned by 4° about z, and volume 6 lost a slice.
    """
    records = {"noise", "motion", "displacement", "eddy", "eddy_axis", "replaced_slices", "preview"}
    ds = whole(unpacked("cleaned", tmp_path) / "clean.zarr", {"dwi", "mask", "distortion", "field", *records})
    motion = xr.zeros_like(ds.motion)
    motion.loc[4, "shift_x"], motion.loc[8, "turn_z"] = 3, 4
    np.testing.assert_allclose(ds.motion, motion, atol=0.4)
    assert np.argwhere(ds.replaced_slices.values).tolist() == [[6, 3]] and 11 < ds.noise.median() < 18
    np.testing.assert_allclose(ds.bvec[1:], dtxr.directions(12), atol=0.01)
    assert angle(ds.bvec.values[8], ds.nominal_bvec.values[8]) > 2
    hertz = 20 * np.exp(-(world_points(ds) ** 2).sum(-1) / 40**2)
    assert abs(ds.field - hertz).mean() < 1 and abs(ds.distortion - hertz * 0.05 * 5).mean() < 0.25

    assert 6e-4 < ds.dti.fit().dti.shape_measures().md.median() < 1e-3
    dtxr.save_dwi(ds, tmp_path / "clean.nii")
    sidecar = json.loads((tmp_path / "clean.json").read_text())
    assert sidecar["SusceptibilityDistortionCorrected"] and sidecar["TotalReadoutTime"] == 0.05
    assert sidecar["PhaseEncodingDirection"] == "j"


@pytest.mark.parametrize(
    ("name", "variables", "methods"),
    [
        ("odf", {"odf", "fiber_response", "gfa"}, ["peaks", "odf"]),
        ("mixture", set(), ["peaks"]),
        ("posterior", {"peak_cone", "posterior_direction", "posterior_weight"}, ["peaks", "posterior"]),
    ],
)
def test_fibres_open_whole(name, variables, methods, tmp_path):
    """An oblique box about the point where three tracts along the world's axes cross."""
    ds = whole(unpacked("fibers", tmp_path) / f"{name}.zarr", PEAKS | variables)
    points = world_points(ds)
    centre, arm = np.abs(points).max(-1) < 2.5, (points[..., 0] > 8) & (ds.labels.values == 1)
    assert centre.sum() > 5 and arm.sum() > 20
    for each in [ds, ds.dti.peaks()] if "odf" in ds else [ds]:
        directions = each.peak_direction.transpose(..., "peak", "axis").values
        assert angle(directions[arm, 0], np.eye(3)[0]).mean() < 2
        assert angle(directions[centre][:, :, None], np.eye(3)).min(axis=1).max() < 10
    for method in methods:
        ends = np.array([line[[0, -1]] for line in ds.dti.track(points[arm], method=method)])
        assert np.median(np.ptp(ends[..., 0], axis=1)) > 15, "through the crossing"


def test_streamlines_with_groups_open_whole(tmp_path):
    """Streamline n runs from (0, n, 0) to (n + 1, n, 0)."""
    store = unpacked("fibers", tmp_path) / "groups.zarr"
    dtxr.open_tracts(store).save(tmp_path / "all.trx")
    for source in (store, tmp_path / "all.trx"):
        ds = dtxr.open_tracts(source).to_dataset()
        assert ds.weight.values.tolist() == [0.1, 0.2, 0.3, 0.4]
        assert ds.step.values.tolist() == list(range(8)) and ds.step.dtype == np.int16
        assert np.array(dtxr.open_tracts(source, group="even").lengths()).tolist() == [1, 3]
        assert np.array(dtxr.open_tracts(source, group="last").lengths()).tolist() == [3, 4]
    with zipfile.ZipFile(tmp_path / "all.trx") as archive:
        assert list(archive.read("dpg/even/color.3.uint8")) == [255, 128, 0]


def test_a_normalised_study_opens_whole_with_its_template_and_transforms(tmp_path):
    """One head of 14 mm voxels in the two `POSES`, of which the template is the mean."""
    store = unpacked("study", tmp_path) / "common.zarr"
    measures = {"fa", "ra", "md", "ad", "rd", "cl", "cp", "cs", "ca"}
    template, table = whole(store, {"tensor", "mask", *measures}, "template"), dtxr.cohort_table(store)
    assert template.scans == ["ann", "bob"] and table.age.tolist() == [30, 40]
    stack, points = dtxr.stack_scans(store, "fa"), world_points(template)[template["mask"].values]
    centre = np.array([0, 0, -7])  # of the head's mass, which a template has at the origin
    for name, matrix in POSES.items():
        maps = whole(store, {"tensor", "mask", "fa", "jacobian"}, name)
        assert xr.corr(stack.fa.sel(subject=name), template.fa) > 0.99
        assert float(maps.jacobian.median()) == pytest.approx(np.linalg.det(matrix), rel=0.01)
        transform = dtxr.open_transform(store, group=f"{name}/transform")
        assert transform.model == "nonlinear" and 0.99 < transform.quality == table.registration_quality[name]
        there = transform.points(nib.affines.apply_affine(matrix, points + centre))
        assert np.abs(there - points).max() < 2
        native = whole(tmp_path / "native.zarr", {"tensor", "mask", "fa"}, name)
        assert abs(native.dti.warp(transform).fa - maps.fa).max() < 1e-3
    assert tools.run(dtxr.open_cohort(store), [{"shape_measures": "md"}], tmp_path / "next.zarr") == "dd"
    with pytest.warns(dtxr.DtxrWarning, match="template still hold data"):
        dtxr.remove_scans(store, "bob")
    assert dict(dtxr.cohort_table(store).status) == {"ann": "done"}
    shutil.rmtree(store / "template")  # the report draws on the hidden copy
    assert 'alt="FA under' in dtxr.cohort_report(store, tmp_path / "report.html").read_text("utf-8")


def test_an_atlas_brought_to_each_scan_opens_whole(tmp_path):
    """The atlas parts the unmoved head at y = -20."""
    store = unpacked("study", tmp_path) / "regions.zarr"
    table = dtxr.cohort_table(store, group="regions").set_index(["scan", "name"])
    for name, matrix in POSES.items():
        maps = whole(store, {"fa", "labels"}, name)
        y = nib.affines.apply_affine(np.linalg.inv(matrix), world_points(maps))[..., 1]
        assert y[maps.labels == 1].max() < -20 < y[maps.labels == 2].min()
        again = maps.dti.region_stats("labels", "fa")
        assert again.name.values.tolist() == ["back", "front"]
        np.testing.assert_allclose(again.fa.sel(statistic="mean"), table.fa_mean[name], rtol=1e-6)
        assert dtxr.open_transform(store, group=f"{name}/transform").model == "affine"


@pytest.mark.parametrize(("name", "statistic"), [("t", "t"), ("f", "f"), ("regions", "t")])
def test_the_result_of_a_group_test_opens_whole(name, statistic, tmp_path):
    """Three groups of six. The patients' FA is lower by 0.1 in a box of 18 voxels, the region "lesion"."""
    store = unpacked("statistics", tmp_path) / f"{name}.zarr"
    result = whole(store, {"effect", statistic, "p", "p_corrected", "n", "average"})
    assert len(result.included) == 18 and "group = patient" in json.loads(result.design)["columns"]
    (found,) = result.dti.clusters().to_dict("records")
    if name == "regions":
        assert found["name"] == "lesion"
    else:
        np.testing.assert_allclose(result.dti.affine, oblique(), atol=1e-5)
        assert found["voxels"] == 18 and (result.p_corrected[2:4, 2:5, 2:5] < 0.05).all()
    if statistic == "t":
        assert found["effect"] == pytest.approx(-0.1, abs=0.01)
        assert "lower for group = patient" in found["finding"]
    assert "18 scans" in result.dti.report(tmp_path / "report.html").read_text("utf-8")
