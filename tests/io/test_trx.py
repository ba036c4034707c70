"""TRX files, built from the spec and compared with what trx-python reads."""

import json
import os
import tempfile
import zipfile

import numpy as np
import pytest
from trx import trx_file_memmap

import dtxr

#: Four streamlines along x, of 1, 2, 3 and 4 mm; the nth lies at y = n.
POINTS = np.array([[x, n, 0] for n in range(4) for x in (0, n + 1)])
HEADER = {
    "DIMENSIONS": [9, 9, 9],
    "VOXEL_TO_RASMM": np.eye(4).tolist(),
    "NB_VERTICES": 8,
    "NB_STREAMLINES": 4,
}
GROUPS = {"groups/CST_L.uint32": [3, 1], "groups/left.uint32": [0, 1, 3], "groups/CC.uint32": [2]}


def write(path, members=None, header=None, form=zipfile.ZIP_STORED):
    """A member that is None is left out."""
    text = json.dumps({key: value for key, value in (HEADER | (header or {})).items() if value is not None})
    files = {"header.json": text.encode(), "positions.3.float32": POINTS, "offsets.uint32": [0, 2, 4, 6, 8]}
    files = {
        name: values
        if isinstance(values, bytes)
        else np.array(values, name.split(".")[-1].replace("bit", "?")).tobytes()
        for name, values in (files | (members or {})).items()
        if values is not None
    }
    if form == "folder":
        for name, raw in files.items():
            (path / name).parent.mkdir(parents=True, exist_ok=True)
            (path / name).write_bytes(raw)
        return path
    with zipfile.ZipFile(path, "w", form) as archive:
        for name, raw in files.items():
            archive.writestr(name, raw)
    return path


def by_trx_python(path):
    found = trx_file_memmap.load(str(path))
    described = lambda values: (values.dtype.name, values.tolist())  # noqa: E731
    try:
        return {
            "lines": [line.tolist() for line in found.streamlines],
            "dpv": {name: described(values.get_data()) for name, values in found.data_per_vertex.items()},
            "dps": {name: described(values) for name, values in found.data_per_streamline.items()},
            "groups": {name: sorted(lines.tolist()) for name, lines in found.groups.items()},
            "dpg": {
                g: {k: described(v) for k, v in data.items()} for g, data in found.data_per_group.items()
            },
        }
    finally:
        found.close()


def saved(tracts, folder):
    tracts.save(folder / "saved.trx")
    return by_trx_python(folder / "saved.trx")


@pytest.mark.parametrize(
    ("name", "form"),
    [("a.trx", zipfile.ZIP_STORED), ("a.zip", zipfile.ZIP_DEFLATED), ("a.trx", "folder"), ("a", "folder")],
)
def test_everything_in_the_spec_survives_a_store(name, form, tmp_path):
    members = GROUPS | {
        "groups/none.uint32": [],
        "dpv/fa.float16": np.linspace(0, 1, 8),
        "dpv/color.3.uint8": np.arange(24),
        "dps/keep.bit": [1, 0, 0, 1],
        "dps/weight.float64": [0.1, 0.2, 0.3, 0.4],
        "dps/id.1.uint64": [2**64 - 1, 0, 1, 2],
        "dps/label.int8": [-1, 0, 1, 2],
        "dps/label.json": b'{"0": "none"}',
        "dpg/CC/mean_fa.float16": [0.3],
        "dpg/CC/color.3.uint8": [1, 2, 3],
        "dpg/left/limit.float32": [np.inf],
    }
    path = write(tmp_path / name, members, {"TOOL": "theirs"}, form)
    dtxr.open_tracts(path).to_zarr(tmp_path / "a.zarr")
    assert saved(dtxr.open_tracts(tmp_path / "a.zarr"), tmp_path) == by_trx_python(path)
    with zipfile.ZipFile(tmp_path / "saved.trx") as archive:
        assert "dps/keep.bit" in archive.namelist() and archive.read("dps/label.json") == b'{"0": "none"}'
        assert json.loads(archive.read("header.json")) == HEADER | {"TOOL": "theirs"}


