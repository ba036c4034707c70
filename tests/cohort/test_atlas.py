"""Recipes that work between spaces, on a head whose own labels are known."""

from unittest import mock

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dtxr
from dtxr.kernels.registration import driver
from tests.cohort import tools
from tests.cohort.people import head, placed, put_image, put_person, truth
from tests.support import command, no_compute

POSE = placed((10, 0, -15), (60, -25, 10), 1.08)


@pytest.fixture
def files(tmp_path, monkeypatch):
    """The labels are stored as floats, with gaps, so that any blend of two would show."""
    monkeypatch.chdir(tmp_path)
    put_image(tmp_path / "fa.nii", truth().fa * 1000)
    put_image(tmp_path / "atlas.nii", head().labels * 10)
    legend = zip(head().labels.flag_values, head().labels.flag_meanings.split(), strict=True)
    names = {10 * value: name.replace("_", " ") for value, name in legend if (head().labels == value).any()}
    (tmp_path / "names.tsv").write_text(
        "index\tname\n" + "".join(f"{n}\t{text}\n" for n, text in names.items())
    )
    return {"template": "fa.nii", "atlas": "atlas.nii", "names": "names.tsv"}


def counting():
    return mock.patch.object(driver, "register", wraps=driver.register)


@pytest.mark.slow
def test_the_atlas_lands_on_each_scans_own_structures(files, tmp_path):
    cohort = dtxr.open_cohort(
        [put_person(tmp_path, "ann", POSE), put_person(tmp_path, "bob", placed(shift=(9, 9, 9)))]
    )
    with counting() as spy:
        assert tools.run(cohort, dtxr.Recipe("atlas", **files), "out.zarr") == "dd"
    assert spy.call_count == 2
    table = dtxr.cohort_table("out.zarr", group="regions").set_index(["scan", "name"])
    labels, inside = dtxr.open_zarr("out.zarr", group="ann").labels.values, truth()["mask"].values
    assert (labels == 10 * head().labels.values)[inside].mean() > 0.97 and not (labels % 10).any()
    for name in ("corpus_callosum", "corticospinal_left", "ventricles"):
        region = head().labels == head().labels.flag_values[head().labels.flag_meanings.split().index(name)]
        expected = float(truth().fa.where(region).mean())
        assert table.fa_mean["ann", name.replace("_", " ")] == pytest.approx(expected, abs=0.02)
    back = dtxr.open_transform("out.zarr", group="ann/transform").points(POSE[:3, 3])
    assert np.abs(back).max() < 1.5 and dtxr.cohort_table("out.zarr").registration_quality.min() > 0.9
    assert len(xr.open_datatree("out.zarr", engine="zarr")["ann"].children) == 2


@pytest.mark.slow
def test_each_file_is_part_of_the_result_wherever_it_lies(files, tmp_path):
    cohort = dtxr.open_cohort([put_person(tmp_path, "ann", POSE)])
    truth().dti.to_zarr("template.zarr")

    def run(**others):
        return tools.run(
            cohort, dtxr.Recipe("atlas", **files | {"template": "template.zarr"} | others), "out.zarr"
        )

    assert run() + run(atlas=put_image(tmp_path / "copy.nii", head().labels * 10)) == "ds"
    put_image(tmp_path / "atlas.nii", (head().labels > 2) * 10)
    assert run() + run() == "ds"
    truth().assign_coords(x=truth().x + 1).dti.to_zarr("template.zarr", overwrite=True)
    assert run() + run() == "ds"
    labels = [*dtxr.list_kept("out.zarr").pipeline, *dtxr.cohort_table("out.zarr").pipeline]
    assert len(set(labels)) == 3


@pytest.mark.slow
def test_an_atlas_of_another_space_does_not_pass(files, tmp_path):
    cohort = dtxr.open_cohort([put_person(tmp_path, "ann", POSE)])
    put_image(tmp_path / "atlas.nii", head().labels * 10, placed(shift=(70, 0, 0)))
    assert (
        "lie beyond the template"
        in tools.run_table(cohort, dtxr.Recipe("atlas", **files), "a.zarr").error["ann"]
    )
    put_image(tmp_path / "atlas.nii", (~truth()["mask"] | (head().labels > 2)) * 10)
    with pytest.warns(dtxr.DtxrWarning, match="land outside the scan's mask"):
        tools.run(cohort, dtxr.Recipe("atlas", **files), "b.zarr")


def test_the_command_takes_the_files_and_a_dry_run_registers_nothing(files, tmp_path, capsys):
    line = [
        "run",
        "atlas",
        put_person(tmp_path, "ann", POSE),
        "out.zarr",
        "--dry-run",
        "--template",
        "fa.nii",
    ]
    code, _, error = command(capsys, *line)
    assert code == 1 and "pass --atlas" in error
    with counting() as spy:
        code, out, error = command(capsys, *line, "--atlas", "atlas.nii")
    assert (code, error, spy.call_count) == (0, "", 0) and "to do" in out
    assert "has no field 'template'" in command(capsys, "run", "routine", *line[2:])[2]


