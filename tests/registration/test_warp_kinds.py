"""What `warp` and `resample` make of each kind of variable, and what they refuse."""

import json
from dataclasses import replace

import dask
import numpy as np
import pytest
import xarray as xr

import dtxr
from dtxr.model import variables
from dtxr.model.grid import Grid
from dtxr.ops.boxes import gather
from tests.registration.known import by_field, by_matrix, pose, waves
from tests.registration.test_warp import MAPS, SHEAR, box, map_on, ring, tensors_on
from tests.support import no_compute, random_tensors

GRID = box()
TURN, BEND = by_matrix(MAPS["turn"], GRID), by_field(waves, GRID)
RANDOM = np.random.default_rng(0).random((10, 11, 12))


def noisy():
    return tensors_on(GRID, random_tensors((10, 11, 12)))


def pending(transform, calls):
    """As `register` gives it: not computed yet."""

    def solve():
        calls.append(1)
        return transform._lazy.held

    return dtxr.Transform(replace(transform._lazy, box=gather(solve), held=None))


def test_measures_are_made_anew_with_their_own_options():
    def measured(ds):
        ds = ds.dti.shape_measures(["cl", "fa"], normalization="trace", regularization=1e-4)
        ds = ds.dti.shape_measures("cp").dti.colors(weight="cl").dti.eigen()
        return ds.dti.macrostructure(["deviatoric", "anisotropy_index"])

    ds, expected = measured(noisy()), measured(noisy().dti.warp(BEND))
    xr.testing.assert_identical(ds.dti.warp(BEND).drop_attrs(deep=False), expected.drop_attrs(deep=False))
    assert abs(ds.fa.dti.warp(BEND) - expected.fa).mean() > 0.05  # by itself it is only a map
    part = {"eigen": 1, "channel": ["blue", "red"]}
    xr.testing.assert_equal(ds.sel(part).dti.warp(BEND), expected.sel(part))
    del ds.direction_color.attrs["weight"], ds.cl.attrs["normalization"]
    out = ds.dti.warp(BEND)
    xr.testing.assert_equal(out.direction_color, expected.direction_color)
    xr.testing.assert_equal(out.cl, ds.cl.dti.warp(BEND))


def test_the_flag_of_a_negative_eigenvalue_follows_the_new_tensors():
    ds = tensors_on(GRID, np.where(RANDOM[..., None, None] < 0.3, np.diag([1, 1, -0.1]), np.eye(3)) * 1e-3)
    out = ds.assign(flags=map_on(GRID, (RANDOM < 0.3).astype("u1") | 2)).dti.eigen().dti.warp(BEND)
    negative = out.eigenvalues.sel(eigen=3) < 0
    assert negative.any() and (out.flags == negative + 2 * out.tensor[0].notnull()).all()


@pytest.mark.parametrize("dtype", ["u1", ">i2", "i8", "f4", "f8", bool])
def test_labels_keep_their_values_type_and_attributes(dtype):
    values = np.array([0, 3, 200, 2**60 + 1 if dtype == "i8" else 77]).astype(dtype)
    labels = map_on(GRID, values[(4 * RANDOM).astype(int)], None).assign_attrs(atlas="mine")
    for out in (labels.dti.warp(BEND), labels.chunk(z=3).dti.resample(spacing=4)):
        assert isinstance(out, xr.DataArray) and out.name is None and out.dtype == dtype
        assert set(np.unique(out)) == set(values) and out.atlas == "mine" and "history" in out.attrs


def test_interpolation_is_chosen_by_the_values_unless_it_is_given():
    picture, small = map_on(GRID, (9 * RANDOM).astype("i2")), map_on(GRID, RANDOM * 1e-3)
    smooth = picture.dti.warp(BEND, interpolation="trilinear")
    np.testing.assert_allclose(smooth, (picture + 0.5).dti.warp(BEND) - 0.5, atol=1e-5)
    assert len(np.unique(smooth)) > 500 and not np.isin(small.dti.warp(BEND), small).any()
    assert np.isin(small.dti.warp(BEND, interpolation="nearest"), [0, *small.values.flat]).all()
    ds = xr.Dataset({"mask": picture > 3, "labels": picture.assign_attrs(flag_meanings="a b")})
    out = ds.dti.warp(BEND, interpolation="trilinear")
    assert (out["mask"].dtype, out.labels.dtype) == (bool, "i2")


def test_every_variable_states_its_kind_and_a_new_one_is_refused(monkeypatch):
    assert [name for name, spec in variables.VARIABLES.items() if spec.kind is None] == []
    monkeypatch.setitem(variables.VARIABLES, "novel", variables.Spec("novel", made_by="eigen"))
    with pytest.raises(dtxr.DatasetError, match="cannot carry 'novel'"):
        noisy().assign(novel=map_on(GRID, RANDOM)).dti.warp(TURN)


