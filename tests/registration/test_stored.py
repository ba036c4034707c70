"""Transforms in Zarr."""

import pickle
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
import xarray as xr

import dtxr
from dtxr.model.grid import Grid
from dtxr.ops.boxes import gather
from dtxr.ops.registration.lazy import Solution
from tests.registration.known import by_field, by_matrix, pose, waves
from tests.support import command, field, no_compute, oblique, tractogram

SOURCE = field(np.eye(3), (7, 8, 9), oblique(flip=True)).isel(x=slice(1, None, 2))
TARGET = field(np.eye(3), (9, 6, 8), oblique((3.1, 2.9, 3.3))).isel(z=slice(2, None))
POINTS = np.random.default_rng(0).normal([-25, 20, 15], 8, (50, 3))


@pytest.fixture
def chain():
    there, back = by_field(waves, SOURCE, TARGET), by_field(lambda p: waves(p, 2, 70), SOURCE).inverse
    lazy = back.then(by_matrix(pose((5, 9, -7), (3, 1, -2)), SOURCE)).then(there)._lazy
    source = replace(lazy.source, source_axes="PIL", source_codes=(4, 2))
    return dtxr.Transform(replace(lazy, source=source).holding(Solution(lazy.held.forward, 0.8125)))


@pytest.mark.parametrize("where", ["{}/t.zarr", "memory://transforms/t.zarr"])
def test_all_of_a_chain_comes_back_and_is_read_only_when_needed(chain, tmp_path, where):
    store = where.format(tmp_path)
    chain.to_zarr(store, group="a/b", overwrite=True)
    with no_compute():
        opened = dtxr.open_transform(store, group="a/b")
        assert (opened.model, opened.attrs) == ("nonlinear", chain.attrs) and "not computed" in repr(opened)
    opened = pickle.loads(pickle.dumps(opened))
    assert opened.quality == 0.8125
    np.testing.assert_array_equal(opened.points(POINTS), chain.points(POINTS))
    np.testing.assert_array_equal(opened.inverse.points(POINTS), chain.inverse.points(POINTS))
    for transform, ds in ((opened, TARGET), (opened.inverse, SOURCE)):
        xr.align(transform.jacobian(), ds, join="exact")
        np.testing.assert_allclose(transform.jacobian().dti.affine, ds.dti.affine, atol=1e-12)
    source = Grid.of(opened.inverse.jacobian())
    assert (source.source_axes, source.source_codes) == ("PIL", (4, 2))


def test_plain_xarray_finds_what_the_manual_says(tmp_path):
    matrix = pose((5, 9, -7), (3, 1, -2))
    by_matrix(matrix, SOURCE).then(by_field(waves, SOURCE, TARGET)).to_zarr(tmp_path / "t.zarr")
    ds = xr.open_zarr(tmp_path / "t.zarr")
    assert ds.transform_links == ["matrix", "inverse_field"] and np.isnan(ds.quality)
    np.testing.assert_array_equal(ds.matrix[0], matrix)
    node = nib.affines.apply_affine(ds.matrix[1].values, [3, 1, 5])
    np.testing.assert_allclose(ds.field_1[3, 1, 5], waves(node), atol=1e-6)


def test_a_lazy_transform_without_grids_is_computed_once(tmp_path):
    calls, held = [], by_matrix(pose(shift=(1, 2, 3)), SOURCE)._lazy
    box = gather(lambda: calls.append(1) or held.held)
    dtxr.Transform(replace(held, box=box, held=None, source=None, target=None)).to_zarr(tmp_path / "t.zarr")
    opened = dtxr.open_transform(tmp_path / "t.zarr")
    assert calls == [1] and opened.model == "rigid" and opened.points([0, 0, 0]).tolist() == [1, 2, 3]
    with pytest.raises(dtxr.GridError, match="target="):
        opened.jacobian()


@pytest.mark.parametrize("chunk", ["field_0/c.0.0.0.0", "matrix/c.0.0.0", "quality/c"])
def test_a_lost_chunk_is_an_error(chain, tmp_path, chunk):
    chain.to_zarr(tmp_path / "t.zarr")
    (tmp_path / "t.zarr" / chunk).unlink()
    with pytest.raises(dtxr.StoreError, match="damaged"):
        dtxr.open_transform(tmp_path / "t.zarr").points(POINTS)


def test_a_store_is_replaced_only_on_request_and_its_readers_notice(chain, tmp_path):
    chain.to_zarr(store := tmp_path / "t.zarr")
    opened = dtxr.open_transform(store)
    with pytest.raises(dtxr.StoreError, match="overwrite=True"):
        chain.to_zarr(store)
    opened.inverse.to_zarr(store, overwrite=True)
    np.testing.assert_array_equal(dtxr.open_transform(store).points(POINTS), chain.inverse.points(POINTS))
    with pytest.raises(dtxr.StoreError, match="Open it again"):
        opened.points(POINTS)


def test_each_opener_names_the_right_one(chain, tmp_path, capsys):
    SOURCE.dti.to_zarr(store := tmp_path / "s.zarr")
    with pytest.raises(dtxr.StoreError, match="open_zarr"):
        dtxr.open_transform(store)
    chain.to_zarr(store, group="t")
    tractogram([POINTS]).to_zarr(store, group="lines")
    for opener, group, advice in (
        (dtxr.open_zarr, "t", "open_transform"),
        (dtxr.open_tracts, "t", "open_transform"),
        (dtxr.open_transform, "lines", "open_tracts"),
        (dtxr.open_transform, None, r"group=, one of \['lines', 't'\]"),
    ):
        with pytest.raises(dtxr.StoreError, match=advice):
            opener(store, group=group)
    code, out, _ = command(capsys, "info", store, "--group", "t")
    assert code == 0 and "nonlinear" in out and "8×6×7" in out
