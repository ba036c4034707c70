"""From regions to a bundle's profile: regions by name, the part between two, and sampled values."""

import numpy as np
import pytest

import dtxr
from tests.support import field, tractogram

GRID = field(np.eye(3), (10, 10, 10)).assign(
    fa=lambda ds: (0.1 * ds.x + 0 * ds.y + 0 * ds.z).transpose("z", "y", "x")
)
FIRST, SECOND = (dtxr.Box((x - 0.01, 0, 0), (x + 0.01, 9, 9)) for x in (2.5, 6.5))


def line(xs, y):
    return [[x, y, 1] for x in xs]


def test_clip_keeps_the_shortest_part_between_two_regions_and_runs_from_the_first():
    lines = [
        line(range(10), 1),
        line(range(5), 2),  # reaches one region
        line(range(9, -1, -1), 3),
        line([2, 3, 2, 3, 3.5, 4, 5, 6, 7, 8, 7, 6, 4, 2], 4),  # there slowly, and back quickly
    ]
    clipped = tractogram(lines, GRID).sample(GRID.fa).clip(FIRST, SECOND)
    found = [(own[:, 0].tolist(), own[0, 1]) for own in clipped]
    assert found == [([2, 3, 4, 5, 6, 7], 1), ([2, 3, 4, 5, 6, 7], 3), ([2, 4, 6, 7], 4)]
    ragged = clipped.to_dataset()
    np.testing.assert_allclose(ragged.fa, 0.1 * ragged.points.sel(axis="x"), atol=1e-6)
    backwards = tractogram(lines[:3], GRID).clip(SECOND, FIRST).profile(GRID.fa, n_points=2)
    np.testing.assert_allclose(backwards.fa, [0.7, 0.2], atol=1e-6)
    assert len(clipped.clip(FIRST, dtxr.Sphere((9, 9, 9), 1))) == 0
    with pytest.raises(dtxr.ParameterError, match="one region as start"):
        clipped.clip([FIRST, SECOND], SECOND)


def test_a_profile_takes_the_values_that_were_sampled_at_uneven_points(tmp_path):
    tractogram([line([0, 1, 2, 8], 1), line([8, 7.5, 0], 2)], GRID).sample(GRID.fa).save(tmp_path / "a.trx")
    tracts = dtxr.open_tracts(tmp_path / "a.trx")
    profile = tracts.profile(["fa", (2 * GRID.fa).rename("twice")], n_points=5).compute()
    np.testing.assert_allclose([profile.fa, profile.twice / 2], [[0, 0.2, 0.4, 0.6, 0.8]] * 2, atol=1e-5)
    assert profile.fa_std.max() < 1e-5 and profile.fa.long_name == "fractional anisotropy"
    with pytest.raises(dtxr.ParameterError, match=r"no values called 'FA'.*Did you mean 'fa'"):
        tracts.profile("FA").compute()


def test_a_profile_of_no_streamline_warns():
    with pytest.warns(dtxr.DtxrWarning, match="no streamline"):
        profile = tractogram([line(range(3), 1)], GRID).select(SECOND).profile(GRID.fa).compute()
    assert profile["count"] == 0 and profile.fa.isnull().all()


def test_a_region_of_the_labels_may_be_named(maps):
    names = maps.labels.flag_meanings.split()
    left, callosum = (maps.labels == 1 + names.index(n) for n in ("corticospinal_left", "corpus_callosum"))
    by_name = maps.dti.track("corticospinal_left").select(exclude="corpus_callosum").to_dataset()
    by_map = maps.dti.track(left).select(exclude=callosum).to_dataset()
    assert by_name.sizes["streamline"] > 10 and by_name.equals(by_map)
    assert by_name.points.sel(axis="x").median() < -10
    with pytest.raises(dtxr.ParameterError, match="Did you mean 'corticospinal_left'"):
        maps.dti.track("corticospinal_lef")


FAR = {"sphere": {"center": [-140, 110, 74], "radius": 5}}
ATLAS = {"atlas": {"labels": "atlas.nii.gz", "transform": "common.zarr/{name}/transform"}}


@pytest.mark.parametrize(
    "steps",
    [
        [
            ATLAS,
            {"track": "stem"},
            {"clip": {"start": "stem", "end": "cortex"}},
            {"profile": {"start": "stem"}},
        ],
        ["fit", "shape_measures", {"track": {"seeds": FAR}}, {"sample": "fa"}],
        ["track", {"sample": "fa"}, {"warp": "common.zarr/{name}/transform"}, {"profile": "fa"}],
    ],
)
def test_a_recipe_for_a_bundle_loads_without_its_files(steps):
    assert "track(" in repr(dtxr.Recipe(steps))


def test_a_recipe_that_profiles_what_it_did_not_sample_is_refused():
    with pytest.raises(dtxr.RecipeError, match=r"step 3.*sample"):
        dtxr.Recipe(["track", {"warp": "common.zarr/{name}/transform"}, {"profile": "fa"}])
