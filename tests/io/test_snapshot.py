"""What is read from a store is what was opened, or an error."""

import functools
import http.server
import shutil
import threading

import numpy as np
import pytest
import xarray as xr

import dtxr
from dtxr.io.store.node import Node


@pytest.fixture(params=["disk", "memory"])
def store(request, tmp_path):
    return str(tmp_path / "s") if request.param == "disk" else f"memory://{tmp_path.name}/s"


def test_a_lazy_dataset_whose_store_was_replaced_raises(maps, store):
    maps[["fa", "md"]].dti.to_zarr(store)
    old = dtxr.open_zarr(store)
    old[["fa"]].assign(fa=old.fa * 2).dti.to_zarr(store, overwrite=True)
    for name in ("fa", "md"):
        with pytest.raises(dtxr.StoreError, match="replaced or changed after it was opened"):
            old[name].compute()
    np.testing.assert_array_equal(dtxr.open_zarr(store).fa, 2 * maps.fa)


def test_lazy_streamlines_outlive_a_new_group_but_not_their_replacement(maps, store):
    tracts = maps.dti.track()
    tracts.to_zarr(store)
    old = dtxr.open_tracts(store)
    maps[["fa"]].dti.to_zarr(store, group="maps")
    assert len(old) == len(tracts) and old.to_dataset().points.equals(tracts.to_dataset().points)
    old = dtxr.open_tracts(store)
    maps.dti.track(step=0.7).to_zarr(store, overwrite=True)
    with pytest.raises(dtxr.StoreError, match="replaced"):
        old.to_dataset()


@pytest.mark.parametrize("opened_first", [False, True])
def test_a_missing_chunk_is_an_error_and_the_rest_still_reads(maps, store, opened_first):
    maps[["fa", "md"]].chunk(z=10).assign_attrs(scan="sub-07").dti.to_zarr(store)
    ds, node = dtxr.open_zarr(store), Node.at(store)
    node.fs.rm_file(f"{node.path}/fa/c.1.0.0")
    ds = ds if opened_first else dtxr.open_zarr(store)
    with pytest.raises(dtxr.StoreError, match=r"fa/c\.1\.0\.0 is missing. Run the scan 'sub-07' again"):
        ds.fa.compute()
    np.testing.assert_array_equal(ds.md, maps.md)


@pytest.mark.parametrize("file", ["fa/c.0.0.0", "x/c.0", "t/points/c/0/0", "t/seed/c/0"])
@pytest.mark.parametrize("harm", ["missing", "cut short", "no folder"])
def test_no_lost_file_reads_as_background(maps, tmp_path, file, harm):
    maps[["fa"]].dti.to_zarr(tmp_path)
    maps.dti.track(seeds=[0, 0, 18]).to_zarr(tmp_path, group="t")
    if harm == "cut short":
        (tmp_path / file).write_bytes((tmp_path / file).read_bytes()[:-1])
    elif harm == "missing":
        (tmp_path / file).unlink()
    else:
        shutil.rmtree(tmp_path / file.partition("/c")[0])
    with pytest.raises(dtxr.StoreError, match="is damaged"):
        dtxr.open_zarr(tmp_path).compute()
        dtxr.open_tracts(tmp_path, group="t").to_dataset()


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("consolidated", [True, False])
def test_a_store_that_xarray_appended_to_opens_whole(maps, tmp_path, consolidated):
    maps[["fa", "md"]].dti.to_zarr(tmp_path)
    ds = dtxr.open_zarr(tmp_path)
    blank = ds.fa.compute().copy(data=np.full(ds.fa.shape, np.nan, "f4"))  # xarray writes no chunk of it
    more = xr.Dataset({"twice": 2 * ds.fa, "blank": blank})
    more.to_zarr(tmp_path, mode="a", consolidated=consolidated, encoding={"blank": {"fill_value": np.nan}})
    assert "dtxr_format" not in Node.at(tmp_path).attrs() and not list(tmp_path.glob("blank/c*"))
    xr.testing.assert_equal(dtxr.open_zarr(tmp_path), more.assign(fa=maps.fa, md=maps.md))


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_a_chunk_that_xarray_may_have_dropped_as_background_gets_a_warning(maps, tmp_path):
    maps[["fa", "md"]].dti.to_zarr(tmp_path)
    ds = xr.open_zarr(tmp_path).compute()
    ds.assign(md=ds.md.where(False)).to_zarr(tmp_path, mode="a")
    maps[["fa"]].dti.to_zarr(tmp_path, group="more")
    with pytest.warns(dtxr.DtxrWarning, match="lacks chunks of md,"):
        assert dtxr.open_zarr(tmp_path).md.isnull().all()


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_a_store_that_xarray_alone_wrote_is_still_refused(maps, tmp_path):
    maps[["fa"]].dti.to_zarr(tmp_path / "ours")
    dtxr.open_zarr(tmp_path / "ours").to_zarr(tmp_path / "theirs")
    with pytest.raises(dtxr.StoreError, match="another program"):
        dtxr.open_zarr(tmp_path / "theirs")


def test_a_store_on_a_web_server_is_read_and_guarded(maps, tmp_path):
    maps[["fa", "md"]].dti.to_zarr(tmp_path / "s")
    next(tmp_path.glob("s/md/c*")).unlink()
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            ds = dtxr.open_zarr(f"http://127.0.0.1:{server.server_port}/s")
            np.testing.assert_array_equal(ds.fa, maps.fa)
            with pytest.raises(dtxr.StoreError, match="is missing"):
                ds.md.compute()
        finally:
            server.shutdown()
