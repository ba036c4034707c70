"""Scans of known poses and sizes on one template."""

import base64
import io
import re
import shutil
import warnings
from unittest import mock

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread

import dtxr
from dtxr.cohort.templates import copies
from dtxr.kernels.registration import driver
from dtxr.reports import study
from tests.cohort import tools
from tests.cohort.people import in_this_process, placed, put_image, put_person, scrambled, truth
from tests.support import command, world_points

PEOPLE = {"ann": placed((0, 0, 14), (30, -20, 5), 1.1), "bob": placed((-12, 5, 0), (-8, 40, 0), 0.92)}


@pytest.fixture(scope="module")
def native(tmp_path_factory):
    folder = tmp_path_factory.mktemp("native")
    scans = dtxr.open_cohort([put_person(folder, name, matrix) for name, matrix in PEOPLE.items()])
    assert tools.run(scans, "routine", folder / "native.zarr") == "dd"
    return folder / "native.zarr"


def normalize(cohort, template, store, **options):
    with in_this_process():
        return cohort.normalize(template, store, **{"model": "affine", "progress": False} | options)


def letters(*arguments, **options):
    return "".join(status[0] for status in normalize(*arguments, **options).status)


@pytest.fixture(scope="module")
def common(native):
    store = native.with_name("common.zarr")
    with mock.patch.object(driver, "register", wraps=driver.register) as spy:
        assert letters(dtxr.open_cohort(native), truth(), store) == "dd"
    assert spy.call_count == 2, "once a scan"
    return store


def agreement(fa):
    inside = truth()["mask"].values
    return np.corrcoef(np.nan_to_num(fa.values)[inside], truth().fa.values[inside])[0, 1]


def overlays(store, folder):
    page = dtxr.cohort_report(store, folder / "report.html").read_text()
    found = re.findall(r'<img alt="FA under[^>]*base64,([^"]*)"', page)
    return [imread(io.BytesIO(base64.b64decode(text)))[..., :3] for text in found]


def test_the_results_stack_and_each_transform_undoes_its_pose(native, common):
    with pytest.raises(dtxr.GridError, match=r"Cohort\.normalize"):
        dtxr.stack_scans(native, "fa")
    stacked, table = dtxr.stack_scans(common, ["fa", "jacobian"]).compute(), dtxr.cohort_table(common)
    points = world_points(truth())[truth()["mask"].values]
    for name, matrix in PEOPLE.items():
        own, transform = stacked.sel(subject=name), dtxr.open_transform(common, group=f"{name}/transform")
        assert np.abs(transform.points(nib.affines.apply_affine(matrix, points)) - points).max() < 1.5
        assert float(own.jacobian.median()) == pytest.approx(np.linalg.det(matrix), rel=0.03)
        assert agreement(own.fa) > 0.97 and 0.9 < table.registration_quality[name] == transform.quality
        assert table.brain_ml[name] == pytest.approx(dtxr.cohort_table(native).brain_ml[name], rel=0.03)


@pytest.mark.slow(bounds=True)
def test_only_the_templates_contents_count_for_a_rerun(native, common, tmp_path):
    store, cohort = shutil.copytree(common, tmp_path / "common.zarr"), dtxr.open_cohort(native)
    truth().dti.to_zarr(tmp_path / "template.zarr")
    assert letters(cohort, tmp_path / "template.zarr", store) == "ss"
    assert letters(cohort, truth().chunk().assign_attrs(history="another"), store) == "ss"
    other = truth().assign_coords(x=truth().x + 1)
    assert letters(cohort[:1], other, store) == "d" and len(dtxr.list_kept(store)) == 1
    with pytest.warns(dtxr.DtxrWarning, match="mixes the results"):
        assert "2 different pipelines" in dtxr.cohort_report(store, tmp_path / "mixed.html").read_text()
    assert len(list((store / ".dtxr-runs/templates").iterdir())) == 2
    assert normalize(cohort, truth(), store).seconds.sum() == 0  # taken back
    dtxr.prune_kept(store)
    assert len(list((store / ".dtxr-runs/templates").iterdir())) == 1 and len(overlays(store, tmp_path)) == 2


@pytest.mark.slow
def test_an_image_serves_raw_scans_and_a_change_to_it_redoes_them(tmp_path):
    scans = [put_person(tmp_path, "ann", PEOPLE["ann"]), put_person(tmp_path, "cut", PEOPLE["bob"])]
    scans[1].write_bytes(scans[1].read_bytes()[:-900])
    cohort, store = dtxr.open_cohort(scans), tmp_path / "out.zarr"
    image = put_image(tmp_path / "fa.nii", truth().fa * 1000)
    assert [letters(cohort, image, store) for _ in range(2)] == ["df", "sf"]
    assert agreement(dtxr.open_zarr(store, group="ann").fa) > 0.95
    put_image(image, truth().fa * 1000, placed(shift=(50, 0, 0)))
    assert letters(cohort, image, store) == "df" == letters(cohort, image, store, model="rigid")
    assert letters(cohort, image, store, spacing=9) == "df"
    maps = dtxr.open_zarr(store, group="ann").compute()
    assert np.diag(maps.dti.affine)[:3] == pytest.approx([9] * 3)
    assert float(maps.x.where(maps["mask"]).mean()) == pytest.approx(50, abs=1.5)
    assert float(maps.jacobian.median()) == pytest.approx(1.1**3, rel=0.04)


