"""Views drawn over each other, on a scan that is tilted about all three axes."""

import numpy as np
import pytest
from matplotlib import pyplot

import dtxr
from dtxr.plot.layers import Lines
from dtxr.plot.maps import _through
from tests.support import field, oblique, stick, tractogram, world_points

#: Two voxels (z, y, x), and for each plane the dimensions that run right and up.
ENDS = (2, 3, 4), (6, 7, 9)
PLANES = {"axial": ("z", "xy"), "coronal": ("y", "xz"), "sagittal": ("x", "yz")}


@pytest.fixture(scope="module")
def tilted():
    return field(stick([1, 0, 0]), (8, 10, 12), oblique()).dti.shape_measures("fa")


@pytest.fixture(scope="module")
def line(tilted):
    """From the centre of one voxel to that of the other."""
    return tractogram([[world_points(tilted)[voxel] for voxel in ENDS]], tilted)


def places(ds, dims):
    return [[ds[dim].values[voxel["zyx".index(dim)]] for dim in dims] for voxel in ENDS]


def drawn(ax):
    (lines,) = [collection for collection in ax.collections if isinstance(collection, Lines)]
    return lines.get_segments()[0]


def entries(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.mark.parametrize("slice_first", [True, False])
@pytest.mark.parametrize("view", PLANES)
def test_a_streamline_ends_on_its_voxels_and_the_slice_keeps_its_frame(tilted, line, view, slice_first):
    across, dims = PLANES[view]
    at, (alone, ax) = {across: float(tilted[across][3])}, pyplot.subplots(1, 2)[1]
    tilted.dti.plot.shape(**at, ax=alone)
    steps = [lambda: tilted.dti.plot.shape(**at, ax=ax), lambda: line.plot(view=view, ax=ax)]
    for step in steps[:: 1 if slice_first else -1]:
        step()
    np.testing.assert_allclose(drawn(ax), places(tilted, dims), atol=1e-3)
    assert ax.axis() == alone.axis() and ax.get_title() == alone.get_title() + "; 1 streamlines"
    assert {"line", "plane", "sphere", "left–right"} <= set(entries(ax)) and len(ax.texts) == 4


@pytest.mark.parametrize("view", ["slices", "arrows", "glyphs"])
def test_streamlines_take_the_plane_of_any_slice_view(tilted, line, view):
    ax = getattr(tilted.isel(y=3).dti.plot, view)()
    np.testing.assert_allclose(drawn(line.plot(ax=ax)), places(tilted, "xz"), atol=1e-3)


def test_cleared_axes_are_in_the_world_again(tilted, line):
    ax = tilted.isel(z=3).dti.plot.direction()
    ax.clear()
    np.testing.assert_allclose(drawn(line.plot(view="axial", ax=ax)), next(iter(line))[:, :2])


@pytest.mark.parametrize("view", ["arrows", "glyphs"])
def test_a_tensor_is_drawn_on_its_voxel_and_leaves_the_map_beneath(tilted, view):
    ax = tilted.isel(z=2).dti.plot.slices("fa")
    limits = ax.axis()
    getattr(tilted.isel(z=[2], y=[3], x=[4]).dti.plot, view)(ax=ax)
    points = np.concatenate([path.vertices for path in ax.collections[-1].get_paths()])
    np.testing.assert_allclose((points.min(0) + points.max(0)) / 2, places(tilted, "xy")[0], atol=0.05)
    assert ax.axis() == limits and len(ax.images) == 1


def test_the_default_slices_of_a_region_go_through_its_centre(tilted):
    centre = world_points(tilted)[ENDS[0]]
    for region in (dtxr.Sphere(centre, 2), dtxr.Box(centre - 1, centre + 1)):
        np.testing.assert_allclose(_through(region, tilted), places(tilted, "xyz")[0])


def test_a_scene_puts_its_slice_and_glyphs_where_the_streamline_is(tilted, line):
    figure = line.plot3d(over=tilted.fa, z=float(tilted.z[2]))
    tilted.isel(z=[2], y=[3], x=[4]).dti.plot.glyphs3d(figure=figure)
    lines, surface, mesh = (
        np.stack([trace.x, trace.y, trace.z], axis=-1) for trace in figure.data if trace.x[0] is not None
    )
    np.testing.assert_allclose(surface[3, 4], lines[0], atol=1e-3)
    np.testing.assert_allclose(mesh.mean(axis=0), lines[0], atol=0.05)


def test_what_cannot_line_up_is_said(tilted, line):
    with pytest.raises(dtxr.ParameterError, match="Pass view='coronal'"):
        line.plot(view="axial", ax=tilted.isel(y=3).dti.plot.slices())
    with pytest.raises(dtxr.ParameterError, match="over a mosaic"):
        line.plot(view="axial", ax=tilted.dti.plot.mosaic(n=2))
    with pytest.warns(dtxr.DtxrWarning, match="did not draw"):
        line.plot(view="axial", ax=tilted.fa.isel(z=3).plot(ax=pyplot.figure().gca()).axes)
    with pytest.warns(dtxr.DtxrWarning, match="another tilt"):
        field(stick([1, 0, 0]), (1, 2, 2)).dti.plot.glyphs(ax=tilted.isel(z=3).dti.plot.slices())
