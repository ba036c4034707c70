import sys

import dask.array as da
import numpy as np
import pytest
from matplotlib import pyplot

import dtxr
from tests.support import field, fitted, oblique, stick, tractogram, world_points

SAGITTAL = np.array(
    [[0.1, 0, -3, 0], [-2, 0.1, -0.15, 0], [0.1, 2, 0, 0], [0, 0, 0, 1]]
)  # and slightly tilted


def pixels(ax):
    """What is drawn inside the axes, top row first."""
    ax.figure.canvas.draw()
    image, box = np.asarray(ax.figure.canvas.buffer_rgba())[::-1, :, :3], ax.get_window_extent()
    return image[round(box.y0) + 3 : round(box.y1) - 3, round(box.x0) + 3 : round(box.x1) - 3][::-1].astype(
        int
    )


def where(ax, channel):
    """The mean place of the pixels of one pure colour, as shares of the width and from the bottom."""
    image = pixels(ax)
    rows, columns = np.nonzero(image[..., channel] > 60 + np.delete(image, channel, axis=2).max(axis=2))
    return columns.mean() / image.shape[1], 1 - rows.mean() / image.shape[0]


def letters(ax):
    named = {text.get_position(): text.get_text() for text in ax.texts}
    return "".join(named[place] for place in [(0.01, 0.5), (0.99, 0.5), (0.5, 0.01), (0.5, 0.99)])


@pytest.fixture(params=[np.diag([2.0, 1, 3, 1]), np.diag([-2.0, -1, -3, 1]), SAGITTAL])
def one_sided(request):
    """Faint up–down fibres, but for left–right ones on the subject's left, front and top; in any
    storage order.
    """
    index, g = np.moveaxis(np.indices((12, 12, 12)), 0, -1), np.vstack([np.zeros(3), dtxr.directions(6)])
    points = (index - 5.5) @ request.param[:3, :3].T
    corner = (points * [-1, 1, 1] > -1.6).all(axis=-1)
    tensors = np.where(corner[..., None, None], stick([1, 0, 0]), stick([0, 0, 1], 0.8e-3, 0.7e-3))
    signal = np.exp(-1000 * np.einsum("vi,...ij,vj->...v", g, tensors, g))
    return dtxr.from_arrays(signal, request.param, [0] + [1000] * 6, g).dti.fit()


@pytest.mark.slow(bounds=True)
def test_the_subjects_left_is_on_the_left_and_labelled_so(one_sided):
    for ds in (one_sided, one_sided.isel(x=slice(None, None, -1))):
        axial, coronal, sagittal = ds.dti.plot.direction().axes
        assert [letters(ax) for ax in (axial, coronal, sagittal)] == ["LRPA", "LRIS", "PAIS"]
        places = np.array([where(ax, 0) for ax in (axial, coronal, sagittal)])
        assert (np.sign(places - 0.5) == [[-1, 1], [-1, 1], [1, 1]]).all()
    for ax in (one_sided.dti.plot.glyphs(), one_sided.dti.plot.mosaic("direction_color", n=1)):
        assert where(ax, 0)[0] < 0.45 and where(ax, 0)[1] > 0.5
    ax = one_sided.dti.track().plot(view="axial")
    assert letters(ax) == "LRPA" and np.ptp(ax.get_xlim()) < 30


def test_proportions_are_true_on_anisotropic_voxels():
    ax = field(stick([1, 0, 0]), (5, 8, 20), np.diag([1.0, 1, 4, 1])).dti.plot.direction(y=3)
    red = pixels(ax)[..., 0] - pixels(ax)[..., 1] > 100
    assert red.any(axis=0).sum() == pytest.approx(red.any(axis=1).sum(), rel=0.02)


@pytest.mark.parametrize(
    ("name", "callosum", "capsule"),
    [
        ("philips-2mm/dwi", (4, -27, 21), (-18, -10, 15)),
        ("siemens-sagittal/ap", (-18, 17, -18), (16, -4, -18)),
    ],
)
def test_the_callosum_is_red_and_the_corticospinal_tract_blue(name, callosum, capsule):
    for (x, y, z), channel in ((callosum, 0), (capsule, 2)):
        near = fitted(name).sel(x=slice(x - 3, x + 3), y=slice(y - 3, y + 3))
        color = near.dti.plot.direction(z=z).images[0].get_array().mean(axis=(0, 1))
        assert color.argmax() == channel and color.max() > 0.45


@pytest.mark.parametrize(
    ("values", "color", "corner"), [((9, 1, 1), 2, 0), ((9, 9, 1), None, 1), ((9, 9, 9), 0, 2)]
)
def test_shapes_have_westins_colours_and_their_corner_of_the_triangle(values, color, corner):
    ds = field(np.diag(values) * 1e-4, (3, 3, 3))
    shown = ds.dti.plot.shape(z=1).images[0].get_array()[1, 1]
    np.testing.assert_allclose(shown, [1, 1, 0] if color is None else np.eye(3)[color], atol=0.12)
    (cells, *_) = ds.dti.plot.triangle().collections
    np.testing.assert_allclose(cells.get_offsets()[0], [[0, 0], [1, 0], [0.5, 0.866]][corner], atol=0.12)


