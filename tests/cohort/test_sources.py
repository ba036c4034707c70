import contextlib
import glob
import os
import re
import time

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dtxr
from dtxr.cohort.scan import group_of
from dtxr.io.sidecars import beside
from dtxr.io.store.node import Node
from tests.support import assert_truth, data, oblique, save_scan

LAYOUTS = [
    *[
        "ds000031",
        "ds000114",
        "ds000117",
        "ds000201",
        "ds000206",
        "ds000221",
        "ds001378",
        "ds001875",
        "ds003138",
    ],
    *["dwi_deriv", "eeg_rest_fmri", "qsiprep_drbuddi_rpe", "qsiprep_dsdti_topup", "qsiprep_forrest_gump"],
    "qsiprep_maternal_brain_project",
]


def touch(root, names):
    for name in names:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).touch()


def test_every_real_layout_is_listed():
    assert sorted(file.stem for file in data("bids-layouts").glob("*.txt")) == LAYOUTS


@pytest.mark.parametrize("layout", LAYOUTS)
def test_real_layouts_give_each_scan_its_own_table_and_mask(layout, tmp_path):
    names = [name for name in data(f"bids-layouts/{layout}.txt").read_text().split() if "." in name]
    touch(tmp_path, names)
    cohort = dtxr.open_bids(tmp_path)
    images = [name for name in names if re.search(r"/dwi/.*_dwi\.nii", name) and "part-phase" not in name]
    assert sorted(str(scan.path.relative_to(tmp_path)) for scan in cohort) == sorted(images)
    for scan in cohort:
        files = {kind: str(file.relative_to(tmp_path)) for kind, file in scan.files.items()}
        stem = str(scan.path.relative_to(tmp_path)).partition(".")[0]
        if layout.startswith("qsiprep"):
            assert files == {
                "grad": stem + ".b",
                "mask": stem.replace("preproc_dwi", "brain_mask") + ".nii.gz",
            }
        else:
            own = {
                kind: f"{stem}.{kind}" if layout != "ds000114" else f"dwi.{kind}" for kind in ("bval", "bvec")
            }
            assert files == {kind: name for kind, name in own.items() if name in names}


def test_inheritance_filters_and_participants(tmp_path):
    stems = [
        "sub-01/dwi/sub-01_acq-a_run-01",
        "sub-01/dwi/sub-01_acq-b_run-02",
        "sub-02/ses-x/dwi/sub-02_ses-x_part-mag",
    ]
    touch(tmp_path, [f"{stem}_dwi.nii.gz" for stem in [*stems, "sub-02/ses-x/dwi/sub-02_ses-x_part-phase"]])
    touch(
        tmp_path,
        ["dwi.bval", "dwi.bvec", "acq-b_dwi.bval", "sub-02/sub-02_dwi.bvec", "sub-02/._sub-02_dwi.bval"],
    )
    touch(tmp_path, ["derivatives/x/sub-03/dwi/sub-03_dwi.nii.gz"])
    (tmp_path / "participants.tsv").write_text(
        "\ufeffparticipant_id\tage\tsite\r\nsub-01\t31.5\t007\r\nsub-02\tn/a\t<i>\r\n"
    )
    cohort = dtxr.open_bids(tmp_path)
    tables = [[scan.files[kind].name for kind in ("bval", "bvec")] for scan in cohort]
    assert tables == [
        ["dwi.bval", "dwi.bvec"],
        ["acq-b_dwi.bval", "dwi.bvec"],
        ["dwi.bval", "sub-02_dwi.bvec"],
    ]
    assert cohort.scans.subject.tolist() == ["01", "01", "02"] and cohort.scans.site.iloc[0] == "007"
    np.testing.assert_equal(cohort.scans.age.values, [31.5, 31.5, np.nan])
    assert "&lt;i&gt;" in cohort._repr_html_() and len(cohort[cohort.scans.age > 30]) == 2
    assert cohort["sub-01_acq-b_run-02"] is cohort[1] is cohort[["sub-01_acq-b_run-02"]][0]
    for filters, count in [
        ({"subject": "01"}, 2),
        ({"sub": ["sub-02", 1]}, 3),
        ({"run": 2}, 1),
        ({"session": None}, 2),
    ]:
        assert len(dtxr.open_bids(tmp_path, **filters)) == count
    with pytest.raises(dtxr.CohortError, match="The values are 01, 02"):
        dtxr.open_bids(tmp_path, subject="03")
    with pytest.raises(dtxr.ParameterError, match="Did you mean 'subject'"):
        dtxr.open_bids(tmp_path, subjects="01")
    with pytest.raises(dtxr.CohortError, match="folder above"):
        dtxr.open_bids(tmp_path / "sub-01")