def stacked(dim, labels):
    return map_on(GRID, RANDOM).expand_dims({dim: labels})


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: noisy().dti.colors().direction_color, "without the tensors"),
        (lambda: noisy().dti.eigen().drop_vars("tensor"), "without the tensors"),
        (lambda: noisy().dti.eigen().eigenvectors.sel(eigen=1, axis="x").rename("v"), "directions"),
        (lambda: noisy().tensor.sel(component="xx"), "'component' dimension"),
        (lambda: noisy().assign(mine=stacked("axis", list("xyz"))), "drop_vars..mine"),
        (lambda: stacked("volume", 45), "interpolation='trilinear'"),
        (lambda: stacked("vector", 3), "interpolation='trilinear'"),
        (lambda: noisy().assign(profile=map_on(GRID, RANDOM).mean("x")), "every voxel"),
        (lambda: GRID, "no map"),
    ],
)
def test_refuses_what_it_cannot_turn(make, message):
    with pytest.raises(dtxr.DatasetError, match=message):
        make().dti.warp(TURN)


def test_plain_maps_are_looped_over_and_directions_need_no_turn_in_their_own_space():
    one = map_on(GRID, RANDOM).dti.warp(TURN)
    xr.testing.assert_equal(stacked("volume", 3).dti.warp(TURN, interpolation="trilinear")[2], one)
    xr.testing.assert_equal(stacked("subject", 3).dti.warp(TURN)[2], one)
    vectors = noisy().dti.eigen().eigenvectors.dti.resample(spacing=1.5)
    assert abs((vectors**2).sum("axis") - 1).max() < 1e-5
    as_in_a_file = noisy().dti.eigen().eigenvectors[0].drop_vars(["axis", "eigen"]).rename("V1")
    np.testing.assert_array_equal(as_in_a_file.rename(axis="volume").dti.resample(spacing=1.5), vectors[0])


def test_a_mean_over_subjects_stays_one():
    both = xr.concat([noisy(), noisy().roll(x=1)], "subject").dti.shape_measures("fa")
    both["fa"] = both.fa.mean("subject")
    xr.testing.assert_equal(both.dti.warp(BEND).fa, both.fa.dti.warp(BEND))


def test_labels_that_where_has_repeated_for_each_volume_are_not_blended():
    ds = ring()[["dwi", "bvec"]].assign(mine=ring()["mask"] * 7)
    out = ds.where(ds.bval < 2000).dti.warp(by_matrix(MAPS["turn"], ds))
    assert set(np.unique(out.mine)) == {0, 7}


def test_the_signal_moves_only_rigidly_and_only_with_its_table():
    for transform in (by_matrix(SHEAR, ring()), by_field(waves, ring())):
        with pytest.raises(dtxr.DatasetError, match=r"only rigidly.*fit"):
            ring().dti.warp(transform)
    with pytest.raises(dtxr.ParameterError, match="changes lengths"):
        ring().dti.warp(by_matrix(SHEAR, ring(), model="rigid"))
    with pytest.raises(dtxr.DatasetError, match="no bvec"):
        ring().dwi.dti.warp(by_matrix(MAPS["turn"], ring()))
    assert ring().dwi[0].dti.warp(by_matrix(SHEAR, ring())).dims == ("z", "y", "x")


def test_the_phase_encoding_turns_and_is_saved_only_along_an_axis(tmp_path):
    grid = box(tilt=False)
    dtxr.save_dwi(
        dtxr.phantom("ring", shape=(12, 11, 10), affine=grid.dti.affine, bvecs=6), tmp_path / "a.nii"
    )
    ds = dtxr.open_dwi(tmp_path / "a.nii", phase_encoding="j", readout_time=0.05).assign_attrs(slice_dim="z")
    for degrees, step, spelt in ((90, [-2.5, 0, 0], "i-"), (30, [-1.25, 2.165, 0], None)):
        out = ds.dti.warp(by_matrix(pose((0, 0, degrees)), ds))
        np.testing.assert_allclose(out.phase_encoding[3], step, atol=1e-3)
        assert "slice_dim" not in out.attrs
        dtxr.save_dwi(out, tmp_path / "b.nii")
        assert json.loads((tmp_path / "b.json").read_text()).get("PhaseEncodingDirection") == spelt
    with pytest.raises(dtxr.GradientError, match="Mend the scan first"):
        dtxr.GradientCheck(False, None, np.eye(3)).apply(out)


def test_a_pending_transform_is_found_once_and_nothing_waits_for_it():
    ds, calls = ring(), []
    move = by_matrix(MAPS["turn"], ds)
    with no_compute():
        moved = ds.dti.warp(pending(move, calls))
        maps = moved.dti.fit().dti.shape_measures()
    assert not calls
    moved = maps = moved.assign(tensor=maps.tensor, fa=maps.fa).compute()
    assert len(calls) == 1
    np.testing.assert_allclose(moved.bvec, ds.bvec.values @ MAPS["turn"][:3, :3].T, atol=1e-12)
    np.testing.assert_allclose(maps.tensor, ds.dti.warp(move).dti.fit().tensor, atol=1e-9)


