"""ODF and peak glyphs point where the fibres do."""

import numpy as np
import pytest
from matplotlib import pyplot

import dtxr
from tests.fibers.known import AFFINES, fibers_of, unit
from tests.fibers.simulation import crossings
from tests.support import angle, world_points

TWO = unit(np.array([[1, 0.6, -0.7], [-0.2, 0.7, 0.3]]))
PLANES = {"z": "xy", "y": "xz", "x": "yz"}


@pytest.fixture(autouse=True)
def _small_and_closed(monkeypatch):
    monkeypatch.setattr("dtxr.plot.fibers._TILE", (12, 64))
    yield
    pyplot.close("all")


def in_picture(ds, vectors, across):
    """Where world vectors lead, in the coordinates that a slice is drawn in."""
    axes = unit(ds.dti.affine[:3, :3].T).T
    return (vectors @ np.linalg.inv(axes).T)[..., ["xyz".index(dim) for dim in PLANES[across]]]


def painted(ax):
    """The places and colours of the pixels of all ODFs."""
    image = ax.images[-1]
    pixels, (left, right, bottom, top) = np.asarray(image.get_array()), image.get_extent()
    rows, columns = np.nonzero(pixels[..., 3])
    shares = (np.c_[columns, rows] + 0.5) / pixels.shape[1::-1]
    return shares * [right - left, top - bottom] + [left, bottom], pixels[rows, columns, :3]


def flat_angle(a, b):
    return angle(*(np.concatenate([v, 0 * v[..., :1]], axis=-1) for v in (a, b)))


def one_voxel(affine):
    """Only one voxel has fibres, and it is not in the middle."""
    ds = fibers_of(TWO, affine, (3, 4, 5), weights=[1, 0])
    voxel = {dim: ds[dim].values[i] for dim, i in zip("xyz", (3, 1, 2), strict=True)}
    return ds.assign(mask=(ds.x == voxel["x"]) & (ds.y == voxel["y"]) & (ds.z == voxel["z"])), voxel


@pytest.mark.parametrize("affine", AFFINES)
@pytest.mark.parametrize("across", "xyz")
def test_a_lobe_and_a_line_lie_along_the_fibre_in_its_voxel(affine, across):
    ds, voxel = one_voxel(affine)
    centre, truth = [voxel[dim] for dim in PLANES[across]], in_picture(ds, TWO[0], across)
    ds = ds.isel(x=slice(None, None, -1))
    places, colors = painted(ds.dti.plot.odfs(**{across: voxel[across]}))
    np.testing.assert_allclose(places.mean(axis=0), centre, atol=0.02)
    assert flat_angle(np.linalg.svd(places - centre, full_matrices=False)[2][0], truth) < 1.5
    tips = np.argsort(np.linalg.norm(places - centre, axis=1))[-30:]
    assert angle(colors[tips].mean(axis=0), np.abs(TWO[0])) < 10

    lines = ds.dti.plot.peaks(**{across: voxel[across]}).collections[-1]
    ((start, end),) = lines.get_segments()
    np.testing.assert_allclose((start + end) / 2, centre, atol=1e-6)
    assert flat_angle(end - start, truth) < 1e-3
    assert angle(lines.get_colors()[0, :3], np.abs(TWO[0])) < 5


def test_an_axial_slice_is_seen_from_above():
    """A lobe that rises to the right shows its steep side, which is blue; the one opposite, its flat side."""
    ds = fibers_of([[1, 0, 1], [1, 0, 0]], np.eye(4), (1, 1, 1), weights=[1, 0])
    places, colors = painted(ds.dti.plot.odfs())
    right, left = (colors[side * places[:, 0] > 0.1].mean(axis=0) for side in (1, -1))
    assert right[2] > right[0] and left[2] < left[0]


