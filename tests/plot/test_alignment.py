"""The pictures of a registration, read back from what is drawn."""

import nibabel as nib
import numpy as np
import pytest
import xarray as xr
from matplotlib.colors import to_rgb

import dtxr
from dtxr.kernels.edges import find_edges
from dtxr.model.grid import Grid
from tests.registration.known import by_matrix, pose
from tests.support import oblique, world_points

CENTRE, RADIUS = np.array([9.0, -5, 4]), 21


def ball(affine, shape, centre=CENTRE):
    """On a grid about the origin."""
    affine = affine.copy()
    affine[:3, 3] = -affine[:3, :3] @ shape / 2
    grid = Grid.from_source(shape, affine)
    blank = xr.DataArray(np.zeros(grid.shape), grid.coords(), ("z", "y", "x"), "ball")
    return blank + (0.5 + (RADIUS - np.linalg.norm(world_points(blank) - centre, axis=-1)) / 4).clip(0, 1)


def drawn(image):
    """The axes' coordinates (n, 2) of the pixels that are not clear."""
    left, right, bottom, top = image.get_extent()
    alpha = image.get_array()[..., 3]
    return ((np.argwhere(alpha > 0) + 0.5) / alpha.shape)[:, ::-1] * [right - left, top - bottom] + [
        left,
        bottom,
    ]


@pytest.mark.parametrize("kind", ["file", "array", "dataset"])
def test_edges_lie_on_the_targets_border_whatever_its_grid(kind, tmp_path):
    shown = ball(pose((-15, 10, 20)) @ np.diag([3, 2.5, 2, 1]), (30, 34, 40), CENTRE - 3)
    target = 1000 * ball(oblique((1.5, 1.7, 2), flip=True), (56, 50, 40))
    if kind == "file":
        nib.save(nib.Nifti1Image(target.values.T, target.dti.affine), target := tmp_path / "target.nii")
    target = target.to_dataset().isel(y=slice(None, None, -1)).chunk() if kind == "dataset" else target
    figure = shown.dti.plot.edges(target)
    centre = dict(zip("xyz", np.linalg.solve(Grid.of(shown).direction, CENTRE), strict=True))
    for ax, (across, *dims) in zip(figure.axes, ("zxy", "yxz", "xyz"), strict=True):
        depth = float(shown[across][shown.sizes[across] // 2]) - centre[across]
        offsets = drawn(ax.images[1]) - [centre[dim] for dim in dims]
        np.testing.assert_allclose(np.hypot(np.hypot(*offsets.T), depth), RADIUS, atol=0.7)
        assert np.histogram(np.arctan2(*offsets.T), 24, (-np.pi, np.pi))[0].all()


def test_the_view_holds_edges_that_lie_far_from_the_data():
    shown, target = (ball(np.diag([2.0, 2, 2, 1]), (70, 30, 30), [x, 0, 0]) for x in (-35, 35))
    left, right = shown.dti.plot.edges(target, z=0).get_xlim()
    assert left < -35 - RADIUS and right > 35 + RADIUS


def test_noise_scale_a_hot_spot_and_the_end_of_the_image_make_no_edges_and_hide_none():
    radius = np.hypot(*(np.indices((120, 120)) - 60))
    image = (radius < 40) + np.random.default_rng(0).normal(0, 0.05, radius.shape)
    image[60, 60], image[:, 80:] = 1e4, np.nan
    found = find_edges(image, 2)
    assert np.abs(radius[found] - 40).max() < 1.2 and 150 < found.sum() < 230 and not found[:, 80:].any()
    np.testing.assert_array_equal(find_edges(image * 2.0**-20, 2), found)
    assert not any(find_edges(np.full((9, 9), value), 2).any() for value in (0, 7, np.nan))


def test_a_target_that_is_not_one_map_in_the_same_space_is_refused():
    shown = ball(np.diag([4.0, 4, 4, 1]), (12, 12, 12))
    for target, advice in (
        (shown.assign_coords(x=shown.x + 200), "register it"),
        (shown.expand_dims(subject=2), r"isel\(subject=0\)"),
        (shown.values, "target must be a dataset"),
    ):
        with pytest.raises(dtxr.DtxrError, match=advice):
            shown.dti.plot.edges(target)


def test_the_jacobian_is_white_at_one_and_as_red_at_two_as_blue_at_a_half():
    values = ball(np.diag([4.0, 4, 4, 1]), (6, 5, 1)).rename("jacobian") * 0 + [0.5, 1, 2, -0.3, 0, np.nan]
    ax = values.dti.plot.jacobian()
    colors, folds = ax.images
    np.testing.assert_allclose(colors.norm(np.array([0.5, 1, 2])), [0, 0.5, 1])
    small, same, large = colors.to_rgba(colors.get_array())[0, :3, :3]
    assert small.argmax() == 2 and large.argmax() == 0 and same.min() > 0.95
    assert folds.get_array()[0, :, 3].tolist() == [0, 0, 0, 1, 1, 0] and "10 folded" in ax.get_title()
    assert ax.get_legend().legend_handles[0].get_facecolor()[:3] == to_rgb(tuple(folds.get_array()[0, 3, :3]))
    assert values.dti.plot.jacobian(vmax=8).images[0].norm(2) == pytest.approx(2 / 3)


def test_a_transforms_jacobian_is_shown_even_if_it_mirrors_everywhere():
    data = ball(np.diag([4.0, 4, 4, 1]), (6, 5, 4))
    rigid, mirror = (by_matrix(m, data).jacobian() for m in (pose((9, 0, 0)), np.diag([-1.0, 1, 1, 1])))
    assert [len(ax.images) for ax in rigid.dti.plot.jacobian().axes[:3]] == [1, 1, 1]
    assert "30 folded" in mirror.dti.plot.jacobian().axes[0].get_title()
    with pytest.raises(dtxr.DatasetError, match=r"transform.jacobian\(\)"):
        data.dti.plot.jacobian()


def test_named_labels_get_a_colour_each_however_far_apart_their_numbers():
    ds = dtxr.phantom("head", shape=16)[["labels"]].compute()
    ds["labels"] = ds.labels.copy(data=np.resize([0, 10, 11, 2000], ds.labels.shape))
    ds.labels.attrs = {"flag_values": [10, 11, 12, 2000], "flag_meanings": "a $b$ absent c"}
    ax = ds.dti.plot.slices("labels", z=0)
    image = ax.images[-1]
    assert len({image.to_rgba(label) for label in (10, 11, 2000)}) == 3
    assert [text.get_text() for text in image.colorbar.ax.get_yticklabels()] == ["a", "$b$", "c"]
    assert not isinstance(ds.dti.plot.slices("labels", z=0, cmap="gray").images[-1].norm, type(image.norm))
