"""Each scan's reversed series and field map. The expected pairs follow the BIDS specification."""

import json
from pathlib import Path

import pytest

import dtxr
from dtxr.io import partners
from dtxr.model.errors import collecting
from tests.cohort.tools import put_scan, run
from tests.support import command, data

SCAN = "dwi/sub-1_dir-AP_dwi"
TARGET = f"{SCAN}.nii.gz"
AP, PA, RL = ({"PhaseEncodingDirection": direction} for direction in ("j-", "j", "i"))
UNSIGNED = {"PhaseEncodingAxis": "j"}
MEANT = {"IntendedFor": TARGET}
EPI, PHASE = "fmap/sub-1_dir-PA_epi", "fmap/sub-1_phasediff"


def lay_out(root, images):
    """Empty images of sub-1, with their sidecars."""
    for stem, fields in images.items():
        (image := root / "sub-1" / f"{stem}.nii.gz").parent.mkdir(parents=True, exist_ok=True)
        image.touch()
        if fields is not None:
            (root / "sub-1" / f"{stem}.json").write_text(
                fields if isinstance(fields, str) else json.dumps(fields)
            )


def found(root, images, name="sub-1_dir-AP"):
    lay_out(root, images)
    scan = dtxr.open_bids(root)[name]
    with collecting() as warnings:
        files = scan.reverse, scan.fieldmap
    stems = [file and str(file.relative_to(root / "sub-1")).removesuffix(".nii.gz") for file in files]
    return *stems, " ".join(warnings)


@pytest.mark.parametrize(
    "intended",
    [
        TARGET,
        ["func/sub-1_task-a_bold.nii.gz", TARGET],
        f"bids::sub-1/{TARGET}",
        [f"bids::sub-1/{TARGET}"],
        f"sub-1/{TARGET}",
        TARGET.replace("/", "\\"),
        f" ./{SCAN}.nii ",
    ],
)
def test_intended_for_is_a_path_or_a_uri_alone_or_in_a_list(intended, tmp_path):
    meant = {"IntendedFor": intended}
    images = {SCAN: AP, "fmap/sub-1_acq-b_dir-AP_epi": AP | meant, "fmap/sub-1_acq-b_dir-PA_epi": PA | meant}
    images |= {PHASE: meant, "fmap/sub-1_magnitude1": meant}
    assert found(tmp_path, images) == ("fmap/sub-1_acq-b_dir-PA_epi", PHASE, "")


def named(identifier):
    return {"B0FieldIdentifier": identifier}


OTHER, SIBLING = "fmap/sub-1_acq-x_dir-PA_epi", "dwi/sub-1_dir-PA_dwi"
CASES = {
    "nothing": ({}, None, None, ""),
    "for another scan": ({EPI: PA | {"IntendedFor": "func/sub-1_task-a_bold.nii"}}, None, None, ""),
    "for a misspelt scan": (
        {PHASE: {"IntendedFor": "dwi/sub-1_run-1_dwi.nii"}},
        None,
        None,
        "does not exist",
    ),
    "for another dataset": ({PHASE: {"IntendedFor": f"bids:raw:sub-1/{TARGET}"}}, None, None, ""),
    "source wins": (
        {SCAN: AP | {"B0FieldSource": "b"}, EPI: PA | MEANT, OTHER: PA | named(["a", "b"])},
        *(OTHER, None, ""),
    ),
    "two sources": (
        {SCAN: AP | {"B0FieldSource": ["a", "b"]}, PHASE: named("a"), OTHER: PA | named("b")},
        *(OTHER, PHASE, ""),
    ),
    "source shuts out a sibling": (
        {SCAN: AP | {"B0FieldSource": "a"}, PHASE: named("a"), SIBLING: PA},
        *(None, PHASE, ""),
    ),
    "scans as each other's source": (
        {SCAN: AP | named("a") | {"B0FieldSource": "a"}, "dwi/sub-1_run-2_dwi": PA | named("a")},
        *("dwi/sub-1_run-2_dwi", None, ""),
    ),
    "shared identifier": ({SCAN: AP | named("a"), OTHER: PA | named("a")}, OTHER, None, ""),
    "dangling source": ({SCAN: AP | {"B0FieldSource": "z"}, EPI: PA | MEANT}, EPI, None, "B0FieldSource z"),
    "sibling": ({SIBLING: PA, "dwi/sub-1_dir-RL_dwi": RL, PHASE: MEANT}, SIBLING, PHASE, ""),
    "sibling by its label": ({SCAN: None, SIBLING: None}, SIBLING, None, ""),
    "sibling without a sign": ({SCAN: UNSIGNED, SIBLING: UNSIGNED}, SIBLING, None, ""),
    "label against sidecar": ({SIBLING: AP}, None, None, "Mend the sidecars"),
    "short sibling": ({"dwi/sub-1_acq-b0_dir-PA_dwi": PA}, "dwi/sub-1_acq-b0_dir-PA_dwi", None, ""),
    "namesake among siblings": ({SIBLING: PA, "dwi/sub-1_acq-b0_dir-PA_dwi": PA}, SIBLING, None, ""),
    "phase of a sibling": ({"dwi/sub-1_dir-PA_part-phase_dwi": PA}, None, None, ""),
    "link before sibling": ({SIBLING: PA, OTHER: PA | MEANT}, OTHER, None, ""),
    "namesake in fmap": ({EPI: PA}, EPI, None, ""),
    "unlinked": ({OTHER: PA, PHASE: {}}, None, None, "no sidecar says which scans"),
    "same direction": ({EPI: AP | MEANT}, None, None, "not opposite"),
    "other axis": ({EPI: {"PhaseEncodingDirection": "i"} | MEANT}, None, None, "not opposite"),
    "two series": (
        {f"fmap/sub-1_dir-PA_run-{n}_epi": PA | MEANT for n in (1, 2)} | {PHASE: MEANT},
        *(None, PHASE, "run-1_epi.nii.gz, sub-1_dir-PA_run-2_epi.nii.gz: each could be the reversed series"),
    ),
    "two maps": ({f"fmap/sub-1_run-{n}_fieldmap": MEANT for n in (1, 2)}, None, None, "be the field map"),
    "broken sidecar": ({PHASE: "{"}, None, None, "phasediff.json cannot be read"),
    "wrong type": ({PHASE: {"IntendedFor": {"a": 1}}}, None, None, "must be text"),
}