def test_thinned_glyphs_stay_in_their_voxels_and_over_a_slice():
    ds = fibers_of(TWO, shape=(1, 9, 11))
    ds["mask"] = ds.gfa.notnull() & ((ds.x == ds.x[1]) | (ds.x == ds.x[9]) & (ds.y == ds.y[8]))
    ax = ds.dti.plot.slices("gfa")
    limits = ax.axis()
    places, _ = painted(ds.dti.plot.odfs(max_glyphs=25, ax=ax))
    np.testing.assert_allclose(places[places[:, 0] > float(ds.x[5])].mean(0), [ds.x[9], ds.y[8]], atol=0.03)
    assert ax.axis() == limits and len(ax.images) == 2 and "one voxel in 2" in ax.get_title()
    assert len(ds.dti.plot.peaks(max_glyphs=25).collections[-1].get_segments()) == 2 * 6


@pytest.mark.slow
def test_a_round_odf_is_scaled_from_its_least_to_its_greatest_value():
    sharp = fibers_of([[1, 0, 0], [0, 1, 0]], np.eye(4), (1, 1, 1), weights=[1, 0])[["odf"]]
    blunt = sharp.copy(deep=True)
    blunt.odf[0] += 100

    def area(ds, method, **options):
        ds.odf.attrs = {"method": method} if method else {}
        return len(painted(ds.dti.plot.odfs(**options))[0]) / 64**2

    assert area(blunt, "csd") == area(blunt, "qball", normalization="amplitude") > 0.6
    assert (
        area(blunt, "qball")
        == area(blunt, None)
        == pytest.approx(area(sharp, "csd", normalization="min_max"))
    )
    assert area(sharp, None) == area(sharp, "csd") < area(blunt, "qball") < 0.25


def test_lines_are_as_long_as_their_weights():
    ds = fibers_of([[1, 0, 0], [0, 1, 0]], np.diag([2, 2, 2, 1]), (1, 1, 1))[
        ["peak_direction", "peak_weight"]
    ]

    def lengths(ds):
        return sorted(np.ptp(ds.dti.plot().collections[-1].get_segments(), axis=1).sum(axis=1))

    np.testing.assert_allclose(lengths(ds), [2 * 0.4 / 0.6, 2], rtol=1e-6)
    assert lengths(ds.isel(peak=1)) == [2] and lengths(ds.peak_direction) == [2, 2]


def test_only_the_slice_is_computed():
    def watch(block, block_id=None):
        seen.add(block_id[-3])
        return block

    ds, seen = fibers_of(crossings(70, (4, 3, 3))).chunk(z=1), set()
    for name in ("odf", "peak_direction", "peak_weight"):
        ds[name].data = ds[name].data.map_blocks(watch, meta=ds[name].data._meta)
    ds.dti.plot.odfs(z=ds.z[1])
    ds.dti.plot.peaks(z=ds.z[1])
    assert seen == {1}


@pytest.mark.parametrize("affine", AFFINES)
def test_in_3d_they_lie_in_the_world(affine):
    ds, _ = one_voxel(affine)
    centre = world_points(ds)[2, 1, 3]
    figure = ds.dti.plot.peaks3d(figure=ds.dti.plot.odfs3d())
    for trace, most in ((figure.data[0], 4), (figure.data[-1], 0.01)):
        points = np.column_stack([trace.x, trace.y, trace.z]) - centre
        np.testing.assert_allclose(np.nanmean(points, axis=0), 0, atol=1e-4)
        tip = points[np.nanargmax(np.linalg.norm(points, axis=1))]
        assert angle(tip, TWO[0]) < most and np.linalg.norm(tip) == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize("view", ["odfs", "peaks", "odfs3d", "peaks3d"])
def test_what_cannot_be_drawn_is_refused(view):
    ds = fibers_of(TWO, shape=(2, 2, 2))
    for wrong, words in [
        (ds[["gfa"]], "needs the variable"),
        (ds.assign(mask=ds.gfa < 0), "here to draw"),
        (ds.isel(axis=0, coefficient=0), "dimension"),
        (ds.expand_dims(subject=2), "Select one"),
    ]:
        with pytest.raises(dtxr.DatasetError, match=words):
            getattr(wrong.dti.plot, view)()