@pytest.mark.parametrize("dtype", ["float16", "float32", "float64"])
@pytest.mark.parametrize("offsets", [[0, 2, 8, 8], [0, 2, 8, 8, 8]])
def test_positions_keep_their_digits_with_either_offsets(dtype, offsets, tmp_path):
    members = {"positions.3.float32": None, "offsets.uint32": None}
    members |= {f"positions.3.{dtype}": POINTS + 0.1, "offsets.uint64": offsets}
    dtxr.open_tracts(write(tmp_path / "a.trx", members)).save(tmp_path / "b.trx")
    ds = dtxr.open_tracts(tmp_path / "b.trx").to_dataset()
    assert ds.points.values.tolist() == (POINTS + 0.1).astype(dtype).tolist()
    assert ds.n_points.values.tolist() == [2, 6, 0, 0]


def test_booleans_under_the_ending_that_dtxr_once_wrote(tmp_path):
    ds = dtxr.open_tracts(write(tmp_path / "a.trx", {"dps/keep.bool": [1, 0, 0, 1]})).to_dataset()
    assert ds.keep.dtype == bool and ds.keep.values.tolist() == [True, False, False, True]


@pytest.mark.slow(bounds=True)
def test_groups_follow_their_streamlines_across_partitions(tmp_path):
    n = 45_000
    numbers = np.arange(n)
    points = np.zeros((n, 2, 3))
    points[:, 1, 0], points[..., 1] = 1 + numbers % 2, numbers[:, None]
    groups = {"third": numbers[::3], "last": numbers[-4:], "short": numbers[:5:2]}
    members = {f"groups/{name}.uint32": lines for name, lines in groups.items()}
    members |= {"positions.3.float32": points, "offsets.uint32": 2 * np.arange(n + 1)}
    path = write(tmp_path / "a.trx", members, {"NB_VERTICES": 2 * n, "NB_STREAMLINES": n})
    tracts = dtxr.open_tracts(path).select(min_length=1.5).resample(n_points=3)
    tracts.to_zarr(tmp_path / "a.zarr", group="tracts")
    stored = dtxr.open_tracts(tmp_path / "a.zarr", group="tracts")
    expected = {name: (lines[lines % 2 == 1] // 2).tolist() for name, lines in groups.items()}
    assert saved(stored, tmp_path)["groups"] == saved(tracts.compute(), tmp_path)["groups"] == expected

    ds = stored.to_dataset()
    assert (
        ds.member_streamline[ds.member_group == ds.member_group.group_names.index("last")].values.tolist()
        == expected["last"]
    )
    last = dtxr.open_tracts(tmp_path / "a.zarr", group="tracts/last")
    assert [line[0, 1] for line in last] == [n - 3, n - 1]


def test_one_group_is_opened_by_name(tmp_path):
    path = write(tmp_path / "a.trx", GROUPS | {"dps/w.uint8": [5, 6, 7, 8], "dpg/CC/n.uint8": [1]})
    dtxr.open_tracts(path).to_zarr(tmp_path / "a.zarr")
    for source in (path, tmp_path / "a.zarr"):
        bundle = dtxr.open_tracts(source, group="CST_L").compute()
        assert bundle.lengths().tolist() == [2, 4] and bundle.to_dataset().w.values.tolist() == [6, 8]
        assert saved(bundle, tmp_path)["groups"] == {"CST_L": [0, 1], "left": [0, 1]}
        assert "groups: CST_L, left" in repr(bundle)
        with pytest.raises(dtxr.ParameterError, match=r"no group 'CST'.*CST_L, left, CC"):
            dtxr.open_tracts(source, group="CST")


def test_a_file_without_groups_has_none_to_open(tmp_path):
    dtxr.open_tracts(write(tmp_path / "a.trx")).save(tmp_path / "a.tck")
    with pytest.raises(dtxr.ParameterError, match="no groups"):
        dtxr.open_tracts(tmp_path / "a.tck", group="CST_L")


def test_data_on_a_group_that_shrank_are_saved_with_a_warning(tmp_path):
    path = write(tmp_path / "a.trx", GROUPS | {"dpg/CC/n.uint8": [1], "dpg/left/n.uint8": [3]})
    dtxr.open_tracts(path).select(min_length=2).to_zarr(tmp_path / "a.zarr")
    with pytest.warns(dtxr.DtxrWarning, match=r"groups \['left'\]"):
        assert saved(dtxr.open_tracts(tmp_path / "a.zarr"), tmp_path)["dpg"] == by_trx_python(path)["dpg"]


@pytest.mark.parametrize("form", [zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED, "folder"])
def test_reading_writes_nothing(form, tmp_path, monkeypatch):
    """Root may write whatever the permissions say, so the calls are watched too."""
    path, plain = write(tmp_path / "a.trx", GROUPS, form=form), open
    before = sorted(tmp_path.rglob("*"))

    def read_only(file, mode="r", *args, **kwargs):
        assert not set(mode) & set("wa+x")
        return plain(file, mode, *args, **kwargs)

    for file in (*before, tmp_path):
        file.chmod(0o555)
    with monkeypatch.context() as patch:
        patch.setattr("builtins.open", read_only), patch.setattr("io.open", read_only)
        patch.setattr(tempfile, "tempdir", os.fspath(tmp_path))
        tracts = dtxr.open_tracts(path)
    assert len(tracts) == 4 and sorted(tmp_path.rglob("*")) == before
    for file in (*before, tmp_path):
        file.chmod(0o755)


@pytest.mark.parametrize(
    ("members", "header", "message"),
    [
        (
            {"notes.txt": b"", "dps/z.complex64": [0] * 4, ".DS_Store": b""},
            {},
            r"out: notes.txt, dps/z.complex64\.$",
        ),
        ({"groups/CC.uint32": [1, 1]}, {}, "more than once"),
        ({}, {"VOXEL_TO_RASMM": [0] * 16}, "singular.*like="),
    ],
)
def test_a_doubtful_file_is_read_with_a_warning(members, header, message, tmp_path):
    with pytest.warns(dtxr.DtxrWarning, match=message):
        assert dtxr.open_tracts(write(tmp_path / "a.trx", members, header)).compute().lengths().tolist() == [
            1,
            2,
            3,
            4,
        ]


@pytest.mark.parametrize(
    ("members", "header", "message"),
    [
        ({"header.json": None}, {}, "no header.json"),
        ({}, {"NB_VERTICES": None}, "lacks NB_VERTICES"),
        ({}, {"NB_VERTICES": 9}, "positions has 8 rows"),
        ({}, {"NB_STREAMLINES": 2}, "5 offsets for 2"),
        ({"offsets.uint32": None}, {}, "no offsets"),
        ({"offsets.uint32": [0, 4, 2, 6, 8]}, {}, "do not rise"),
        ({"offsets.uint32": [1, 2, 4, 6, 8]}, {}, "do not rise"),
        ({"offsets.uint32": [0, 2, 4, 6, 7]}, {}, "do not rise"),
        ({"offsets.uint32": [0, 2, 4, 9]}, {}, "do not rise"),
        ({"dpv/fa.float32": [1, 2]}, {}, "dpv/fa has 2 rows"),
        ({"dps/w.3.uint8": [1, 2, 3, 4]}, {}, "no whole rows"),
        ({"dps/w.uint8": [0] * 4, "dps/w.int8": [1] * 4}, {}, "another array of that name"),
        ({"groups/CC.uint32": [4]}, {}, "'CC' is no list"),
        ({"groups/CC.int32": [-1]}, {}, "'CC' is no list"),
        ({"dpg/CC/n.uint8": [1]}, {}, "no such group"),
    ],
)
def test_a_broken_file_is_refused_with_the_cause(members, header, message, tmp_path):
    with pytest.raises(dtxr.FileError, match=message):
        dtxr.open_tracts(write(tmp_path / "a.trx", members, header))
