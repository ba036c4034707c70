"""What the pages and the run say of a study as a whole, and of its earlier stages."""

import numpy as np
import pytest

import dtxr
from dtxr.model.errors import warn
from dtxr.model.history import recorded
from tests.cohort.tools import run
from tests.plot.test_findings import opening
from tests.support import command

pytestmark = pytest.mark.filterwarnings("ignore:.* gave warnings", "ignore:Left out 1 scan")


def as_if_cleaned(ds, scan):
    """As from_scanner leaves a scan, with records that are known."""
    if scan.name == "warned":
        warn("The coil was loose.")
    ds = ds.assign_attrs(recorded(ds.attrs, "correct", motion=True, eddy=True, slices=True)).dti.auto_mask()
    moved = np.full(ds.sizes["volume"], 40.0 if scan.name == "moved" else 0.5)
    return {"maps": ds.dti.fit().assign(displacement=("volume", moved)), "clean": ds}


def coarser(ds):
    return ds[["tensor", "mask"]].dti.resample(spacing=9)


@pytest.fixture(scope="module")
def stages(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stages")
    head = dtxr.phantom("head", shape=(30, 34, 26), snr=60, bvecs=20).compute()
    dropped = head.copy(deep=True)
    dropped.dwi[5, 12] *= 0.3
    for name in ("sound", "moved", "warned", "broken", "dropped"):
        dtxr.save_dwi(dropped if name == "dropped" else head, folder / f"{name}.nii")
    (folder / "broken.nii").write_bytes(b"?")
    stores = [folder / f"{n}.zarr" for n in (1, 2, 3)]
    assert run(dtxr.open_cohort(folder / "*.nii"), as_if_cleaned, stores[0]) == "fdddd"
    with pytest.warns(dtxr.DtxrWarning, match="Left out 1 scan.*broken"):
        assert run(dtxr.open_cohort(stores[0]), coarser, stores[1]) == "dddd"
    assert run(dtxr.open_cohort(stores[1]), [{"keep": []}], stores[2]) == "dddd"
    return stores


@pytest.mark.parametrize("group", ["warned", "warned/clean"])
def test_a_stored_scans_page_has_the_warnings_of_its_run(stages, group, tmp_path, capsys):
    assert command(capsys, "report", stages[0], tmp_path / "r.html", "--group", group)[0] == 0
    assert "The coil was loose." in opening(tmp_path / "r.html")
