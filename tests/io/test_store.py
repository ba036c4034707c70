import json
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr

import dtxr


@pytest.mark.slow(bounds=True)
@pytest.mark.parametrize(
    "view",
    [
        lambda ds: ds,
        lambda ds: ds.chunk(z=7).isel(z=slice(3, 24), x=slice(None, None, 2)),
        lambda ds: ds.chunk(z=(1, 20, 5)).dti.smooth(scales=[4, 8]).dti.eigen(),
        lambda ds: ds.chunk(z=7).isel(z=4, component=0),
        lambda ds: ds.expand_dims(subject=["a", "é"]),
    ],
)
def test_plain_xarray_reads_any_crop_or_chunking(maps, view, tmp_path):
    view(maps).dti.to_zarr(tmp_path / "out.zarr")
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "out.zarr"), view(maps))
    xr.testing.assert_identical(dtxr.open_zarr(tmp_path / "out.zarr"), view(maps))
    document = json.loads((tmp_path / "out.zarr/zarr.json").read_text())
    assert document["zarr_format"] == 3 and document["attributes"]["dtxr_format"] == 1


def test_the_chain_goes_on_from_a_store_and_back_into_it(head, tmp_path):
    head.dti.to_zarr(tmp_path / "s")
    xr.open_zarr(tmp_path / "s").isel(z=slice(2, None)).dti.fit().dti.to_zarr(tmp_path / "s", overwrite=True)
    xr.open_zarr(tmp_path / "s").dti.smooth(4.0).dti.eigen().dti.to_zarr(tmp_path / "s", overwrite=True)
    expected = head.isel(z=slice(2, None)).dti.fit().dti.smooth(4.0).dti.eigen()
    xr.testing.assert_identical(dtxr.open_zarr(tmp_path / "s"), expected)
    assert len(xr.open_zarr(tmp_path / "s").dti.track()) == len(expected.dti.track()) > 0


def test_groups_live_side_by_side(maps, tmp_path):
    maps[["fa"]].dti.to_zarr(tmp_path / "s", group="a/b")
    maps[["md"]].dti.to_zarr(tmp_path / "s", group="c")
    maps[["cl"]].isel(z=slice(5)).dti.to_zarr(tmp_path / "s", group="a/b", overwrite=True)
    tree = xr.open_datatree(tmp_path / "s", engine="zarr")
    assert list(tree["a/b"].data_vars) == ["cl"] and tree["a/b"].sizes["z"] == 5
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "s", group="c").md, maps.md)
    with pytest.raises(dtxr.StoreError, match=r"Pass group=, one of \['c'\]"):
        dtxr.open_zarr(tmp_path / "s")


def test_nothing_is_replaced_unasked(maps, tmp_path):
    maps[["fa"]].dti.to_zarr(tmp_path / "s")
    (tmp_path / "thesis.txt").write_text("precious")
    for store, options, message in [
        ("s", {}, "overwrite=True"),
        (".", {"overwrite": True}, "not a Zarr store"),
        (".", {"group": "g"}, "not a Zarr 3 group"),
        ("thesis.txt", {"overwrite": True}, "not a folder"),
        ("s", {"group": "fa", "overwrite": True}, "not a Zarr store"),
        ("s", {"group": "../x"}, "cannot name a group"),
    ]:
        with pytest.raises(dtxr.DtxrError, match=message):
            maps.dti.to_zarr(tmp_path / store, **options)
    (tmp_path / "thesis.txt").rename(tmp_path / "s/thesis.txt")
    with pytest.raises(dtxr.StoreError, match=r"also holds 'thesis\.txt'"):
        maps.dti.to_zarr(tmp_path / "s", overwrite=True)
    assert (
        list(dtxr.open_zarr(tmp_path / "s")) == ["fa"]
        and (tmp_path / "s/thesis.txt").read_text() == "precious"
    )


@pytest.mark.parametrize("remote", [False, True])
def test_a_failed_write_leaves_the_old_store(maps, remote, tmp_path):
    def fail(block):
        raise OSError(28, "No space left on device")

    store = f"memory://{tmp_path.name}" if remote else tmp_path / "s"
    maps[["fa"]].dti.to_zarr(store)
    broken = maps.assign(
        md=maps.md.copy(data=maps.md.chunk(z=5).data.map_blocks(fail, meta=np.empty((0, 0, 0), "f4")))
    )
    with pytest.raises(dtxr.StoreError, match="No space left"):
        broken.dti.to_zarr(store, overwrite=True)
    xr.testing.assert_identical(dtxr.open_zarr(store), maps[["fa"]])
    maps[["md"]].dti.to_zarr(store, overwrite=True)
    xr.testing.assert_identical(dtxr.open_zarr(store), maps[["md"]])


@pytest.mark.slow
def test_a_killed_write_leaves_the_old_store_and_is_cleared_up(maps, tmp_path):
    maps[["fa"]].dti.to_zarr(tmp_path / "s")
    script = """import os, sys, dtxr
ds = dtxr.open_zarr(sys.argv[1])
ds["fa"] = ds.fa.copy(data=ds.fa.data.map_blocks(lambda block: os._exit(9), meta=ds.fa.data._meta))
ds.dti.to_zarr(sys.argv[1], overwrite=True)"""
    assert subprocess.run([sys.executable, "-c", script, tmp_path / "s"]).returncode == 9
    xr.testing.assert_identical(dtxr.open_zarr(tmp_path / "s"), maps[["fa"]])
    (left,) = tmp_path.glob(".*")
    with pytest.raises(dtxr.StoreError, match="not a finished"):
        dtxr.open_zarr(left)
    maps.dti.to_zarr(tmp_path / "s", overwrite=True)
    assert not left.exists()


def test_a_newer_format_is_refused(maps, tmp_path):
    maps[["fa"]].dti.to_zarr(tmp_path / "s")
    file = tmp_path / "s/zarr.json"
    file.write_text(file.read_text().replace('"dtxr_format": 1', '"dtxr_format": 3'))
    with pytest.raises(dtxr.StoreError, match=r"format 3.*Upgrade"):
        dtxr.open_zarr(tmp_path / "s")


def test_unusual_variables_come_back(tmp_path):
    ds = xr.Dataset(
        {
            "scalar": ((), 2.5),
            "lazy_scalar": xr.DataArray(np.arange(4), dims="n").chunk(n=3).sum(),
            "text": (("n", "m"), [["é", ""], ["b", "c"], ["d", "e"], ["", ""]]),
            "lazy_text": xr.DataArray(list("abcd"), dims="n").chunk(n=3),
            "nothing": ("none", np.empty(0)),
            "complex": ("n", np.arange(4) * 1j),
        },
        {"day": ("n", np.arange(4).astype("M8[D]").astype("M8[ns]")), "who": "me", "yes": True, "m": [0, 0]},
        {"numbers": np.arange(2.0)},
    )
    dtxr.to_zarr(ds, tmp_path / "s")
    for opened in (dtxr.open_zarr, xr.open_zarr):
        xr.testing.assert_equal(opened(tmp_path / "s"), ds)
        assert opened(tmp_path / "s").numbers == [0, 1] and opened(tmp_path / "s").yes.dtype == bool
    with pytest.raises(dtxr.StoreError, match="attribute that Zarr cannot store"):
        dtxr.to_zarr(ds.assign_attrs(bad=object()), tmp_path / "t")
