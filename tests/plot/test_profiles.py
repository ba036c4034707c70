import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import dtxr
from tests.support import data, field, stick, tractogram


@pytest.fixture
def stack():
    values = np.random.default_rng(0).uniform(0.3, 0.6, (10, 5))
    values[0, 0] = values[:, 4] = np.nan
    coords = {
        "subject": [f"s{n}" for n in range(10)],
        "position": np.linspace(0, 1, 5),
        "group": ("subject", np.array(["a"] * 4 + ["$b"] * 6, object)),
        "age": ("subject", np.r_[20.0:29, np.nan]),
    }
    return xr.Dataset({"fa": (("subject", "position"), values)}, coords)


def entries(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def band(ax, number, position):
    points = np.concatenate([path.vertices for path in ax.collections[number].get_paths()])
    return np.unique(points[points[:, 0] == position, 1])


def test_each_group_has_its_mean_and_students_interval(stack):
    ax = stack.dti.plot.profile(by="group")
    ax.figure.canvas.draw()
    assert entries(ax) == [r"group = \$b: mean and 95% CI (n = 6)", "group = a: mean and 95% CI (n = 3–4)"]
    for number, values in enumerate([stack.fa.values[4:, 0], stack.fa.values[1:4, 0]]):
        assert ax.lines[number].get_ydata()[0] == pytest.approx(values.mean())
        np.testing.assert_allclose(band(ax, number, 0), stats.ttest_1samp(values, 0).confidence_interval())
    assert entries(stack.fa.T.dti.plot()) == ["all subjects: mean and 95% CI (n = 9–10)"]


@pytest.mark.parametrize(
    ("column", "names"),
    [
        (np.array(["", np.nan, *"xxxxyyyy"], object), "xy"),
        (np.r_[np.nan, np.nan, [2.0, 10] * 4], ["2", "10"]),
    ],
)
def test_subjects_without_a_value_are_named_and_left_out(stack, column, names):
    with pytest.warns(dtxr.DtxrWarning, match="'s0', 's1'"):
        ax = stack.assign_coords(arm=("subject", column)).dti.plot.profile(by="arm")
    assert entries(ax) == [f"arm = {name}: mean and 95% CI (n = 4)" for name in names]


def test_a_measurement_is_refused_with_a_way_to_divide_it(stack):
    with pytest.raises(dtxr.ParameterError, match="not a group") as error:
        stack.dti.plot.profile(by="age")
    names = {"ds": stack, "xr": xr}
    exec(re.search("ds = .*", str(error.value))[0], names)
    with pytest.warns(dtxr.DtxrWarning, match="'s9'"):
        assert len(names["ds"].dti.plot.profile(by="half").lines) == 2


def test_mistakes_say_what_to_do(stack):
    for ds, by, message in [
        (stack, "grup", "Choose from subject, group, age"),
        (stack.isel(subject=0), "group", "Stack the profiles first"),
        (stack.expand_dims(tract=2), None, r"isel\(tract=0\)"),
    ]:
        with pytest.raises(dtxr.DtxrError, match=message):
            ds.dti.plot.profile(by=by)


def test_profiles_that_run_opposite_ways_are_refused_wherever_the_heads_lay():
    maps = field(stick([1, 0, 0]), (9, 9, 9)).dti.shape_measures("fa")
    one = tractogram([[[4, 4, 1], [4, 4, 7]]], maps).profile(maps.fa, n_points=5).compute()
    moved, turned = one.assign(centroid=one.centroid + 90), one.assign(centroid=one.centroid[::-1].variable)
    subject = pd.Index(list("abc"), name="subject")
    assert xr.concat([one, moved, one], subject).dti.plot.profile().get_xlabel().endswith("I → S")
    with pytest.raises(dtxr.DatasetError, match=r"of 'a' run the opposite way.*start='inferior'"):
        xr.concat([turned, moved, one], subject).dti.plot.profile()


def test_the_corticospinal_bands_of_als_and_controls_part_where_the_paper_says():
    nodes = pd.read_csv(data("profiles-als/nodes.csv.gz")).query("tractID == 'Right Corticospinal'")
    fa = nodes.set_index(["subjectID", "nodeID"]).fa.rename_axis(["subject", "position"]).to_xarray()
    people = pd.read_csv(data("profiles-als/subjects.csv"), index_col="subjectID")
    group = people.loc[fa.subject, "class"].to_numpy(object)
    ax = fa.assign_coords(group=("subject", group)).dti.plot.profile(by="group")
    assert band(ax, 0, 35).max() < band(ax, 1, 35).min() and ax.get_xlim() == (0, 99)


def test_a_stack_of_connectomes_says_how_to_get_one():
    stack = xr.Dataset({"count": (("subject", "source", "target"), np.ones((2, 3, 3)))})
    with pytest.raises(dtxr.DatasetError, match=r"\.mean\('subject'\)"):
        stack.dti.plot.connectome()
    assert stack.mean("subject").dti.plot.connectome().images


def test_two_sessions_of_one_person_count_once():
    fa = xr.DataArray(
        [[0.2, 0.2], [0.4, 0.4], [0.6, 0.6]], {"position": [0, 1]}, ("subject", "position"), "fa"
    )
    ax = fa.assign_coords(participant_id=("subject", ["a", "a", "b"])).dti.plot.profile()
    assert "(n = 2)" in ax.lines[0].get_label()
    np.testing.assert_allclose(ax.lines[0].get_ydata(), 0.45)
