"""participants.tsv, sessions.tsv and a manifest's columns: no cell changes its meaning."""

import numpy as np
import pandas as pd
import pytest

import dtxr


def bids(root, scans, **tables):
    """Empty scans such as "1" or "1/a", and tables whose cells are separated by "|"."""
    for scan in scans:
        entities = [f"{key}-{label}" for key, label in zip(("sub", "ses"), scan.split("/"), strict=False)]
        folder = root.joinpath(*entities, "dwi")
        folder.mkdir(parents=True, exist_ok=True)
        (folder / f"{'_'.join(entities)}_dwi.nii.gz").touch()
    for name, rows in tables.items():
        file = "participants.tsv" if name == "participants" else f"sub-{name[3:]}/sub-{name[3:]}_sessions.tsv"
        (root / file).write_text("\n".join(rows).replace("|", "\t"))
    return root


def column(root, title, cells):
    rows = [f"sub-{n}|{cell}" for n, cell in enumerate(cells)]
    study = bids(root, map(str, range(len(cells))), participants=[f"participant_id|{title}", *rows])
    return [None if pd.isna(cell) else cell for cell in dtxr.open_bids(study).scans[title]]


@pytest.mark.parametrize(
    ("title", "cells", "meant"),
    [
        ("medication", ["None", "SSRI", "n/a"], ["None", "SSRI", None]),
        ("site", ["NA", "NA"], ["NA", "NA"]),
        ("score", ["NA", "3", ""], [None, 3, None]),
        ("dose", ["1e5", "2.50"], [1e5, 2.5]),
        ("icd9", ["296.20", "296.2"], ["296.20", "296.2"]),
        ("site_id", ["1", "2"], [1, 2]),
        ("age", ['"26,9"', "31"], [26.9, 31]),
        ("note", ["1,2", "see above"], ["1,2", "see above"]),
    ],
)
def test_cells_keep_their_meaning(title, cells, meant, tmp_path):
    assert column(tmp_path, title, cells) == meant


def test_a_comma_is_no_decimal_mark_in_bids(tmp_path):
    with pytest.warns(dtxr.DtxrWarning, match="'runs' is kept as text"):
        assert column(tmp_path, "runs", ["1,2", "2"]) == ["1,2", "2"]


def test_a_cell_that_spoils_a_column_of_numbers_is_named(tmp_path):
    with pytest.warns(dtxr.DtxrWarning, match="'#DIV/0!' is no plain number"):
        assert column(tmp_path, "score", ["1", "#DIV/0!", "3"]) == ["1", "#DIV/0!", "3"]
    assert column(tmp_path, "score", ["1", "n/a", "3"]) == [1, None, 3]
    assert column(tmp_path, "room", ["1", "007", "3"]) == ["1", "007", "3"]


def test_a_point_beside_a_decimal_comma_is_not_guessed(tmp_path):
    (tmp_path / "m.csv").write_text("dwi;dose\na.nii;1.200\nb.nii;2,5")
    with pytest.warns(dtxr.DtxrWarning, match="'dose' is kept as text"):
        assert dtxr.open_cohort(tmp_path / "m.csv").scans.dose.tolist() == ["1.200", "2,5"]


def test_a_capped_age_is_a_number(tmp_path):
    with pytest.warns(dtxr.DtxrWarning, match=r"89\+ are taken as 89"):
        assert column(tmp_path, "age", ["89+", "34"]) == [89, 34]


def test_a_manifests_decimal_commas_are_decided_by_the_whole_column(tmp_path):
    (tmp_path / "m.csv").write_text("dwi;mass;runs;cells\na.nii;1,234;1,2;1,234\nb.nii;1,5;1,2,3;2,500")
    with pytest.warns(dtxr.DtxrWarning, match="'cells' is kept as text"):
        scans = dtxr.open_cohort(tmp_path / "m.csv").scans
    assert scans[["mass", "runs", "cells"]].values.tolist() == [
        [1.234, "1,2", "1,234"],
        [1.5, "1,2,3", "2,500"],
    ]


def test_another_code_page_is_not_garbled_in_silence(tmp_path):
    text = "participant_id\tgroup\nsub-1\tнорма\n"
    (bids(tmp_path, ["1"]) / "participants.tsv").write_text(text, "cp1251")
    with pytest.warns(dtxr.DtxrWarning, match="Save it as UTF-8"):
        dtxr.open_bids(tmp_path)
    (tmp_path / "participants.tsv").write_text(text, "utf-8")
    assert dtxr.open_bids(tmp_path).scans.group.tolist() == ["норма"]


@pytest.mark.parametrize("title", ["session_id", "session"])
def test_a_row_for_each_session(title, tmp_path):
    rows = [f"participant_id|{title}|age", "sub-1|ses-b|25", "sub-1|ses-a|20", "sub-2|n/a|40"]
    scans = dtxr.open_bids(bids(tmp_path, ["1/a", "1/b", "2/a"], participants=rows)).scans
    assert scans.age.tolist() == [20, 25, 40] and scans.session.tolist() == ["a", "b", "a"]


def test_two_rows_for_one_person_need_a_session_column(tmp_path):
    with pytest.raises(dtxr.CohortError, match=r"line 3 is a second, different row for sub-1.*session_id"):
        dtxr.open_bids(
            bids(tmp_path, ["1/a", "1/b"], participants=["participant_id|age", "sub-1|20", "sub-1|25"])
        )


def test_a_sessions_table_adds_to_the_participants_row(tmp_path):
    people, visits = (
        ["participant_id|age|sex", "sub-1|20|F"],
        ["session_id|age|mood", "ses-a|n/a|3", "ses-b|22|5"],
    )
    scans = dtxr.open_bids(bids(tmp_path, ["1/a", "1/b"], participants=people, sub1=visits)).scans
    assert scans[["age", "sex", "mood"]].values.tolist() == [[20, "F", 3], [22, "F", 5]]


def test_what_matches_nothing_is_named_but_what_a_filter_left_out_is_not(tmp_path):
    rows = ["participant_id|age", "sub-01|20", "sub-2|30", "sub-03|40"]
    study = bids(tmp_path, ["01", "02", "03"], participants=rows)
    with pytest.warns(dtxr.DtxrWarning) as said:
        ages = dtxr.open_bids(study, subject=["01", "02"]).scans.age
    np.testing.assert_equal(ages.values, [20, np.nan])
    assert "no row for sub-02," in str(said[0].message) and str(said[1].message).endswith("scan: sub-2.")


def test_columns_called_like_dtxrs_own_are_kept_beside_them(tmp_path):
    study = bids(
        tmp_path, ["1/a"], participants=["participant_id|dwi|session|scan", "sub-1|yes|spring|first"]
    )
    dtxr.save_table(dtxr.open_bids(study).scans, tmp_path / "t.csv")
    row = pd.read_csv(tmp_path / "t.csv").iloc[0]
    assert row[["scan", "info_scan", "session", "info_session", "info_dwi"]].tolist() == [
        *("sub-1_ses-a", "first", "a", "spring", "yes")
    ]
