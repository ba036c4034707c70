"""What a streamline format cannot hold is named when it is saved."""

from dataclasses import replace

import numpy as np
import pytest

import dtxr
from dtxr.model.grid import Grid
from dtxr.model.groups import Groups
from dtxr.model.streamlines import Streamlines
from dtxr.ops.tracts.lazy import LazyStreamlines
from tests.support import field, peer, stick

TWO = Streamlines(np.arange(12, dtype="f4").reshape(4, 3), np.array([2, 2], "i4"))


def save(path, **changes):
    lines = LazyStreamlines.of(replace(TWO, **changes).split(1), Grid((9, 9, 9), np.eye(4)), {})
    dtxr.Tractogram(lines).save(path)
    return path.read_bytes()


def test_a_tck_file_takes_dtxrs_own_bookkeeping_quietly(tmp_path):
    ds = field(stick([1, 0, 0]), (3, 3, 6))
    tracts = ds.dti.track(np.ones((3, 3, 6), int) + np.arange(6))
    assert {"seed", "label", "stop_first"} < set(tracts.to_dataset())
    tracts.save(tmp_path / "a.tck")
    ds.dti.connectivity([[0, 1, 1]]).dti.paths([[5, 1, 1]]).save(tmp_path / "b.tck")


@pytest.mark.parametrize(
    ("changes", "endings", "message"),
    [
        ({"point_data": {"fa": np.ones(4, "f4")}}, [".tck"], "cannot hold the data 'fa'"),
        ({"line_data": {"w": np.ones(2), "seed": np.arange(2)}}, [".tck"], "cannot hold the data 'w'"),
        (
            {"groups": Groups.of({"CC": np.array([1])}, {})},
            [".tck", ".trk", ".vtk"],
            "cannot hold the groups 'CC'",
        ),
        ({"points": TWO.points.astype(float) + 0.1}, [".tck", ".trk", ".vtk"], "rounds 'points'"),
        ({"line_data": {"w": np.array([0.5, 0.1])}}, [".trk"], "rounds 'w'"),
    ],
)
def test_a_loss_is_named_once_and_trx_has_none(changes, endings, message, tmp_path):
    for ending in endings:
        with pytest.warns(dtxr.DtxrWarning, match=rf"{message}.*\.trx") as said:
            assert save(tmp_path / f"a{ending}", **changes)
        assert len(said) == 1
    save(tmp_path / "a.trx", **changes)


@pytest.mark.parametrize(
    ("values", "kind", "dtype"),
    [
        (np.array([0.5, np.nan]), "float", ">f4"),
        (np.array([0.5, 0.1]), "double", ">f8"),
        (np.array([1, 2**60 + 1]), "vtktypeint64", ">i8"),
        (np.array([1, 2**64 - 1], "u8"), "vtktypeuint64", ">u8"),
    ],
)
def test_vtk_keeps_every_digit_of_the_data(values, kind, dtype, tmp_path):
    raw = save(tmp_path / "a.vtk", line_data={"a b": values})
    assert f"a%20b 1 2 {kind}\n".encode() + values.astype(dtype).tobytes() in raw


def test_trk_refuses_whole_numbers_past_float64_too(tmp_path):
    with pytest.raises(dtxr.FileError, match="seven digits"):
        save(tmp_path / "a.trk", line_data={"id": np.array([1, 2**60 + 1])})


@pytest.mark.parametrize("counts", [[0, 1, 0, 3, 0], [0, 0]])
def test_vtk_keeps_empty_streamlines(counts, tmp_path):
    save(tmp_path / "a.vtk", points=TWO.points[: sum(counts)], n_points=np.array(counts, "i4"))
    peer("tckconvert", tmp_path / "a.vtk", tmp_path / "a.tck")
    assert [len(line) for line in dtxr.open_tracts(tmp_path / "a.tck")] == counts
