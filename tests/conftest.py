import gc
import os

import dask
import matplotlib
import pytest
from hypothesis import settings

import dtxr

matplotlib.use("Agg")
settings.register_profile("quick", max_examples=60, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")

# No test may find real credentials, or ask a metadata service for any.
os.environ |= {
    "AWS_ACCESS_KEY_ID": "testing",
    "AWS_SECRET_ACCESS_KEY": "testing",
    "AWS_DEFAULT_REGION": "us-east-1",
    "AWS_ENDPOINT_URL": "http://127.0.0.1:9",  # so that no request without options leaves the machine
    "AWS_EC2_METADATA_DISABLED": "true",
}


def pytest_collection_modifyitems(items):
    """Clusters come last: their workers then find the kernels compiled."""
    items.sort(key=lambda item: "client" in item.fixturenames or item.path.parent.name == "cohort")


def pytest_collection_finish():
    """The libraries and the tests live to the end, so no search for garbage need visit them."""
    gc.freeze()


@pytest.fixture(scope="session")
def head():
    """A small noisy head, in memory."""
    return dtxr.phantom("head", shape=(30, 34, 26), snr=30, bvecs=20).compute()


@pytest.fixture(scope="session")
def maps(head):
    return head.dti.auto_mask().dti.fit().dti.shape_measures()


@pytest.fixture(autouse=True)
def no_waiting_for_the_disk(monkeypatch):
    """No test cuts the power. Other processes still sync, and one test sees that the calls are made."""
    monkeypatch.setattr("os.fsync", lambda descriptor: None)


@pytest.fixture(scope="session")
def client():
    """Two worker processes, not made the default scheduler."""
    from distributed import Client, LocalCluster

    from dtxr.cohort.cluster import LOOPBACK, PATIENT

    with (
        dask.config.set(PATIENT),
        LocalCluster(n_workers=2, threads_per_worker=1, scheduler_port=0, **LOOPBACK) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client