@pytest.mark.slow
def test_the_command_saves_the_named_table(files, tmp_path, capsys):
    flags = [word for name, file in files.items() for word in (f"--{name}", file)]
    assert (
        command(
            capsys, "run", "atlas", put_person(tmp_path, "ann", POSE), "out.zarr", *flags, "--tables", "."
        )[0]
        == 0
    )
    assert pd.read_csv("regions.csv").set_index("name").fa_mean["corpus callosum"] > 0.5


@pytest.mark.slow
def test_one_registration_moves_maps_and_streamlines_and_a_later_stage_reads_it(files, tmp_path):
    cohort = dtxr.open_cohort([put_person(tmp_path, "ann", POSE)])
    recipe = dtxr.Recipe.from_yaml("""
        - auto_mask
        - fit
        - branch:
            there: [register: {target: fa.nii, model: affine}]
            tracts: [track, branch: {moved: [warp: there, resample: 9]}]
            maps_there: [warp: there, shape_measures: fa]
            coarse: [resample: {spacing: 11}]
        - keep: []
    """)
    with counting() as spy:
        assert tools.run(cohort, recipe, "out.zarr") == "d" and spy.call_count == 1
    own, moved = (
        dtxr.open_tracts("out.zarr", group=f"ann/{name}").to_dataset() for name in ("tracts", "moved")
    )
    expected = nib.affines.apply_affine(np.linalg.inv(POSE), own.points.values[0])
    assert np.abs(moved.points.values[0] - expected).max() < 1.5 and moved.sizes["point"] < own.sizes["point"]
    fa = dtxr.open_zarr("out.zarr", group="ann/maps_there").fa
    assert np.nanmean(np.abs(fa.values - truth().fa.values)) < 0.02
    assert voxel_sizes(dtxr.open_zarr("out.zarr", group="ann/coarse")) == pytest.approx(11)
    later = ["auto_mask", "fit", {"warp": "out.zarr/{name}/there"}, {"shape_measures": "fa"}]
    assert tools.run(cohort, later, "later.zarr") == "d"
    assert dtxr.open_zarr("later.zarr", group="ann").fa.equals(fa)


def voxel_sizes(ds):
    return np.linalg.norm(ds.dti.affine[:3, :3], axis=0)


@pytest.mark.slow
def test_the_normalize_step_is_the_operation_and_keeps_its_transform(files):
    maps = truth().assign_coords(x=truth().x + 20).chunk()
    recipe = dtxr.Recipe(
        [
            {"branch": {"b": [{"normalize": "fa.nii"}]}},
            {"normalize": {"template": "fa.nii", "model": "rigid"}},
        ]
    )
    with no_compute():
        outputs = recipe.outputs(maps)
    assert (
        set(outputs) == {"maps", "transform", "b", "b_transform"}
        and outputs["b_transform"].model == "nonlinear"
    )
    xr.testing.assert_identical(
        outputs["maps"].compute(), maps.dti.normalize("fa.nii", model="rigid").compute()
    )
    assert outputs["transform"].points([20, 0, 0]) == pytest.approx([0, 0, 0], abs=0.3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("- fit\n- register: t.nii\n- smooth: 2", r"step 3 \(smooth\) follows register"),
        ("- fit\n- warp: there", r"step 2 \(warp\): transform must be the name of an earlier branch"),
        ("- fit\n- branch: {a: [eigen]}\n- warp: a", r"ends in register"),
        ("- fit\n- normalize: {template: t.nii, model: afine}", r"Did you mean 'affine'"),
        (
            "- fit\n- branch: {transform: [eigen]}\n- normalize: t.nii",
            r"two results would be called 'transform'",
        ),
        ("- fit\n- resample: 2", r"name the parameter"),
        ("- fit\n- track\n- warp: {transform: t.zarr, spacing: 2}", r"unknown parameter 'spacing'"),
    ],
)
def test_a_faulty_step_is_refused_when_the_recipe_is_loaded(text, message):
    with no_compute(), pytest.raises(dtxr.RecipeError, match=message):
        dtxr.Recipe.from_yaml(text)


def test_an_atlas_is_not_taken_back_onto_maps_that_are_on_its_template(files):
    steps = [{"normalize": "fa.nii"}, {"atlas": {"labels": "atlas.nii", "transform": "transform"}}]
    with no_compute(), pytest.raises(dtxr.GridError, match=r"maps are on already.*give region_stats"):
        dtxr.Recipe(steps).outputs(truth().assign_coords(x=truth().x + 7).chunk())