@pytest.mark.slow
def test_maps_without_tensors_go_by_their_fa_or_say_what_they_lack(native, tmp_path):
    for name in ("fa", "md"):
        tools.run(dtxr.open_cohort(native)[:1], [{"keep": [name, "mask"]}], tmp_path / f"{name}.zarr")
    assert letters(dtxr.open_cohort(tmp_path / "fa.zarr"), truth(), tmp_path / "a.zarr") == "d"
    assert agreement(dtxr.open_zarr(tmp_path / "a.zarr", group="ann").fa) > 0.95
    error = normalize(dtxr.open_cohort(tmp_path / "md.zarr"), truth(), tmp_path / "b.zarr").error["ann"]
    assert "needs tensor, fa or the signal, but the scan has" in error


@pytest.mark.slow
@pytest.mark.parametrize("recipe", ["from_scanner", "robust_clinical"])
def test_what_the_shipped_recipes_store_can_be_normalized_and_get_an_atlas(recipe, tmp_path):
    dtxr.save_dwi(dtxr.phantom("head", shape=(30, 34, 26), snr=40, bvecs=12), tmp_path / "ann.nii")
    with warnings.catch_warnings(action="ignore"):  # of what so small a scan does not allow
        assert tools.run(dtxr.open_cohort([tmp_path / "ann.nii"]), recipe, tmp_path / "native.zarr") == "d"
    assert letters(dtxr.open_cohort(tmp_path / "native.zarr"), truth(), tmp_path / "out.zarr") == "d"
    assert agreement(dtxr.stack_scans(tmp_path / "out.zarr", "fa").fa[0]) > 0.9
    before, after = (dtxr.cohort_table(tmp_path / name) for name in ("native.zarr", "out.zarr"))
    assert after.filter(like="displacement").equals(before.filter(like="displacement"))
    assert ("displacement_mean" in after) == (recipe == "from_scanner")

    files = {
        "template": put_image(tmp_path / "fa.nii", truth().fa),
        "atlas": put_image(tmp_path / "a.nii", truth()["mask"]),
    }
    assert (
        tools.run(
            dtxr.open_cohort(tmp_path / "native.zarr"), dtxr.Recipe("atlas", **files), tmp_path / "a.zarr"
        )
        == "d"
    )
    whole = dtxr.cohort_table(tmp_path / "a.zarr", group="regions").fa_mean.item()
    assert whole == pytest.approx(before.fa_mean.item(), rel=0.02)
    assert tools.tree(tmp_path / "a.zarr")["ann"].tensor.equals(
        tools.tree(tmp_path / "native.zarr")["ann"].tensor
    )


@pytest.mark.slow
def test_a_store_behind_fsspec_keeps_its_template_too(native, tmp_path):
    store = f"memory://{tmp_path.name}/out.zarr"
    assert [letters(dtxr.open_cohort(native)[:1], truth(), store) for _ in range(2)] == ["d", "s"]
    assert len(overlays(store, tmp_path)) == 1


def test_a_template_that_cannot_serve_is_refused_before_anything_is_written(native, tmp_path):
    for template, error, message in [
        (tmp_path / "none.nii", dtxr.FileError, "does not exist"),
        (tmp_path / "none.zarr", dtxr.StoreError, "no store"),
        (truth().fa.expand_dims(subject=2), dtxr.DatasetError, "one 3-D map"),
        (truth()[["mask"]], dtxr.DatasetError, "needs tensor, fa or just one map"),
        (native, dtxr.StoreError, r"holds a cohort.*native\.zarr/template"),
        (truth().fa.values, dtxr.ParameterError, "not ndarray"),
    ]:
        with pytest.raises(error, match=message):
            normalize(dtxr.open_cohort(native), template, tmp_path / "out.zarr")
    assert not list(tmp_path.iterdir())


@pytest.mark.slow(bounds=True)
def test_a_later_stage_keeps_the_quality(common, tmp_path):
    tools.run(dtxr.open_cohort(common), [{"keep": "fa"}], tmp_path / "next.zarr")
    first, second = (dtxr.cohort_table(s).registration_quality for s in (common, tmp_path / "next.zarr"))
    assert second.notna().all() and first.equals(second)


def test_only_a_low_quality_is_outlying():
    table = pd.DataFrame({"registration_quality": [0.8, 0.81, 0.79, 0.8, 0.82, 0.62, 0.98]})
    assert study.outlying(table).registration_quality.tolist() == [False] * 5 + [True, False]


