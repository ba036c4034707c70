import subprocess
import sys

import nibabel as nib
import numpy as np
import pytest
import xarray as xr

import dtxr
from dtxr.model.grid import Grid
from tests.support import ROOT, command, no_compute


@pytest.fixture(scope="module")
def files(head, tmp_path_factory):
    image = tmp_path_factory.mktemp("head") / "sub-01_dwi.nii"
    dtxr.save_dwi(head, image)
    grid = Grid.of(head)
    labels = nib.Nifti1Image(grid.to_source(head.labels.values).astype(np.int16), grid.source_affine)
    nib.save(labels, image.with_name("sub-01_dwi_labels.nii.gz"))
    return image


def test_a_recipe_is_the_chain_that_it_spells(head):
    text = "- auto_mask\n- fit: iwls\n- smooth: {sigma: 4}\n"
    text += "- shape_measures: {regularization: 1e-3}\n- keep: [cl]"
    with no_compute():
        result = head.chunk().pipe(dtxr.Recipe.from_yaml(text))
    chain = head.dti.auto_mask().dti.fit("iwls").dti.smooth(sigma=4).dti.shape_measures(regularization=1e-3)
    xr.testing.assert_identical(result.compute(), chain[["cl"]])


def test_branches_start_where_they_stand_and_files_are_the_scans_own(files):
    recipe = dtxr.Recipe.from_yaml("""
        open: {mask: "{folder}/{stem}_labels.nii.gz"}
        steps:
          - fit
          - branch:
              raw: [shape_measures: fa]
              tracts:
                - track: {seeds: {sphere: {center: [0, 0, 15], radius: 8}}}
                - branch: {counts: [density]}
          - smooth: 5
          - shape_measures: fa
          - branch: {regions: [region_stats: {labels: {atlas}}]}
    """)
    ds, labels = dtxr.open_dwi(files), files.with_name("sub-01_dwi_labels.nii.gz")
    outputs, fitted = recipe.outputs(ds, atlas=labels), dtxr.open_dwi(files, mask=labels).dti.fit()
    assert set(outputs) == {"maps", "raw", "tracts", "counts", "regions"}
    xr.testing.assert_equal(outputs["raw"].fa, fitted.dti.shape_measures().fa)
    xr.testing.assert_equal(outputs["maps"].fa, fitted.dti.smooth(5).dti.shape_measures().fa)
    assert len(outputs["tracts"]) == len(fitted.dti.track(dtxr.Sphere([0, 0, 15], 8))) > 0
    with pytest.raises(dtxr.RecipeError, match="no field 'atlas'"):
        recipe(ds)


@pytest.mark.parametrize("fields", [{}, {"brain": None}, {"brain": "n/a"}])
def test_an_optional_field_is_none_for_a_scan_without_it(files, fields):
    recipe = dtxr.Recipe({"open": {"mask": "{brain?}"}, "steps": [{"fit": {"grad_dev": "{bent?}/g.nii"}}]})
    ds = dtxr.open_dwi(files)
    assert "mask" not in recipe(ds, **fields) and "grad_dev=None" in recipe(ds, **fields).history
    assert "mask" in recipe(ds, brain=files.with_name("sub-01_dwi_labels.nii.gz"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("- fit\n- smoth: 2", r"step 2: unknown step 'smoth'. Did you mean 'smooth'"),
        ("- fit\n- smooth: {sigm: 2}", r"step 2 \(smooth\): unknown parameter 'sigm'. Did you mean 'sigma'"),
        ("- fit: wsl", r"step 1 \(fit\): Unknown method 'wsl'. Did you mean 'wls'"),
        ("- fit\n- branch: {b: [track: {step: -1}]}", r"branch 'b', step 1 \(track\): step must be"),
        ("- shape_measures\n- fit", r"step 1 \(shape_measures\).*Call .dti.fit\(\) first"),
        ("- fit\n- keep: [fa]", r"step 2 \(keep\): Unknown variable 'fa'"),
        ("- fit\n- track\n- smooth: 2", r"step 3 \(smooth\) works on maps"),
        ("- fit\n- density", r"Put it after track"),
        ("- fit\n- region_stats", r"needs the parameter 'labels'"),
        ("- fit\n- track: {seeds: {spher: {radius: 1}}}", r"Did you mean 'sphere'"),
        ("- fit\n- branch: {../up: [eigen]}", r"cannot name a branch"),
        ("- fit\n- branch: {a: [eigen]}\n- branch: {a: [eigen]}", r"two results would be called 'a'"),
        ("- fit:\n  method: wls", r"indentation"),
        ("- fit: {method: wls, method: ols}", r"line 1.*given twice"),
        ("- fit\n- region_stats:\n    labels: {folder}/a.nii", r"Put quotes"),
        ("- fit: {grad_dev: {bent?}}", r"Put quotes"),
        ("- smooth?", r"step 1 \(smooth\) cannot be optional"),
        ("- denoise?: {size: 4}", r"step 1 \(denoise\): size must be odd"),
        ("- fit\n- unring?", r"step 2 \(unring\)"),
        ("step: [fit]", r"Did you mean 'steps'"),
        ("{open: {b_scaling: sometimes}, steps: [fit]}", r"open: Unknown b_scaling"),
        ("&a [*a]", r"nested"),
        ("", r"must be one name"),
        ("- !!python/object/apply:os.getcwd []", r"not valid YAML"),
        ("- __class__", r"unknown step"),
        ("- pipe: print", r"unknown step"),
        ("- fit\n- to_zarr: elsewhere.zarr", r"unknown step"),
        ("- fit\n- track\n- save: elsewhere.trk", r"unknown step"),
    ],
)
def test_a_faulty_recipe_is_refused_whole_with_the_step(text, message):
    with no_compute(), pytest.raises(dtxr.RecipeError, match=message):
        dtxr.Recipe.from_yaml(text)