def test_qsipreps_b_file_is_used_since_its_bvec_is_mirrored(tmp_path):
    image, tensors = save_scan(tmp_path / "sub-1" / "dwi", "sub-1_space-ACPC_desc-preproc_dwi")
    stem = str(image).removesuffix(".nii.gz")
    np.savetxt(
        stem + ".b",
        np.column_stack([np.vstack([np.zeros(3), dtxr.directions(12)]), np.loadtxt(stem + ".bval")]),
    )
    np.savetxt(stem + ".bvec", np.loadtxt(stem + ".bvec") * [[-1], [1], [1]])
    assert_truth(dtxr.open_bids(tmp_path)[0].open(), tensors, oblique())


def test_a_pattern_passes_over_freesurfers_files_beside_the_scans(tmp_path):
    touch(tmp_path, ["a/dwi.nii", "a/aseg.mgz", "b/dwi.nii"])
    assert [len(dtxr.open_cohort(tmp_path / pattern)) for pattern in ("*/*", "*/*.mgz")] == [2, 1]


def names(source):
    return [scan.name for scan in dtxr.open_cohort(source)]


@pytest.mark.parametrize(
    ("path", "name"),
    [
        ("a/{}.nii.gz", "{}"),
        ("study/{}/dwi.nii", "{}"),
        ("hcp/{}/T1w/Diffusion/data.nii.gz", "{}_T1w_Diffusion"),
        ("{}/ses-2/dwi/DTI_64dir_AP.nii", "{}_ses-2_dwi"),
        ("x/{}/../{}/eddy_corrected_data.nii", "{}"),
    ],
)
def test_a_scans_name_is_the_same_alone_and_among_others(path, name):
    paths, expected = ([text.replace("{}", who) for who in ("100307", "ann")] for text in (path, name))
    assert names(paths) == expected == [*names(paths[:1]), *names(paths[1:])]


def test_a_pattern_names_scans_from_its_first_wildcard_however_many_match(tmp_path):
    root = tmp_path / "[old]"
    touch(root, ["north/s1/seq7.nii"])
    pattern = f"{glob.escape(root)}/*/*/seq7.nii"
    assert names(pattern) == ["north_s1"]
    touch(root, ["south/s1/seq7.nii", "north/s2/seq7.nii"])
    assert names(pattern) == ["north_s1", "north_s2", "south_s1"]


def test_names_that_must_depend_on_the_list_get_a_warning(tmp_path):
    with pytest.warns(dtxr.DtxrWarning, match="'a_x' for 'x'"):
        assert names(["a/x.nii", "a/y.nii", "b/x.nii"]) == ["a_x", "a_y", "b_x"]
    (tmp_path / "m.csv").write_text("subject,dwi\n1,a.nii\n1,b.nii\n")
    with pytest.warns(dtxr.DtxrWarning, match="'subject' has repeated"):
        assert names(tmp_path / "m.csv") == ["a", "b"]


def test_a_large_folder_is_listed_once_and_again_when_it_changes(tmp_path, monkeypatch):
    touch(tmp_path, [f"s{n}.{ending}" for n in range(150) for ending in ("nii", "BVAL")])
    time.sleep(0.05 if tmp_path.stat().st_mtime_ns % 10**9 else 2.1)
    listings, listdir = [], os.listdir
    monkeypatch.setattr(os, "listdir", lambda folder: listings.append(folder) or listdir(folder))
    found = [beside(tmp_path / f"s{n}.nii") for n in range(150)]
    assert found == [{"bval": tmp_path / f"s{n}.BVAL"} for n in range(150)] and listings.count(tmp_path) == 1
    touch(tmp_path, ["s1_bvecs.txt"])
    assert beside(tmp_path / "s1.nii")["bvec"].name == "s1_bvecs.txt"


