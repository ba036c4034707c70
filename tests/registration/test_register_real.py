"""Registration of real scans."""

import itertools

import numpy as np
import pytest
from nibabel.affines import apply_affine

import dtxr
from tests.registration.brains import PEOPLE, agreement, brain_points, gaps, maps_of, placed, pulled, sri24
from tests.registration.known import pose, waves
from tests.support import field, principal, scan, world_points

pytestmark = pytest.mark.slow

TILTS = [f"siemens-tilts/{name}" for name in ("ortho", "pitch", "2axis")]
OTHERS = [
    "siemens-tilts/2axis_lps",
    "siemens-sagittal/ap",
    "siemens-sagittal/ap_mosaic",
    "philips-tiny-b/dwi",
]
OTHERS += ["reverse-pe-siemens/dir-PA_dwi"]
#: The splenium and the left and right internal capsules, read off the template's FA as indices x, y, z.
CENTRES = [(120, 88, 75), (98, 110, 74), (141, 110, 74)]
#: 25° and 40 mm.
POSE = pose(25 * np.array([2, -2, 1]) / 3, 40 * np.array([1, 2, -2]) / 3)


@pytest.mark.parametrize("model", ["rigid", "affine"])
def test_a_known_pose_is_recovered(model):
    maps = maps_of("philips-3mm/dwi")
    points = brain_points(maps)
    upright = np.diag([2.7, 2.7, 2.7, 1])
    upright[:3, 3] = apply_affine(POSE, points.mean(axis=0)) - 110
    grid = field(np.eye(3), (82, 82, 82), upright)
    target = pulled(maps, lambda p: apply_affine(np.linalg.inv(POSE), p), grid)
    assert gaps(maps.dti.register(target, model).points(points), apply_affine(POSE, points)).max() < 0.3


@pytest.mark.parametrize("name", ["philips-3mm/dwi", "siemens-scanner-maps/dwi"])
def test_a_known_smooth_warp_is_recovered_and_can_be_undone(name):
    maps = maps_of(name)
    target = pulled(maps, lambda p: p + waves(p), maps)
    transform, white = maps.dti.register(target), brain_points(target, 0.35)
    missed = gaps(transform.inverse.points(white), white + waves(white)) / 3  # in voxels
    assert np.median(gaps(waves(white), 0)) > 3 and np.percentile(missed, 95) < 0.5 and missed.mean() < 0.25
    brain = brain_points(maps)
    assert gaps(transform.inverse.points(transform.points(brain)), brain).max() < 0.01


@pytest.mark.parametrize(("first", "second"), list(itertools.combinations(TILTS, 2)))
def test_three_tilts_of_one_head_agree_no_worse_for_it(first, second):
    moving, target = maps_of(first), maps_of(second)
    before = agreement(moving.dti.resample(like=target), target)
    for model in ("rigid", "nonlinear"):
        after = agreement(moving.dti.warp(moving.dti.register(target, model)), target)
        assert after[0] <= before[0] and after[1] >= before[1]


def test_the_storage_order_changes_nothing():
    first, second = (maps_of(f"siemens-tilts/{name}") for name in ("2axis", "2axis_lps"))
    points, target = brain_points(first), maps_of(PEOPLE[0])
    assert gaps(*(maps.dti.register(target).points(points) for maps in (first, second))).max() < 0.05


def drawn_on_the_template():
    """Balls of 3 mm."""
    template, labels = sri24(), np.zeros(sri24().shape, np.uint8)
    z, y, x = np.ogrid[: labels.shape[0], : labels.shape[1], : labels.shape[2]]
    for label, (i, j, k) in enumerate(CENTRES, 1):
        labels[(x - i) ** 2 + (y - j) ** 2 + (z - k) ** 2 <= 9] = label
    assert template.values[labels > 0].min() > 400
    return template.copy(data=labels).rename("labels")


@pytest.mark.parametrize("name", PEOPLE + TILTS + OTHERS)
def test_labels_on_the_template_land_on_the_right_fibres_and_side(name):
    maps = maps_of(name)
    transform = maps.dti.register(sri24())
    labels = drawn_on_the_template().dti.warp(transform.inverse).values
    directions, points = np.abs(principal(maps)), world_points(maps)
    (splenium, middle), (left, at_left), (right, at_right) = (
        (np.median(directions[labels == n], axis=0), points[labels == n].mean(axis=0)) for n in (1, 2, 3)
    )
    assert splenium[0] > 0.9 and min(left[2], right[2]) > 0.75
    assert at_left[0] + 12 < middle[0] < at_right[0] - 12
    assert all(np.median(maps.fa.values[labels == n]) > 0.45 for n in (1, 2, 3))
    assert transform.quality > 0.7 and transform.jacobian().min() > 0


@pytest.mark.parametrize(
    ("part", "degrees"),
    [
        (lambda ds: ds, (40, 100, -120)),
        (lambda ds: ds.isel(z=slice(16, 27)), (25, -10, 13)),
        (lambda ds: ds.isel(z=slice(21, None)), (-25, 10, 13)),
        (lambda ds: ds.where(ds.y < ds.y.mean()), (5, 20, -22)),
    ],
    ids=["upside down", "slab", "top", "back"],
)
def test_any_pose_and_a_part_of_a_brain_find_their_place(part, degrees):
    """It is where all of the brain goes from its own pose, but for what one affine cannot fit."""
    maps, target = maps_of("siemens-scanner-maps/dwi"), maps_of(PEOPLE[0])
    matrix, points = pose(degrees, (60, -70, 50)), brain_points(part(maps))
    found = placed(part(maps), matrix).dti.register(target, "affine").points(apply_affine(matrix, points))
    assert gaps(found, maps.dti.register(target, "affine").points(points)).mean() < 3


def test_the_whole_tensor_aligns_directions_that_it_never_saw_better_than_fa_does():
    """Half of each scan's gradient directions are registered, and the other half judged."""
    halves = []
    for ds in map(scan, ("siemens-scanner-maps/dwi", "siemens-tilts/ortho")):
        b0, weighted = np.flatnonzero(ds.bval < 100), np.flatnonzero(ds.bval >= 100)
        halves.append(
            [ds.isel(volume=[*b0, *weighted[n::2]]).dti.fit().dti.shape_measures("fa") for n in (0, 1)]
        )
    (seen, unseen), (seen_target, unseen_target) = halves
    by_tensor, by_fa = (
        agreement(unseen.dti.warp(seen.dti.register(seen_target, using=using)), unseen_target)
        for using in ("tensor", "fa")
    )
    assert by_tensor[0] < by_fa[0] - 2.5 and by_tensor[1] > by_fa[1] - 0.01


def test_a_really_wrong_gradient_table_is_noticed():
    with pytest.warns(dtxr.DtxrWarning, match="check_gradients"):
        maps_of("canon-wrong-table/bad_ax_AP").dti.register(maps_of(PEOPLE[0]), "affine")


def test_water_is_no_brain():
    with pytest.warns(dtxr.DtxrWarning, match="registration is poor"):
        assert maps_of("water-phantom/water").dti.register(sri24()).quality < 0.5
