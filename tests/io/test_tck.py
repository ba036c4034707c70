""".tck files, built byte by byte and compared with what MRtrix reads."""

import numpy as np
import pytest

import dtxr
from tests.support import peer

LINE, BREAK, END = [[0, 0, 0], [3, 4, 0], [3, 4, 2]], [[np.nan] * 3], [[np.inf] * 3]
TWO = LINE + BREAK + LINE + BREAK
HEADER = "datatype: Float32LE\ncount: 2\nfile: . 99\nEND\n"


def write(folder, rows, header=HEADER, dtype="<f4"):
    start = f"mrtrix tracks\n{header}".encode("latin1").ljust(99 * ("99" in header), b"\0")
    (folder / "a.tck").write_bytes(start + np.array(rows, dtype).tobytes())
    return folder / "a.tck"


def lengths(path):
    return dtxr.open_tracts(path).compute().lengths().tolist()


def lengths_by_mrtrix(path):
    peer("tckstats", path, "-dump", path.with_suffix(".txt"))
    return np.nan_to_num(np.loadtxt(path.with_suffix(".txt"), ndmin=1)).tolist()


@pytest.mark.parametrize(
    ("name", "dtype"),
    [("Float32LE", "<f4"), ("Float32BE", ">f4"), ("Float64LE", "<f8"), ("Float64BE", ">f8")],
)
def test_every_type_with_empty_streamlines(name, dtype, tmp_path):
    rows = BREAK + LINE + BREAK + BREAK + LINE[1:2] + BREAK + BREAK + END
    path = write(tmp_path, rows, f"datatype: {name}\ncount: 5\nfile: . 99\nEND\n", dtype)
    tracts = dtxr.open_tracts(path)
    assert [line.tolist() for line in tracts] == [[], LINE, [], LINE[1:2], []]
    tracts.save(tmp_path / "b.tck")
    assert lengths_by_mrtrix(path) == lengths_by_mrtrix(tmp_path / "b.tck") == [0, 7, 0, 0, 0]


def test_float64_keeps_its_digits(tmp_path):
    path = write(tmp_path, [[0.1, 0.2, 0.3], *BREAK * 2, *END], HEADER.replace("32", "64"), "<f8")
    assert dtxr.open_tracts(path).streamlines[0].tolist() == [[0.1, 0.2, 0.3]]


@pytest.mark.parametrize(
    ("rows", "header"),
    [
        (TWO, HEADER),
        (TWO + END + TWO, HEADER),
        ([*LINE, [np.nan, 1, 1], *LINE, *BREAK, [-np.inf, 0, 0]], HEADER),
        (TWO + END, "DataType : float32le # é\r\nstray\nFILE: . 99\nEND\n"),
        (TWO + END, HEADER.removesuffix("END\n")),
        ([], "datatype: Float32LE\ncount: 2\nfile: points.dat\nEND\n"),
    ],
    ids=["no end mark", "bytes after it", "marks in x", "loose header", "no END", "detached"],
)
def test_what_mrtrix_reads(rows, header, tmp_path):
    np.array(TWO + END, "<f4").tofile(tmp_path / "points.dat")
    path = write(tmp_path, rows, header)
    assert lengths(path) == [7, 7] == lengths_by_mrtrix(path)


@pytest.mark.parametrize(
    ("rows", "header", "message"),
    [
        (TWO + END, HEADER.replace("t: 2", "t: 0"), "holds 2 streamlines.*counts 0"),
        (TWO + END, HEADER.replace("t: 2", "t: 3"), "holds 2 streamlines.*counts 3"),
        (TWO + LINE + END, HEADER, "3 points.*left out"),
        (TWO, HEADER.replace("count: 2\n", ""), "may be truncated"),
        (TWO + END, HEADER.replace("LE", ""), "Float32LE"),
        (TWO + END, "count: 2\nfile: . 99\nEND\n", "Float32LE"),
        (TWO + END, "datatype: Float32LE\nEND\n", "where its points start"),
    ],
)
def test_a_doubtful_file_is_read_with_a_warning(rows, header, message, tmp_path):
    with pytest.warns(dtxr.DtxrWarning, match=message):
        assert lengths(write(tmp_path, rows, header)) == [7, 7]


@pytest.mark.parametrize(
    ("rows", "header", "message"),
    [
        (LINE + BREAK + LINE, HEADER, "truncated: it holds 1 of 2"),
        (TWO + END, HEADER.replace("Float32", "Int16"), "Int16LE"),
        (TWO + END, HEADER.replace(". 99", ". 9"), "inside its header"),
        (TWO + END, HEADER.replace(". 99", "gone.dat"), "gone.dat does not exist"),
        ([*LINE, *BREAK, [1, np.nan, 1], *BREAK, *END], HEADER, "not finite.*streamline 1"),
    ],
)
def test_a_broken_file_is_refused_with_the_cause(rows, header, message, tmp_path):
    with pytest.raises(dtxr.FileError, match=message):
        dtxr.open_tracts(write(tmp_path, rows, header))