def test_a_list_that_repeats_a_scan_and_a_pattern_that_finds_none_are_refused(tmp_path):
    with pytest.raises(dtxr.CohortError, match="Two scans are called"):
        dtxr.open_cohort(["a/x.nii", "a/x.nii"])
    with pytest.raises(dtxr.CohortError, match="matches no image"):
        dtxr.open_cohort(tmp_path / "*.nii")


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("name,dwi,age\nZoë,s0/dwi.nii.gz,1.5\n007,s1/dwi.nii.gz,\n", "utf-8"),
        (
            'Study;;\r\n;;\r\n Name ;DWI;age\r\n"Zoë"; s0\\dwi.nii.gz ;1,5\r\n'
            "007;s1\\dwi.nii.gz;n/a\r\n;;\r\n",
            "cp1252",
        ),
        ("name\tpath\tage\t\rZoë\ts0/dwi.nii.gz\t1.5\t\r007\ts1/dwi.nii.gz\r", "utf-16"),
        ("sep=,\nparticipant_id,dwi,mask,age\nZoë,s0/dwi.nii.gz,,1.5\n007,s1/dwi.nii.gz,n/a,NA", "utf-8-sig"),
    ],
)
def test_a_manifest_is_read_as_a_spreadsheet_saves_it(text, encoding, tmp_path):
    (tmp_path / "scans.csv").write_bytes(text.encode(encoding))
    guess = pytest.warns(dtxr.DtxrWarning, match="a guess, as in 'Zoë'")
    with guess if encoding == "cp1252" else contextlib.nullcontext():
        scans = dtxr.open_cohort(tmp_path / "scans.csv").scans
    assert dict(scans.dwi) == {"Zoë": str(tmp_path / "s0/dwi.nii.gz"), "007": str(tmp_path / "s1/dwi.nii.gz")}
    np.testing.assert_equal(scans.age.values, [1.5, np.nan])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,picture\na,b", "no header with a column 'dwi'"),
        ("name,dwi\na,a.nii\nb,", "line 3 has nothing in the column"),
        ("name,dwi\na, b,a.nii", "line 2 has 3 cells"),
        ("dwi,DWI\na.nii,b.nii", "two columns"),
        ('dwi,note\na.nii,"open\nb.nii,x\n', "never closed"),
        ("name,dwi\na,a.nii\nA,b.nii", "Two scans"),
        ("name,dwi\n", "lists no scan"),
    ],
)
def test_a_faulty_manifest_names_its_fault(text, message, tmp_path):
    (tmp_path / "scans.csv").write_text(text)
    with pytest.raises(dtxr.CohortError, match=message):
        dtxr.open_cohort(tmp_path / "scans.csv")


@given(
    st.lists(
        st.text("./\\_%a :\n\0é", min_size=1) | st.sampled_from(["zarr.json", "x" * 999]),
        min_size=2,
        max_size=2,
        unique=True,
    )
)
def test_any_name_is_one_group_of_its_own(names):
    groups = [group_of(name) for name in names]
    assert groups[0] != groups[1] and all(Node("store").child(group).group == (group,) for group in groups)


def test_a_saved_table_keeps_formulas_as_text(tmp_path):
    table = pd.DataFrame({"@note": ["-x", "plain"], "value": [-1.5, 2]}, pd.Index(["=1+1", "b"], name="scan"))
    dtxr.save_table(table, tmp_path / "t.csv")
    assert (tmp_path / "t.csv").read_text().split() == ["scan,'@note,value", "'=1+1,'-x,-1.5", "b,plain,2.0"]


def test_a_manifest_finds_accented_files_however_they_are_encoded(tmp_path):
    touch(tmp_path, ["Zoe\u0308.nii", "Ren\u00e9.nii"])
    (tmp_path / "m.csv").write_bytes("dwi,note\nZo\u00eb.nii,\nRene\u0301.nii,".encode() + b"\xff")
    with pytest.warns(dtxr.DtxrWarning, match="not valid Unicode"):
        assert all(scan.path.exists() for scan in dtxr.open_cohort(tmp_path / "m.csv"))
