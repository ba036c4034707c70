import numpy as np
import pytest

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
