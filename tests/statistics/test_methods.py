"""The methods paragraph of a comparison."""

import pytest

import dtxr
from dtxr.model.history import recorded, with_scan_histories
from dtxr.ops.catalogue import catalogued
from dtxr.recipe.steps import operations
from dtxr.reports import methods
from tests.cohort.people import in_this_process, placed, put_image, put_person, truth
from tests.cohort.tools import run, save_labels
from tests.support import command

FIT = "fit", {"method": "wls", "positive": False}


def history(*steps):
    attrs = {}
    for name, parameters in steps:
        attrs = recorded(attrs, name, **parameters)
    return attrs["history"]


def paragraph(included=None, **histories):
    return methods.paragraph_of(with_scan_histories({"included": included or list(histories)}, histories))


def corrected(**more):
    return "correct", {"motion": True, "eddy": True, "slices": True, "reverse": None, "fieldmap": None} | more


def left_out(what):
    return "left_out", {"what": what, "why": "It cannot be done."}


def test_scans_that_differ_are_told_in_their_true_order():
    bare = history(("denoise", {}), corrected(), left_out("distortion"), FIT)
    paired = history(left_out("denoise"), ("unring", {}), corrected(reverse="/a/epi.nii"), FIT)
    assert (
        "In 3 of the 5 scans, noise was removed by MP-PCA (Veraart et al. 2016). "
        "In 2 of the 5 scans, noise was not removed. "
        "In 2 of the 5 scans, Gibbs ringing was removed (Kellner et al. 2016). "
        "The other 3 did not undergo that step. "
        "The volumes were corrected for head motion, eddy currents and dropped slices. "
        "In 3 of the 5 scans, susceptibility distortion was not corrected. "
        "In 2 of the 5 scans, susceptibility distortion was corrected with a series of reversed phase "
        "encoding. A tensor was fitted in each voxel by weighted least squares. The model"
    ) in paragraph(a=bare, b=bare, c=bare, d=paired, e=paired)


def test_eddy_currents_that_were_left_are_not_claimed():
    words = paragraph(a=history(corrected(pair="its own runs"), left_out("eddy")))
    assert "head motion and dropped slices." in words and "eddy" not in words
    assert "corrected with runs of opposite phase encoding." in words


def test_only_the_included_scans_count_and_those_without_a_history_are_admitted():
    histories = {"a": history(FIT, ("mine", {"by": 2})), "b": history(corrected(), FIT)}
    words = paragraph(["a", "joined"], **histories)
    assert "steps of 1 scans are not recorded. Those of the other 1 follow." in words
    assert "motion" not in words and "squares. The step mine(by=2) was applied." in words


def test_every_step_that_a_recipe_can_record_has_a_sentence():
    unrecorded = {"keep", "check_gradients", "density"}
    assert set(operations()) - unrecorded <= {*methods._SENTENCES, *catalogued()}


@pytest.mark.parametrize(
    ("step", "words"),
    [
        (lambda ds: ds.dti.select_shells(max_b="auto"), "Shells up to b = 1500 s/mm² were used or,"),
        (lambda ds: ds.dti.select_shells(1000), "Only the shells at b = 1000 s/mm² were used."),
        (lambda ds: ds.dti.fit("dual", max_b=2000), "up to b = 2000 s/mm² were used. A tensor was fitted"),
        (lambda ds: ds.dti.fit().dti.resample(spacing=(3, 3, 4.5)), "to voxels of 3 × 3 × 4.5 mm."),
    ],
)
def test_a_step_is_told_with_its_values(step, words):
    assert words in paragraph(a=step(dtxr.phantom("ring", shape=8)).history)


def test_a_file_is_named_only_if_all_scans_had_it():
    def of(name):
        return history(("atlas", {"labels": f"/{name}/{name}.nii", "model": "rigid", "named": f"{name}.mif"}))

    assert "The atlas a.nii was brought from the template a.mif" in paragraph(a=of("a"), b=of("a"))
    assert "An atlas was brought from a target that differed between scans" in paragraph(a=of("a"), b=of("b"))


def test_the_template_the_model_and_the_voxels_are_named(tmp_path, capsys):
    cohort = dtxr.open_cohort([put_person(tmp_path, "ann", placed(shift=(2, 0, 0)))])
    image = put_image(tmp_path / "atlas_fa.nii", truth().fa)
    save_labels(truth()["mask"], tmp_path / "lobes.nii")
    own = truth().assign_attrs(recorded({"scans": ["a", "b"]}, "template"))

    def told(name):
        stack = dtxr.stack_scans(tmp_path / name, "fa")
        return methods.paragraph_of(stack.attrs | {"included": ["ann"]})

    with in_this_process():
        for name, template in {"file": image, "own": own}.items():
            cohort.normalize(template, tmp_path / name, model="rigid", spacing=8, progress=False)
    assert "template atlas_fa.nii by rigid registration, and resampled to 8 mm isotropic" in told("file")
    assert "template:    atlas_fa.nii (1 scan)" in command(capsys, "info", tmp_path / "file")[1]
    assert "to a study-specific template built from 2 scans by rigid" in told("own")
    steps = ["auto_mask", "fit", {"shape_measures": ["fa"]}]
    steps += [{"branch": {"transform": [{"register": {"target": str(image), "model": "rigid"}}]}}]
    run(
        cohort,
        [*steps, {"atlas": {"labels": str(tmp_path / "lobes.nii"), "transform": "transform"}}],
        tmp_path / "a",
    )
    assert "lobes.nii was brought from the template atlas_fa.nii to each scan by rigid" in told("a")
    run(cohort, [*steps, {"warp": {"transform": "transform"}}], tmp_path / "w")
    assert "to the template atlas_fa.nii by rigid registration, and resampled to " in told("w")