def test_values_that_depend_on_the_scan_are_left_to_the_scan():
    steps = [{"select_shells": 3000}, "fit", {"connectivity": [900, 0, 0]}, {"paths": [0, 900, 0]}, "density"]
    assert "select_shells(shells=3000)" in repr(dtxr.Recipe(steps))
    with pytest.raises(dtxr.RecipeError, match="resample"):
        dtxr.Recipe([*steps[:-1], {"resample": -1}])


@pytest.mark.slow(bounds=True)
@pytest.mark.parametrize("method", ["fast_marching", "heat", "random_walk", "bootstrap"])
def test_connectivity_is_a_step(head, method):
    start, seed = head if method == "bootstrap" else head.dti.fit(), [0, 0, 15]
    recipe = dtxr.Recipe(
        ["fit"] * (method != "bootstrap") + [{"connectivity": {"seeds": seed, "method": method}}]
    )
    xr.testing.assert_equal(recipe(head), start.dti.connectivity(seed, method=method))


def test_the_check_step_fails_a_mirrored_table():
    head = dtxr.phantom("head", shape=(44, 50, 38), snr=30, bvecs=12).compute()
    mirrored = head.assign_coords(bvec=head.bvec * xr.DataArray([1, 1, -1], dims="axis"))
    with pytest.raises(dtxr.GradientError, match="looks wrong"):
        dtxr.Recipe("robust_clinical")(mirrored)


SHIPPED = {
    "from_scanner": {"/": "displacement", "clean": "dwi"},
    "routine": {"/": "fa"},
    "robust_clinical": {"/": "outliers"},
    "westin": {"/": "lattice_index", "smoothed": "cp", "tracts": "points"},
    "zhukov": {"/": "cl", "tracts": "points"},
    "crossing_fibers": {"/": "peak_weight", "tracts": "points"},
    "connectome": {"/": "md", "regions": "fa", "connectome": "mean_fa"},
    "atlas": {"/": "labels", "regions": "fa", "transform": "quality"},
}


@pytest.mark.slow(bounds=True)
@pytest.mark.parametrize("name", sorted(file.stem for file in (ROOT / "recipes").glob("*.yaml")))
def test_each_shipped_recipe_runs_by_name(name, files, maps, tmp_path, capsys):
    assert name in dtxr.Recipe.shipped()
    flags = []
    if name == "atlas":
        maps[["fa"]].dti.to_zarr(tmp_path / "fa.zarr")
        flags = ["--template", tmp_path / "fa.zarr", "--atlas", files.with_name("sub-01_dwi_labels.nii.gz")]
    assert command(capsys, "run", name, files, tmp_path / "out.zarr", *flags)[0] == 0
    tree = xr.open_datatree(tmp_path / "out.zarr", engine="zarr")
    assert len(tree.groups) == len(SHIPPED[name])
    for group, variable in SHIPPED[name].items():
        assert float(tree[group][variable].max()) > 0


def test_a_file_may_be_saved_by_windows_and_names_files_beside_itself(files, tmp_path):
    (tmp_path / "mask.nii.gz").symlink_to(files.with_name("sub-01_dwi_labels.nii.gz"))
    (tmp_path / "r.yml").write_text(
        "description: <b>\r\nopen: {mask: mask.nii.gz}\r\nsteps: [fit]\r\n", "utf-16"
    )
    recipe = dtxr.Recipe(tmp_path / "r.yml")
    assert "mask" in recipe(dtxr.open_dwi(files)) and "&lt;b&gt;" in recipe._repr_html_()
    with pytest.raises(dtxr.RecipeError, match="Did you mean 'routine'"):
        dtxr.Recipe("rutine")


@pytest.mark.slow
def test_a_new_method_is_no_step_until_it_has_a_row():
    code = "from dtxr.accessor import DtiAccessor as A; from dtxr.model.methods import method;"
    code += "A.erase = method(lambda ds, path: None); import dtxr; dtxr.Recipe.from_yaml('- erase: x')"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "RecipeError" in done.stderr and "erase" in done.stderr.splitlines()[-1]


@pytest.mark.parametrize("name", ["to_zarr", "export", "report", "save", "plot"])
def test_what_writes_a_file_is_no_step(name):
    with pytest.raises(dtxr.RecipeError, match=f"unknown step .{name}"):
        dtxr.Recipe.from_yaml(f"- fit\n- {name}: out")