@pytest.mark.parametrize("case", CASES)
def test_what_is_found_and_what_is_said(case, tmp_path):
    images, reverse, fieldmap, words = CASES[case]
    *files, said = found(tmp_path, {SCAN: AP} | images)
    assert files == [reverse, fieldmap] and (words in said if words else not said)


def test_links_are_inherited_and_the_own_session_comes_first(tmp_path):
    (tmp_path / "dwi.json").write_text(json.dumps(AP | {"B0FieldSource": "b0"}))
    (tmp_path / "dir-PA_epi.json").write_text(json.dumps(PA | named("b0")))
    images = {f"ses-{s}/dwi/sub-1_ses-{s}_dwi": None for s in "abc"}
    epi = {s: f"ses-{s}/fmap/sub-1_ses-{s}_dir-PA_epi" for s in "ab"}
    assert found(tmp_path, images | {epi["a"]: None}, "sub-1_ses-b") == (epi["a"], None, "")
    assert found(tmp_path, {epi["b"]: None}, "sub-1_ses-b") == (epi["b"], None, "")
    assert "each could be" in found(tmp_path, {}, "sub-1_ses-c")[2]


def test_intended_for_reaches_another_session(tmp_path):
    scan, phase = "ses-a/dwi/sub-1_ses-a_dwi", "ses-b/fmap/sub-1_ses-b_phasediff"
    assert found(tmp_path, {scan: AP, phase: {"IntendedFor": f"{scan}.nii.gz"}}, "sub-1_ses-a")[1] == phase


@pytest.mark.parametrize("layout", ["ds003138", "ds000031", "qsiprep_drbuddi_rpe"])
def test_real_layouts_pair_by_their_names(layout, tmp_path):
    for name in data(f"bids-layouts/{layout}.txt").read_text().split():
        if ".nii" in name:
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).touch()
    for scan in dtxr.open_bids(tmp_path)[:6]:
        way = scan.info.get("direction", "")
        twin = str(scan.path).replace(f"dir-{way}", f"dir-{way[::-1]}")
        twin = {"ds000031": twin, "ds003138": twin.replace("/dwi/", "/fmap/").replace("_dwi.", "_epi.")}
        assert scan.reverse == (Path(twin[layout]) if layout in twin else None)


def test_no_sidecar_is_searched_unless_the_pipeline_asks(tmp_path, monkeypatch):
    for way in ("AP", "PA"):
        put_scan(tmp_path / f"sub-1/dwi/sub-1_dir-{way}_dwi.nii", 1)
    monkeypatch.setattr(partners, "_subject_folder", None)
    cohort = dtxr.open_bids(tmp_path)
    assert len(cohort.scans) == 2 and run(cohort, ["adc"], tmp_path / "s.zarr") == "dd"


def test_a_manifest_names_them_and_wins_over_bids(tmp_path):
    lay_out(tmp_path, {SCAN: AP, SIBLING: PA, PHASE: {}})
    (tmp_path / "dicom").mkdir()
    cells = ["dicom,", f",sub-1\\{PHASE}.nii.gz", "none,", ",", "yes,"]
    rows = [f"{n},sub-1/{TARGET},{cell}" for n, cell in zip("abcde", cells, strict=True)]
    (tmp_path / "m.csv").write_text("\n".join(["name,dwi,Reverse,Field map", *rows]))
    *scans, odd = dtxr.open_cohort(tmp_path / "m.csv")
    assert [(scan.reverse, scan.fieldmap) for scan in scans] == [
        (tmp_path / "dicom", None),
        (None, tmp_path / f"sub-1/{PHASE}.nii.gz"),
        (None, None),
        (tmp_path / f"sub-1/{SIBLING}.nii.gz", None),
    ]
    assert odd.fields["Reverse"] == "yes" and scans[0].fields["reverse"] == str(tmp_path / "dicom")
    with pytest.raises(dtxr.CohortError, match="reverse of e is 'yes'"):
        _ = odd.reverse


def test_a_misspelt_optional_field_warns(tmp_path):
    cohort = dtxr.open_cohort([put_scan(tmp_path / "a.nii", 1)])
    with pytest.warns(dtxr.DtxrWarning, match="no scan has the field 'revrse'. Did you mean 'reverse'"):
        run(cohort, {"open": {"mask": "{revrse?}"}, "steps": ["adc"]}, tmp_path / "s.zarr")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["a.nii", "--reverse", "a.nii"], "makes no use of --reverse"),
        (["a.nii", "--reverse", "a.nii", "--fieldmap", "a.nii"], "not both"),
        (["*.nii", "--fieldmap", "a.nii"], "--fieldmap is for one scan"),
    ],
)
def test_the_flags_are_refused_where_they_would_do_nothing(arguments, words, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(put_scan(tmp_path / "a.nii", 1).parent)
    code, _, error = command(capsys, "run", "routine", arguments[0], "s.zarr", *arguments[1:])
    assert code == 1 and words in error
