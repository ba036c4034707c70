import numpy as np
import pytest
import xarray as xr

import dtxr
from tests.support import no_compute


def test_matches_numpy_and_makes_a_table(maps):
    lazy = maps.chunk(z=7)
    with no_compute():
        stats = lazy.dti.region_stats("labels", ["fa", "md"])
    row = stats.set_xindex("name").sel(name="corpus_callosum").compute()
    inside = maps.labels.values == row.label.item()
    fa = maps.fa.values[inside & maps.mask.values].astype(float)
    assert row.fa.values == pytest.approx([len(fa), fa.mean(), fa.std(), np.median(fa)])
    assert row["count"] == inside.sum() and row["volume"] == pytest.approx(
        inside.sum() * np.prod(maps.grid.spacing)
    )
    table = stats.to_dataframe()
    assert (
        table.index.names == ["label", "statistic"]
        and {"name", "fa", "md", "count"} <= set(table)
        and stats.md.units == "mm2/s"
    )


def test_labels_are_found_or_named_and_extra_dimensions_are_kept(maps):
    labels = np.where(maps.labels == 2, 1007.0, np.nan)
    pyramid = maps.dti.smooth(scales=[0, 6]).dti.shape_measures("fa")
    assert pyramid.dti.region_stats(labels).label.values.tolist() == [1007]
    stats = pyramid.dti.region_stats(labels, names={1007: "=white", 3: "absent"})
    assert stats.fa.dims == ("scale", "label", "statistic") and stats["count"].sel(label=3) == 0
    assert stats.fa.sel(label=3, statistic="mean").isnull().all()


def test_fractions_are_not_labels(maps):
    with pytest.raises(dtxr.ParameterError, match="whole numbers"):
        maps.dti.region_stats("fa")


@pytest.fixture(scope="module")
def pair(maps):
    """Two people, and a label map of each."""
    both = xr.concat([maps[["fa", "tensor"]]] * 2, "subject").assign_coords(subject=["a", "b"])
    return both, xr.concat([maps.fa > 0.5, maps.fa < 0.2], both.subject).astype(int)


def test_maps_are_matched_by_label_along_subject(pair):
    both, labels = pair
    others = labels.sel(subject=["b", "a", "a"]).assign_coords(subject=["b", "a", "c"])
    means = both.dti.region_stats(others, "fa").fa.sel(statistic="mean", label=1)
    assert means.subject.values.tolist() == ["a", "b"] and means[0] > 0.5 and means[1] < 0.2
    xr.testing.assert_equal(
        both.dti.smooth(5, weights=others + 0.01), both.dti.smooth(5, weights=labels + 0.01)
    )
    for wrong in (labels.sel(subject=["a"]), labels.assign_coords(subject=["a", "a"])):
        with pytest.raises(dtxr.DatasetError, match="one map for each subject"):
            both.dti.region_stats(wrong)
    with pytest.warns(dtxr.DtxrWarning, match="paired as they stand"):
        both.dti.region_stats(labels.drop_vars("subject"))


def test_one_subject_takes_its_own_map(pair):
    both, labels = pair
    xr.testing.assert_equal(
        both.sel(subject="b").dti.region_stats(labels, "fa"),
        both.dti.region_stats(labels, "fa").sel(subject="b", drop=True),
    )
    with pytest.raises(dtxr.DatasetError, match="one map for each subject"):
        both.sel(subject="b").dti.smooth(5, weights=labels.sel(subject=["a"]))


def test_a_dimension_that_a_map_brings_keeps_its_labels(maps, pair):
    labels = pair[1].sel(subject=["b", "a"])
    assert maps.dti.region_stats(labels, "fa").fa.sel(subject="a", statistic="mean") > 0.5
    assert maps.dti.smooth(5, weights=labels).subject.values.tolist() == ["b", "a"]


def test_a_stack_keeps_the_columns_of_its_people(maps):
    stack = xr.concat([maps[["fa"]], 0.5 * maps[["fa"]]], "subject")
    table = stack.assign_coords(group=("subject", ["b", "a"])).dti.region_stats(maps.labels)
    means = table.fa.sel(statistic="mean").groupby("group").mean()
    np.testing.assert_allclose(means.sel(group="a"), 0.5 * means.sel(group="b"), rtol=1e-6)