@pytest.mark.slow
def test_the_report_shows_each_scan_where_the_template_is(native, common, tmp_path):
    """Whether the maps were moved or only the transform is stored."""
    file = str(put_image(tmp_path / "fa.nii", truth().fa))
    recipe = [{"branch": {"there": [{"register": {"target": file, "model": "affine"}}]}}]
    tools.run(dtxr.open_cohort(native), recipe, tmp_path / "kept.zarr")
    pictures = overlays(common, tmp_path) + overlays(tmp_path / "kept.zarr", tmp_path)
    assert len(pictures) == 4 and "registration quality" in (tmp_path / "report.html").read_text()
    for picture in pictures:
        plain = picture[..., 0] == picture[..., 2]
        assert 0.01 < 1 - plain.mean() < 0.3
        assert np.corrcoef(picture[plain][:, 1], pictures[0][plain][:, 1])[0, 1] > 0.97
    assert overlays(native, tmp_path) == []


@pytest.mark.slow
def test_a_poor_registration_is_named_in_the_table_and_the_report(tmp_path):
    cohort = dtxr.open_cohort([put_person(tmp_path, "odd", PEOPLE["ann"], signal=scrambled)])
    assert "regist" in normalize(cohort, truth(), tmp_path / "out.zarr", progress=True).warnings["odd"]
    assert "Look at 1 of" in dtxr.cohort_report(tmp_path / "out.zarr", tmp_path / "r.html").read_text()


@pytest.mark.slow
def test_workers_get_the_template_from_the_store_and_a_damaged_copy_is_mended(
    native, common, client, tmp_path
):
    cohort, store = dtxr.open_cohort(native), tmp_path / "out.zarr"
    with mock.patch.object(client, "submit", wraps=client.submit) as submit:
        status = cohort.normalize(truth(), store, model="affine", client=client, progress=False).status
    assert set(status) == {"done"} and all(
        c.args[0].pipeline.template.data is None for c in submit.mock_calls
    )
    assert dtxr.stack_scans(store, "fa").fa.equals(dtxr.stack_scans(common, "fa").fa)
    next(store.glob(f".dtxr-runs/{copies._FOLDER}/*/tensor/c.*")).unlink()
    assert overlays(store, tmp_path) == [] and letters(cohort, truth(), store) == "ss"
    assert len(overlays(store, tmp_path)) == 2


@pytest.mark.slow
def test_the_command_builds_a_template_once(native, client, tmp_path, capsys):
    store = tmp_path / "out.zarr"
    line = "normalize", native, store, "--model", "affine", "--scheduler", client.scheduler.address
    code, out, _ = command(capsys, *line, "--dry-run")
    assert (code, out.count("to do"), store.exists()) == (0, 2, False)
    code, out, _ = command(capsys, *line, "--table", tmp_path / "t.csv")
    assert (
        code == 0
        and "from 2 scan(s)" in out
        and pd.read_csv(tmp_path / "t.csv").registration_quality.min() > 0.9
    )
    template = dtxr.open_zarr(store, group="template")
    assert dtxr.stack_scans(store, "fa").x.equals(template.x)
    with mock.patch.object(dtxr.Cohort, "template", side_effect=AssertionError):
        assert command(capsys, *line)[1].count("skipped") == 2
        assert command(capsys, *line, "--template", store / "template")[1].count("skipped") == 2
    with mock.patch.object(dtxr.Cohort, "template", return_value=truth().assign_attrs(scans=["bob"])):
        assert "Built" in command(capsys, *line, "--overwrite")[1]
        with pytest.warns(dtxr.DtxrWarning, match="template still hold"):
            dtxr.remove_scans(store, "bob")
        truth().dti.to_zarr(store, group="template", overwrite=True)  # the user's own
        assert "Using" in command(capsys, *line, "--overwrite")[1]


@pytest.mark.slow
def test_a_recipe_refuses_the_transform_of_a_scan_that_has_changed_since(tmp_path):
    raw, native, common = (
        dtxr.open_cohort([put_person(tmp_path, "ann", PEOPLE["ann"])]),
        *(tmp_path / name for name in ("native.zarr", "common.zarr")),
    )
    tools.run(raw, "routine", native)
    normalize(dtxr.open_cohort(native), truth(), common)
    put_person(tmp_path, "ann", PEOPLE["ann"], signal=lambda values: np.roll(values, 2, axis=0))
    assert tools.run(raw, "routine", native) == "d"
    recipe, study = [{"warp": f"{common}/{{name}}/transform"}], dtxr.open_cohort(native)
    assert "out of date" in tools.run_table(study, recipe, tmp_path / "later.zarr").error["ann"]
    normalize(study, truth(), common)
    assert tools.run(study, recipe, tmp_path / "later.zarr") == "d"