@pytest.mark.parametrize("kind", ["arrows", "ellipsoid", "cuboid", "composite"])
def test_arrows_and_glyphs_lie_along_the_fibre_on_a_tilted_grid(kind):
    axes = oblique()[:3, :3] / [2, 2.5, 3]
    ds = field(stick(axes @ [np.cos(0.5), np.sin(0.5), 0], 2e-3, 0.1e-3), (1, 1, 1), oblique())
    drawn = (ds.dti.plot.arrows() if kind == "arrows" else ds.dti.plot.glyphs(kind)).collections[-1]
    points = np.concatenate([path.vertices for path in drawn.get_paths()])
    along = np.linalg.eigh(np.cov(points.T))[1][:, 1]
    assert np.arctan(along[1] / along[0]) == pytest.approx(0.5, abs=0.03)


def test_a_slice_computes_only_the_chunk_under_it(head):
    read = []
    signal = da.map_blocks(
        lambda block: read.append(block.shape) or block,
        head.dwi.chunk(z=2).data,
        meta=np.empty((0,) * 4, "f4"),
    )
    maps = head.assign(dwi=head.dwi.copy(data=signal)).dti.fit()
    for view in (maps.dti.plot.direction, maps.dti.plot.slices, maps.dti.plot.arrows, maps.dti.plot.mountain):
        view(z=10)
    assert len(read) == 4


def test_every_view_draws_on_the_given_axes_and_has_a_legend(head, maps):
    tracts = maps.dti.track().compute()
    views = [
        lambda ax: maps.dti.plot.slices("md", z=0, ax=ax),
        lambda ax: maps.dti.plot.slices(tracts.density(), over="fa", log=True, y=0, ax=ax),
        lambda ax: maps.isel(x=9).dti.plot(ax=ax),
        lambda ax: head.dti.plot(z=0, ax=ax),
        lambda ax: maps.dti.plot.mosaic("cl", along="y", ax=ax),
        lambda ax: maps.dti.plot.arrows(ax=ax),
        lambda ax: maps.dti.plot.glyphs("composite", max_glyphs=50, ax=ax),
        lambda ax: maps.dti.plot.triangle(ax=ax),
        lambda ax: head.dti.plot.gradients(ax=ax),
        lambda ax: head.dti.fit(residuals=True).dti.plot.residuals(ax=ax),
        lambda ax: tracts.profile("fa").dti.plot(ax=ax),
        lambda ax: tracts.connectome(head.labels, names={1: "$\\bad{$", 2: "b"}).dti.plot(ax=ax),
        lambda ax: tracts.plot("cl", opacity="fa", view="coronal", max_lines=50, ax=ax),
        lambda ax: maps.dti.track(head.labels).plot("label", view="axial", max_lines=50, ax=ax),
        lambda ax: tractogram([]).plot(view="axial", ax=ax),
    ]
    for view in views:
        figure, ax = pyplot.subplots(figsize=(4, 3))
        assert view(ax) is ax and (ax.get_legend() or len(figure.axes) == 2) and pixels(ax).std() > 0
        pyplot.close(figure)
    assert len(maps.dti.plot.scales([0, 5]).axes) == 7


@pytest.mark.slow(bounds=True)
def test_a_large_tractogram_is_thinned_and_the_figure_says_so(maps):
    tracts = maps.dti.track(batch_size=300)
    note = f"a random 40 of {len(tracts):,} streamlines"
    assert note in tracts.plot(view="axial", max_lines=40).get_title()
    figure = tracts.plot3d("fa", max_lines=40, over="fa")
    assert figure.layout.title.text == note and np.isnan(figure.data[0].x).sum() == 40


def test_an_isosurface_lies_where_the_map_has_its_value():
    ds = field(stick([1, 0, 0]), (12, 14, 16), oblique())
    centre = world_points(ds)[6, 7, 8]
    ds["distance"] = ("z", "y", "x"), np.linalg.norm(world_points(ds) - centre, axis=-1)
    (mesh,) = ds.dti.plot.isosurface("distance", 10).data
    np.testing.assert_allclose(
        np.linalg.norm(np.column_stack([mesh.x, mesh.y, mesh.z]) - centre, axis=1), 10, atol=0.15
    )


def test_mistakes_say_what_to_do(head, maps, monkeypatch):
    for call, message in [
        (lambda: maps.dti.plot.slices("FA"), "Did you mean 'fa'"),
        (lambda: head.dti.plot.direction(), r"call .dti.fit\(\) first"),
        (lambda: maps.dti.plot.slices(z=900), "z runs from"),
        (lambda: maps.dti.plot.slices(ax=pyplot.gca()), "3 panel"),
        (lambda: maps.dti.smooth(scales=[1, 2]).dti.plot.slices(), r"isel\(scale=0\)"),
        (lambda: maps.dti.track().plot("label"), "no labels"),
    ]:
        with pytest.raises(dtxr.DtxrError, match=message):
            call()
    monkeypatch.setitem(sys.modules, "plotly.graph_objects", None)
    with pytest.raises(dtxr.MissingExtraError, match=r'pip install ".\[3d\]"'):
        maps.dti.plot.isosurface()
