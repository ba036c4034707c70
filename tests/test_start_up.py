"""What a new process does not have to import."""

import gc
import subprocess
import sys

import dask
import pytest

import dtxr
from dtxr.model.schedulers import without_looking_for_a_cluster
from tests.support import save_scan

RUN = """
import sys
from dtxr.cli import main
try:
    main(["run", "routine", *sys.argv[1:]])
except SystemExit as end:
    print(end.code, sorted({"distributed", "zarr"} & set(sys.modules)))
"""


@pytest.mark.slow
def test_a_run_of_one_scan_needs_neither_distributed_nor_zarr(tmp_path):
    image, _ = save_scan(tmp_path, shape=(40, 40, 40))  # more than one chunk
    command = [sys.executable, "-c", RUN, image, tmp_path / "s.zarr"]
    assert subprocess.check_output(command, text=True).splitlines()[-1] == "0 []"


def test_a_scheduler_that_was_chosen_stays(monkeypatch):
    monkeypatch.delitem(sys.modules, "distributed", raising=False)
    with dask.config.set(scheduler=dask.get), without_looking_for_a_cluster():
        assert dask.config.get("scheduler") is dask.get


def test_the_collector_is_left_as_it_was():
    try:
        for switch, is_on in ((gc.disable, False), (gc.enable, True)):
            switch()
            assert not hasattr(dtxr, "no_such_name")
            assert gc.isenabled() == is_on
    finally:
        gc.enable()
