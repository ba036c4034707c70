"""Streamlines of no point or one. They keep their rows, and change nothing about the others."""

import numpy as np
import pytest
import xarray as xr
from matplotlib import pyplot

import dtxr
from tests.support import field, tractogram

GRID = field(np.eye(3), (10, 10, 10)).assign(
    fa=lambda ds: (0.1 * ds.x + 0 * ds.y + 0 * ds.z).transpose("z", "y", "x")
)
NONE, ONE, LONG, BACK = np.empty((0, 3)), [[4, 4, 4]], [[0, 1, 1], [9, 1, 1]], [[9, 2, 1], [0, 2, 1]]
#: In partitions of two: an empty line comes first, last, and alone with another.
MIXED = [NONE, LONG, NONE, NONE, ONE, BACK, LONG, NONE]


def counts(tracts):
    return [len(line) for line in tracts]


def test_lengths_samples_and_density():
    tracts = tractogram(MIXED, GRID)
    assert len(tracts) == 8 and counts(tracts) == [0, 2, 0, 0, 1, 2, 2, 0]
    assert tracts.lengths().compute().tolist() == [0, 9, 0, 0, 0, 9, 9, 0]
    for interpolation in ("trilinear", "nearest"):
        sampled = tracts.sample(GRID.fa, interpolation=interpolation).to_dataset()
        np.testing.assert_allclose(sampled.fa, [0, 0.9, 0.4, 0.9, 0, 0, 0.9], atol=1e-6)
    density = tracts.density()
    assert density.sum() == 31 and density.sel(x=4, y=4, z=4) == 1


@pytest.mark.parametrize(
    "everywhere", [dtxr.Box((-1, -1, -1), (10, 10, 10)), dtxr.Sphere((0, 0, 0), 20), GRID.fa > -1]
)
def test_an_empty_line_is_in_no_region(everywhere):
    tracts = tractogram(MIXED, GRID)
    assert counts(tracts.select(everywhere)) == counts(tracts.select(ends=everywhere)) == [2, 1, 2, 2]
    assert counts(tracts.select(exclude=everywhere)) == [0] * 4
    assert counts(tracts.select(max_length=1)) == [0, 0, 0, 1, 0]


def test_resampling_invents_no_point():
    tracts = tractogram(MIXED, GRID)
    assert counts(tracts.resample(3)) == [0, 4, 0, 0, 2, 4, 4, 0]
    even = tracts.resample(n_points=3)
    assert counts(even) == [0, 3, 0, 0, 3, 3, 3, 0] and even.streamlines[4].tolist() == ONE * 3


def test_a_profile_leaves_empty_lines_out():
    out = tractogram([NONE, LONG, NONE, NONE, BACK, NONE], GRID).profile(GRID.fa, n_points=10).compute()
    np.testing.assert_allclose(out.fa, 0.1 * np.arange(10), atol=1e-6)
    assert out["count"] == 2 and out.mean_length == 9


def test_an_empty_line_connects_nothing():
    labels = xr.where(GRID.fa > 0.5, 2, 1)
    out = tractogram(MIXED, GRID).connectome(labels, GRID.fa)
    assert out["count"].values.tolist() == [[1, 3], [3, 0]]
    assert float(out.mean_fa[0, 1]) == pytest.approx(0.45)


@pytest.mark.parametrize("lines", [MIXED, [NONE], [ONE], [ONE * 2]])
@pytest.mark.parametrize("color", ["direction", "fa"])
def test_pictures_draw_the_other_lines(lines, color):
    tracts = tractogram(lines, GRID).sample(GRID.fa)
    _, ax = pyplot.subplots()
    tracts.plot(color, view="axial", ax=ax)
    drawn = sorted(segment.tolist() for segment in ax.collections[0].get_segments())
    assert drawn == ([[[0, 1], [9, 1]]] * 2 + [[[9, 2], [0, 2]]] if lines is MIXED else [])
    assert ax.get_title() == f"axial: {len(lines)} streamlines"
    pyplot.close("all")
    assert np.isfinite(np.array(tracts.plot3d(color).data[0].x, float)).sum() == 2 * len(drawn)


@pytest.mark.parametrize("ending", [".zarr", ".tck", ".trk", ".trx"])
@pytest.mark.parametrize("lines", [MIXED, [NONE] * 3, [ONE]])
def test_files_keep_every_row(lines, ending, tmp_path):
    tracts, path = tractogram(lines, GRID), tmp_path / f"a{ending}"
    (tracts.to_zarr if ending == ".zarr" else tracts.save)(path)
    assert [line.tolist() for line in dtxr.open_tracts(path)] == [np.array(line).tolist() for line in lines]
