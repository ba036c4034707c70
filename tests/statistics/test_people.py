"""Who is included, how tables are matched, and what a mistake gets."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dtxr
from tests.statistics.studies import people, stack, visits

TABLE = people((6, 8))


def study(table=TABLE):
    return stack(np.random.default_rng(0).normal(size=(len(table), 3)), table)


def glm(ds, formula="fa ~ group + age", test="group", **options):
    return ds.dti.glm(formula, test=test, permutations=40, **options)


def bare(table=TABLE):
    return study(table).reset_coords(drop=True)


def assert_same(ours, expected):
    xr.testing.assert_allclose(ours, expected, rtol=1e-9)


@pytest.mark.parametrize(
    "arranged",
    [
        lambda table: table,
        lambda table: table.reset_index(names="subjectID"),
        lambda table: table.reset_index(names="who"),
        lambda table: table.set_axis("sub-" + table.index).reset_index(names="participant_id"),
        lambda table: table.rename_axis("subject").to_xarray(),
        lambda table: pd.concat([table, table[:2], table[:1].set_axis(["a stranger"])]),
        lambda table: table.astype({"group": "category", "age": "Float64"}),
    ],
)
def test_data_is_matched_by_label_not_by_order(arranged):
    assert_same(glm(bare(), data=arranged(TABLE.sample(frac=1, random_state=0))), glm(study()))


def test_numbered_subjects_are_not_matched_to_row_numbers():
    ds = bare().assign_coords(subject=np.arange(14))
    table = TABLE.assign(subject=np.arange(14))[::-1].reset_index(drop=True)
    np.testing.assert_allclose(glm(ds, data=table).t, glm(study()).t)
    with pytest.raises(dtxr.DatasetError, match="No row of data is labelled"):
        glm(ds.assign_coords(subject=np.arange(1, 15)), data=table.drop(columns="subject"))


@pytest.mark.parametrize("spelt", ["sub-{:02}", "{:03}", "{}"])
def test_a_sheets_running_number_is_not_taken_for_the_label(spelt, tmp_path):
    ds = bare().assign_coords(subject=[f"sub-{n:02}" for n in range(1, 15)])
    sheet = TABLE.assign(participant_id=[spelt.format(n) for n in range(1, 15)])[::-1].assign(ID=range(1, 15))
    sheet.to_csv(tmp_path / "people.csv", index=False)
    result = glm(ds, data=tmp_path / "people.csv")
    assert_same(result, glm(study()))
    assert "matched to them by its column participant_id" in result.sample
    with pytest.raises(dtxr.DatasetError, match="No row of data is labelled"):
        glm(ds, data=sheet.assign(participant_id="P" + sheet.participant_id).reset_index(drop=True))
    with pytest.raises(dtxr.DatasetError, match="both hold labels, but give sub-01 different rows"):
        glm(ds, data=sheet.rename(columns={"ID": "subject"}))


def test_a_title_may_be_in_another_case():
    assert_same(glm(bare(), data=TABLE.rename(columns=str.upper)), glm(study()))


def test_the_sample_counts_people_where_their_scans_were_averaged():
    words = glm(study(visits(TABLE, 2)), blocks="subject").sample
    assert words == "28 scans of 14 people were included: 6 people with group = a; 8 people with group = b."


def test_a_table_of_people_or_of_sessions_serves_their_scans():
    table = visits(TABLE, 2).assign(score=np.arange(28.0) ** 2)
    table = table.set_axis(list("sub-" + table.participant_id + "_ses-" + table.visit))
    ds = bare(table).assign_coords(session=("subject", table.visit.to_numpy()))
    assert_same(glm(ds, data=TABLE, blocks="subject"), glm(study(table), blocks="subject"))
    sessions = table.assign(session_id="ses-" + table.visit)[::-1].reset_index(drop=True)
    options = {"formula": "fa ~ score", "test": "score", "blocks": "subject"}
    assert_same(glm(ds, data=sessions, **options), glm(study(table), **options))


@pytest.mark.parametrize("options", [{}, {"sep": "\t"}, {"sep": ";", "decimal": ",", "encoding": "utf-16"}])
def test_data_may_be_a_sheet_whose_labels_stay_text(options, tmp_path):
    table = TABLE.set_axis([f"{n:03}" for n in range(14)])
    table[::-1].to_csv(tmp_path / "people.csv", index_label="Subject", **options)
    result = glm(bare(table), data=tmp_path / "people.csv")
    assert_same(result, glm(study(table)))
    assert "people.csv" in result.history


def test_the_order_of_the_scans_changes_no_p():
    assert_same(glm(study().isel(subject=np.random.default_rng(0).permutation(14))), glm(study()))


def test_a_person_without_a_covariate_is_left_out_by_name():
    table = TABLE.drop("s0013").assign(unused=np.nan)
    table.loc["s0002", "age"], table.loc["s0007", "group"] = np.nan, "n/a"
    said = r"s0002 \(no age\), s0007 \(no group\), s0013 \(no row in data\)"
    with pytest.warns(dtxr.DtxrWarning, match="Left out 3 of 14 scans: " + said):
        result = glm(bare(), data=table)
    assert_same(result, glm(study().drop_sel(subject=["s0002", "s0007", "s0013"])))
    assert result.excluded == ["s0002", "s0007", "s0013"] and len(result.included) == 11
    assert result.sample.startswith(
        "11 scans were included: 5 with group = a; 6 with group = b. The table was matched to them by its "
        "index. Left out: s0002"
    )


def test_a_scan_without_its_partner_is_left_out_by_name():
    with pytest.warns(dtxr.DtxrWarning, match=r"s0000_v1 \(no other scan of the same subject\)"):
        result = glm(study(visits(TABLE, 2)[1:]), "fa ~ visit", "visit", blocks="subject")
    assert result.sample.startswith("26 scans of 13 people") and (result.n == 26).all()


def test_a_variable_along_subject_is_a_column_and_any_title_may_be_one():
    titles = {"group": "class", "age": "âge (years)"}
    ds = study(TABLE.rename(columns=titles)).reset_coords("âge (years)")
    assert_same(glm(ds, "fa ~ C(class) + center(`âge (years)`)", "class"), glm(study()))
    assert_same(glm(study().fa, "~ group + age"), glm(study()))


def changed(**columns):
    return study(TABLE.assign(**columns))


AGES = TABLE.age.round().astype(int).astype(str)
TWICE = visits(TABLE, 2)
MISTAKES = {
    "Unknown column 'grup'. Did you mean 'group'": lambda: glm(study(), "fa ~ grup", "grup"),
    "Unknown variable 'FA'. Did you mean 'fa'": lambda: glm(study(), "FA ~ group"),
    "test='sex' is no term.*Choose from group, age": lambda: glm(study(), test="sex"),
    "add contrast=": lambda: glm(study(), test="group[T.b]"),
    "rank-deficient: months follows exactly from age.*Leave one": lambda: glm(
        changed(months=12 * TABLE.age), "fa ~ group + age + months"
    ),
    "rank-deficient: group = b follows exactly from site": lambda: glm(
        changed(site=TABLE.group.map({"a": "x", "b": "y"})), "fa ~ group + site"
    ),
    "rank-deficient: visit = v1 follows exactly from years and blocks=": lambda: glm(
        study(TWICE.assign(years=TWICE.age + (TWICE.visit == "v1"))),
        "fa ~ visit + years",
        "visit",
        blocks="subject",
    ),
    "as many unknowns as": lambda: glm(study(people((2, 2))), "fa ~ group + age + I(age**2)"),
    "Only s0000 has group = c, and a group of one": lambda: glm(changed(group=["c", *TABLE.group[1:]])),
    "Only s0000 has ill = 1": lambda: glm(changed(ill=[1] + [0] * 13), "fa ~ ill", "ill"),
    "group is 'a' in all 6 scans": lambda: glm(study(TABLE[:6])),
    "'B', 'b', which differ only in case": lambda: glm(changed(group=[*TABLE.group[:-2], "B", "B"])),
    "'age' holds text, as in '.*pandas.to_numeric.*write C.age": lambda: glm(changed(age=AGES)),
    "'age' holds text, because of 'unknown'": lambda: glm(changed(age=["unknown", *AGES[1:]])),
    "'age' holds text, because of '..,5'": lambda: glm(changed(age=AGES + ",5")),
    "holds dates": lambda: glm(changed(age=pd.date_range("2020", periods=14))),
    "log.age. is not finite for s0000": lambda: glm(changed(age=np.arange(14)), "fa ~ group + log(age)"),
    "s0000_v0, s0000_v1 are scans of one person.*blocks='subject'": lambda: glm(study(TWICE)),
    "sub-s0000_v0, sub-s0000_v1 are scans of one": lambda: glm(
        study(TWICE.drop(columns="participant_id").set_axis("sub-" + TWICE.index))
    ),
    "s0000, s0000 are scans of one person": lambda: glm(xr.concat([study(), study()], "subject")),
    "are scans of one person, which": lambda: glm(study(TWICE), blocks="sex"),
    "variance_by='visit' changes within": lambda: glm(study(TWICE), blocks="subject", variance_by="visit"),
    "is alone in its age": lambda: glm(study(), variance_by="age"),
    "which 'B' is not. Did you mean 'b'": lambda: glm(study(), contrast=("a", "B")),
    "age is not one term with groups": lambda: glm(study(), test="age", contrast=("young", "old")),
    "not the tested term. Pass test=.group.": lambda: glm(study(), test="age", contrast=("a", "b")),
    "tested with F, which has no sides": lambda: glm(study(people((4, 4, 4))), alternative="less"),
    "has no intercept": lambda: glm(study(), "fa ~ 0 + group"),
    r"needs its parts too. Write group \* age": lambda: glm(study(), "fa ~ group:age", "group:age"),
    r"would not square.*I\(age\*\*2\)": lambda: glm(study(), "fa ~ group + age^2"),
    "random effect.*blocks=": lambda: glm(study(), "fa ~ group + (1|subject)"),
    "is no formula": lambda: glm(study(), "fa ~ group +"),
    "name of one variable": lambda: glm(study(), "fa + md ~ group"),
    "dimension 'subject'": lambda: glm(study().rename(subject="scan")),
    "different rows for 's0000'": lambda: glm(bare(), data=pd.concat([TABLE, TABLE.assign(age=1)])),
    "data must be a pandas DataFrame": lambda: glm(bare(), data=[1, 2]),
    "blocks is the name of a column": lambda: glm(study(), blocks=[1] * 14),
    "cluster_p= goes with": lambda: glm(study(), cluster_p=0.05),
    "All scans with group = a are of one group": lambda: glm(study(), blocks="group"),
    "14 have no age": lambda: glm(changed(age=np.nan)),
}


@pytest.mark.parametrize("words", MISTAKES)
def test_a_mistake_gets_a_message_that_says_what_to_do(words):
    with pytest.raises(dtxr.DtxrError, match=words):
        MISTAKES[words]()


DOUBTS = {
    "'NA' is taken for a group": lambda: glm(changed(group=["NA", "NA", *TABLE.group[2:]])),
    "its row numbers are taken": lambda: glm(
        bare().assign_coords(subject=range(14)), data=TABLE.reset_index(drop=True)
    ),
    "it is of another session for s0000_v1": lambda: glm(
        study(TWICE.rename(columns={"visit": "session"})),
        "fa ~ session",
        "session",
        data=TABLE.assign(session="v0"),
        blocks="subject",
    ),
    r"where age = 0. For the effect at its mean, write center\(age\)": lambda: glm(
        study(), "fa ~ group * age"
    ),
    "where sex = F": lambda: glm(study(), "fa ~ group * sex"),
    r"numbers 1 to 3, so it gets one slope.*C\(group\)": lambda: glm(changed(group=np.resize([1, 2, 3], 14))),
    r"sex has groups of one.*X \(s0000\)": lambda: glm(
        changed(sex=["X", *TABLE.sex[1:]]), "fa ~ group + sex"
    ),
    "paired with the rows of data as they stand": lambda: glm(bare().drop_vars("subject"), data=TABLE),
    "group changes within only 5 of the 14 blocks": lambda: glm(
        study(TWICE.assign(group=[*"ab" * 5, *TWICE.group[10:]])), blocks="subject"
    ),
}


@pytest.mark.parametrize("words", DOUBTS)
def test_a_likely_mistake_gets_a_warning(words):
    with pytest.warns(dtxr.DtxrWarning, match=words):
        DOUBTS[words]()


@pytest.mark.parametrize(
    "term",
    [
        "I(open('{}', 'w'))",
        "{{open('{}', 'w')}}",
        "C(group, open('{}', 'w'))",
        "C(group, Treatment(open('{}', 'w')))",
        "np.save('{}', age)",
        "age.to_csv('{}')",
        "I([open('{}', 'w') for _ in age])",
        "Q(\"open('{}', 'w')\")",
        "`open('{}', 'w')`",
        "log(`age`, out=open('{}', 'w'))",
    ],
)
def test_a_formula_runs_no_code(term, tmp_path):
    formula = "fa ~ group + " + term.format(tmp_path / "written")
    with pytest.raises(dtxr.ParameterError):
        glm(study(), formula)
    with pytest.raises((dtxr.RecipeError, dtxr.ParameterError)):
        dtxr.Recipe([{"glm": {"formula": formula, "test": "group"}}])(study())
    assert not list(tmp_path.iterdir())


HIGHER = "fa is higher for group = b than for group = a"
WORDS = [
    ("fa ~ group + age", "group", {}, lambda t: t.group == "b", HIGHER),
    (
        "fa ~ group",
        "group",
        {"contrast": ["a", "b"]},
        lambda t: t.group == "b",
        "fa is lower for group = a than for group = b",
    ),
    ("fa ~ ill", "ill", {}, lambda t: t.ill == 1, "fa is lower for ill = 2 than for ill = 1"),
    (
        "fa ~ ordered",
        "ordered",
        {},
        lambda t: t.group == "b",
        "fa is lower for ordered = a than for ordered = b",
    ),
    ("fa ~ group + center(age)", "age", {}, lambda t: -t.age / 10, "fa falls as age rises"),
    (
        "fa ~ age * group",
        "age:group",
        {},
        lambda t: t.age / 10 * (t.group == "b"),
        f"the slope of {HIGHER.replace('fa', 'fa on age')}",
    ),
    (
        "fa ~ group * sex",
        "group:sex",
        {},
        lambda t: (t.group == "b") & (t.sex == "M"),
        f"the difference of {HIGHER.replace('fa', 'fa (sex = M minus sex = F)')}",
    ),
    ("fa ~ 1", "Intercept", {}, lambda t: 0 * t.age - 1, "fa is below 0"),
]


@pytest.mark.parametrize("formula, test, options, effect, words", WORDS)
def test_the_words_say_which_way_the_effect_goes(formula, test, options, effect, words):
    table = TABLE.assign(ill=np.resize([1, 2], 14), ordered=pd.Categorical(TABLE.group, ["b", "a"]))
    ds = bare().isel(label=0) + 50 * xr.DataArray(effect(table).to_numpy(float), dims="subject")
    result = glm(ds, formula, test, data=table, **options)
    assert result.dti.clusters().finding.tolist() == [words]
    assert f"Where t is positive, {result.t.positive}." in result.comparison