def test_no_volume_is_prepared_and_no_slab_is_located_twice(monkeypatch):
    from dtxr.kernels.registration.carrying import Route, Source

    calls, sites, of = [], Route.sites, Source.of
    monkeypatch.setattr("dtxr.ops.registration.lazy._SLAB", 600)
    monkeypatch.setattr(Route, "sites", lambda *given: calls.append("slab") or sites(*given))
    monkeypatch.setattr(Source, "of", lambda *given: calls.append("volume") or of(*given))
    stacked("subject", 2).chunk(x=5).dti.warp(BEND).compute()
    assert sorted(calls) == ["slab"] * 3 + ["volume"] * 2


@pytest.mark.slow
def test_a_cleaned_scan_warps_before_and_after_the_fit(head):
    clean = head.chunk().dti.denoise().dti.correct().dti.auto_mask()
    turn = pose((0, 20, 10))
    with no_compute():
        moved = clean.dti.warp(by_matrix(turn, head))
        early = moved.dti.fit()
        maps = clean.dti.fit("restore", residuals=True).dti.shape_measures("fa")
        late = maps.dti.connectivity(dtxr.Sphere([0, 0, 18], 9)).dti.warp(by_field(waves, head))
    clean, moved, early, late = dask.compute(clean, moved, early, late)
    for name in ("bvec", "nominal_bvec"):
        np.testing.assert_allclose(moved[name], clean[name].values @ turn[:3, :3].T, atol=1e-6)
    assert set(moved.data_vars) == {"dwi", "mask", "labels", "true_tensor"} and early.tensor.count() > 999
    fitted = {"tensor", "s0", "flags", "outliers", "residual", "fa", "arrival_time", "connectivity_index"}
    assert set(late.data_vars) == {"mask", "labels", "true_tensor", *fitted}
    assert set(late.dims) == {"component", "z", "y", "x"}
    assert clean.noise.dti.warp(by_matrix(turn, head)).count() > 999


# Grids


def test_the_result_stacks_and_exports_like_the_target(tmp_path):
    target = box((9, 8, 7), (3, 3, 3), flip=True)
    (file,) = map_on(target, np.ones((7, 8, 9))).dti.export(tmp_path)
    template = dtxr.open_image(file)
    out = noisy().dti.shape_measures("fa").dti.warp(by_matrix(MAPS["turn"], GRID, template))
    for found in (out.fa, noisy().tensor.dti.resample(like=file)):
        assert all(found[name].equals(template[name]) for name in ("x", "y", "z", "grid"))
    assert Grid.of(out).source_axes == "LAS"


def test_a_new_spacing_keeps_the_box_and_the_same_grid_keeps_the_values():
    image = map_on(GRID, RANDOM)
    fine = image.dti.resample(spacing=(1, 1.25, 1.5), interpolation="nearest")
    np.testing.assert_array_equal(fine, RANDOM.repeat(2, 0).repeat(2, 1).repeat(2, 2))
    np.testing.assert_allclose(
        fine.dti.affine @ [-0.5, -0.5, -0.5, 1], GRID.dti.affine @ [-0.5, -0.5, -0.5, 1]
    )
    rounded = image.assign_coords(x=image.x + 0.01)
    np.testing.assert_allclose(rounded.dti.resample(like=image), image, rtol=1e-6)
    for options in (
        {},
        {"spacing": 0},
        {"spacing": 0.002},
        {"like": 2},
        {"spacing": 2, "interpolation": "x"},
    ):
        with pytest.raises(dtxr.DtxrError):
            image.dti.resample(**options)


def test_data_may_lie_on_any_grid_of_the_source_but_not_of_the_target():
    target = box((20, 20, 20), (2, 2, 2), tilt=False)
    move, image = by_matrix(MAPS["turn"], GRID, target), map_on(GRID, RANDOM)
    crop = image[2:, ::-1, :9].dti.warp(move, interpolation="nearest")
    whole = image.dti.warp(move, interpolation="nearest")
    assert (crop > 0).sum() > 999 and (crop == whole).where(crop > 0, True).all()
    image.dti.resample(spacing=4).dti.warp(move)
    with pytest.raises(dtxr.GridError, match=r"on already.*\.inverse"):
        whole.dti.warp(move)
    for atlas in (whole[3:, 2:9], whole.dti.resample(spacing=3)):
        with pytest.warns(dtxr.DtxrWarning, match=r"in already.*\.inverse"):
            atlas.dti.warp(move)
        atlas.dti.warp(move.inverse)
    far = image.assign_coords(x=image.x + 200)
    with pytest.raises(dtxr.GridError, match=r"does not overlap.*\.inverse"):
        far.dti.warp(move)
    with pytest.raises(dtxr.GridError, match="like does not overlap"):
        image.dti.warp(move, like=far)
    unplaced = dtxr.Transform(replace(move._lazy, source=None, target=None))
    xr.testing.assert_equal(image.dti.warp(unplaced, like=target), image.dti.warp(move))
    with pytest.warns(dtxr.DtxrWarning, match="outside the grid"):
        far.dti.warp(unplaced, like=target)
    with pytest.raises(dtxr.GridError, match="needs the grid"):
        image.dti.warp(unplaced)
