"""NRRD headers written by hand, and read by teem too."""

import bz2
import gzip

import nrrd
import numpy as np
import pytest

import dtxr
from dtxr.io.formats import read_header
from tests.support import UPPER, matrices, peer, stick

VALUES = np.arange(300, 324, dtype="<i2")
RAW = VALUES.tobytes()
FIELDS = {
    "type": "short",
    "dimension": "3",
    "space": "LPS",
    "sizes": "2 3 4",
    "space directions": "(-1,0,0) (0,-2,0) (0,0,3)",
    "space origin": "(10,20,30)",
    "endian": "little",
    "encoding": "raw",
}


def write(path, changes, data=RAW):
    """A change replaces the field that it spells; None removes it."""
    fields = {
        key.lower().replace(" ", ""): (key, value) for key, value in [*FIELDS.items(), *changes.items()]
    }
    lines = [key + ("" if key.endswith(":=") else ": ") + value for key, value in fields.values() if value]
    path.write_bytes("\n".join(["NRRD0005", *lines, ""]).encode() + (b"\n" + data if data else b""))
    return path


def assert_read(path):
    image = dtxr.open_image(path)
    assert image.values.ravel().tolist() == VALUES.tolist()
    assert image.dti.affine[:3].tolist() == [[1, 0, 0, -10], [0, 2, 0, -20], [0, 0, 3, 30]]


def assert_read_as_by_teem(path):
    assert_read(path)
    peer("teem-unu", "save", "-i", path, "-f", "nrrd", "-e", "raw", "-o", path.with_name("teem.nrrd"))
    assert_read(path.with_name("teem.nrrd"))


SPELLINGS = {
    "endian value": ({"endian": "Big"}, VALUES.byteswap().tobytes()),
    "endian name": ({"ENDIAN": "big"}, VALUES.byteswap().tobytes()),
    "names": ({"Type": "Signed Short", "spacedirections": "(-1, 0, 0)\t(0,-2,0) (0,0,3)"}, RAW),
    "origin": ({"Space Origin": "(10,20,30)", "space": "Left Posterior Superior"}, RAW),
    "time": (
        {
            "space": "LPST",
            "space directions": "(-1,0,0,0) (0,-2,0,0) (0,0,3,0)",
            "space origin": "(10,20,30,5)",
        },
        RAW,
    ),
    "units": (
        {"space directions": "(-0.1,0,0) (0,-2,0) (0,0,3)", "space origin": "(1,20,30)"}
        | {"SpaceUnits": '"cm" "" "mm"'},
        RAW,
    ),
    "pairs": ({"content": "a:=b", "endian:=": "big", "note:=": "type: float"}, RAW),
    "idle frame": ({"measurement frame": "(0,0,0) (0,0,0) (0,0,0)"}, RAW),
    "skips": ({"Line Skip": "2", "Byte Skip": "3"}, b"a\nb\nxyz" + RAW),
    "at the end": ({"byteskip": "-1"}, b"xyz" + RAW),
    "before the end": ({"byte skip": "-5"}, b"xyz" + RAW + b"tail"),
    "gzip": ({"encoding": "GZ", "line skip": "1", "byte skip": "3"}, b"a\n" + gzip.compress(b"xyz" + RAW)),
    "gzip before the end": ({"encoding": "gzip", "byte skip": "-5"}, gzip.compress(b"xyz" + RAW + b"tail")),
    "bzip2": ({"encoding": "BZ2", "byte skip": "2"}, bz2.compress(b"xy" + RAW)),
    "hex": ({"encoding": "hex"}, RAW.hex("\n", 7).upper().encode()),
    "text": ({"encoding": "TXT", "endian": None}, ", ".join(map(str, VALUES)).encode()),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_every_spelling_and_encoding(name, tmp_path):
    assert_read_as_by_teem(write(tmp_path / "a.nrrd", *SPELLINGS[name]))


@pytest.mark.parametrize(
    ("field", "numbers"),
    [
        ("s.%03d 1 4 1", [1, 2, 3, 4]),
        ("s.%03d 24 2 -2 1", range(24, 0, -2)),
        ("LIST 3\ns.007\ns.003", [7, 3]),
    ],
)
@pytest.mark.parametrize("encoding", ["raw", "gzip"])
def test_data_in_several_files(field, numbers, encoding, tmp_path):
    for n, part in zip(numbers, np.split(VALUES, len(numbers)), strict=True):
        raw = bytes(n) + part.tobytes()
        (tmp_path / f"s.{n:03}").write_bytes(raw if encoding == "raw" else gzip.compress(raw))
    changes = {"encoding": encoding, "byte skip": "-1", "Data File": field}
    assert_read_as_by_teem(write(tmp_path / "a.nhdr", changes, None))


def test_a_list_of_files_with_a_skip_each(tmp_path):
    (tmp_path / "s").write_bytes(RAW[24:] + b"xyz" + RAW[:24])
    assert_read_as_by_teem(write(tmp_path / "a.nhdr", {"data file": "SKIPLIST 3\n27 s\n0 s"}, None))


@pytest.mark.parametrize(
    ("changes", "message"),
    [({"endian": None}, "byte order"), ({"byte-skip": "2"}, "'byte-skip' is no field")],
)
def test_what_teem_refuses_but_can_be_guessed_gives_a_warning(changes, message, tmp_path):
    with pytest.warns(dtxr.DtxrWarning, match=message):
        assert_read(write(tmp_path / "a.nrrd", changes))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"endian": "middle"}, "'little' or 'big'"),
        ({"endian": "little\nEndian: big"}, "two different lines"),
        ({"encoding": "zip"}, "encoding 'zip'"),
        ({"type": None}, "no 'type'"),
        ({"dimension": "4"}, "dimension 4, but 3 sizes"),
        ({"space": "scanner-xyz"}, "how it lies in the body"),
        ({"space origin": "(1,2)"}, "vectors such as"),
        ({"byte skip": "-3"}, "2 bytes too short"),
        ({"data file": "LIST\na.nrrd\na.nrrd"}, "2 data files"),
    ],
)
def test_a_refusal_gives_its_cause(changes, message, tmp_path):
    with pytest.raises(dtxr.DtxrError, match=message):
        dtxr.open_image(write(tmp_path / "a.nrrd", changes))


def write_series(path, values, changes, kind="list"):
    """The same values in each of 8 voxels, in RAS."""
    fields = {"type": "float", "dimension": "4", "space": "RAS", "sizes": f"{len(values)} 2 2 2"}
    fields |= {"space directions": "none (2,0,0) (0,2,0) (0,0,2)"}
    fields |= {"kinds": f"{kind} space space space"}
    return write(path, fields | changes, np.tile(values, 8).astype("<f4").tobytes())


def write_tensor(path, changes):
    return write_series(path, np.r_[1, stick([1, 2, 3])[UPPER]], changes, "3D-masked-symmetric-matrix")


@pytest.mark.parametrize("name", ["Measurement Frame", "measurementframe"])
def test_the_measurement_frame_in_any_spelling(name, tmp_path):
    path = write_tensor(tmp_path / "a.nrrd", {name: "(0,1,0) (-1,0,0) (0,0,1)"})
    ours = dtxr.open_tensor(path).tensor
    np.testing.assert_allclose(matrices(ours)[0, 0, 0], stick([-2, 1, 3]), atol=1e-9)
    peer("teem-tend", "unmf", "-i", path, "-o", tmp_path / "teem.nrrd")
    theirs = nrrd.read(str(tmp_path / "teem.nrrd"))[0]
    np.testing.assert_allclose(ours[:, 0, 0, 0], theirs[1:, 0, 0, 0], atol=1e-9)


def test_a_skewed_measurement_frame_changes_no_eigenvalue(tmp_path):
    path = write_tensor(tmp_path / "a.nrrd", {"measurement frame": "(1,0,0) (0.3,1,0) (0,0,2)"})
    with pytest.warns(dtxr.DtxrWarning, match="nearest such frame"):
        values = np.linalg.eigvalsh(matrices(dtxr.open_tensor(path).tensor)[0, 0, 0])
    np.testing.assert_allclose(values, [0.3e-3, 0.3e-3, 1.7e-3], rtol=1e-5)


VECTORS = np.vstack([np.zeros(3), dtxr.directions(12)])


def write_scan(path, changes, spoilt=(), matrix=None):
    """*changes* name their keys without DWMRI_. A *matrix* is added to each B-matrix."""
    signal = 1000 * np.exp(-1000 * np.einsum("vi,ij,vj->v", VECTORS, stick([1, 2, 3]), VECTORS))
    signal[list(spoilt)] *= 0.2
    keys = {"b-value": "1000"}
    for n, g in enumerate(VECTORS):
        name, row = (
            ("gradient", g) if matrix is None else ("B-matrix", (np.outer(g, g) + matrix * g.any())[UPPER])
        )
        keys[f"{name}_{n:04}"] = " ".join(map(str, row))
    pairs = {f"DWMRI_{key}:=": value for key, value in (keys | changes).items()}
    return write_series(path, signal, {"modality:=": "DWMRI", **pairs})


@pytest.mark.parametrize(
    ("changes", "skipped"),
    [
        ({"skip_0005": "true", "skip_0002": "false", "skip_0012": "TRUE"}, (5, 12)),
        ({"gradient_0005": "n/a"}, (5,)),
        ({"NEX_0005": "2", "gradient_0006": None, "skip_0006": "true"}, (6,)),
    ],
)
def test_the_skipped_volumes_are_those_that_teem_leaves_out(changes, skipped, tmp_path):
    header = read_header(write_scan(tmp_path / "a.nrrd", changes, skipped))
    assert header.skipped == skipped
    bvals, vectors = (np.delete(column, skipped, axis=0) for column in header.gradients)
    np.testing.assert_allclose(bvals, [0] + [1000] * (12 - len(skipped)))
    np.testing.assert_allclose(vectors, np.delete(VECTORS, skipped, axis=0), atol=1e-12)
    options = ["-B", "kvp", "-knownB0", "true", "-t", 1, "-o", tmp_path / "teem.nrrd"]
    peer("teem-tend", "estim", "-i", header.path, *options)
    theirs = nrrd.read(str(tmp_path / "teem.nrrd"))[0][1:, 0, 0, 0]
    np.testing.assert_allclose(theirs, stick([1, 2, 3])[UPPER], atol=1e-8)


@pytest.mark.parametrize("n", [0, 5, 12])
def test_a_skipped_volume_without_a_gradient_gets_a_row(n, tmp_path):
    header = read_header(write_scan(tmp_path / "a.nrrd", {f"skip_{n:04}": "true", f"gradient_{n:04}": None}))
    assert header.skipped == (n,) and [len(column) for column in header.gradients] == [13, 13]


def test_a_skip_that_teem_passes_over_gives_a_warning(tmp_path):
    with pytest.warns(dtxr.DtxrWarning, match="must be 'true'"):
        assert read_header(write_scan(tmp_path / "a.nrrd", {"skip_0005": "yes"})).skipped == ()


@pytest.mark.parametrize(("kept", "skipped", "bval"), [(1, 2, 1000), (0.5, 1, 250)])
def test_the_nominal_b_value_when_the_longest_gradient_is_skipped(kept, skipped, bval, tmp_path):
    changes = {f"gradient_{n:04}": f"{skipped if n == 5 else kept} 0 0" for n in range(1, 13)}
    with pytest.warns(dtxr.DtxrWarning, match="closer to 1"):
        header = read_header(write_scan(tmp_path / "a.nrrd", {**changes, "skip_0005": "true"}))
    assert header.gradients[0][1] == bval


def test_gradients_win_over_b_matrices_as_in_teem(tmp_path):
    header = read_header(write_scan(tmp_path / "a.nrrd", {"B-matrix_0003": "1 0 0 0 0 0"}))
    np.testing.assert_allclose(header.gradients[1], VECTORS, atol=1e-12)


def test_b_matrices_of_more_than_one_direction_are_not_reduced_in_silence(tmp_path):
    with pytest.warns(dtxr.DtxrWarning, match="reduced to its trace"):
        bvals = dtxr.open_dwi(write_scan(tmp_path / "a.nrrd", {}, matrix=0.01 * np.eye(3))).bval
    assert bvals[1] == pytest.approx(1000 * 1.03 / np.linalg.norm([1.01, 0.01, 0.01]))
    with pytest.raises(dtxr.GradientError, match="spherical"):
        dtxr.open_dwi(write_scan(tmp_path / "a.nrrd", {}, matrix=np.eye(3)))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"gradient_0005": "nan 1 0"}, "volume 5 is 'nan 1 0'"),
        ({"gradient_0005": "1 0"}, "3 finite numbers"),
        ({"gradient_0005": None}, "volume 5 is missing"),
        ({"NEX_0005": "2"}, "NEX_0005 is 2"),
        ({"b-value": None}, "no DWMRI_b-value"),
    ],
)
def test_a_faulty_table_is_refused(changes, message, tmp_path):
    with pytest.raises(dtxr.GradientError, match=message):
        dtxr.open_dwi(write_scan(tmp_path / "a.nrrd", changes))


@pytest.mark.parametrize("confidence", [[], [1], [0.2]])
def test_a_full_matrix_gives_its_symmetric_part(confidence, tmp_path):
    full = stick([1, 2, 3]) + 1e-4 * np.array([[0, 1, 0], [-1, 0, 0], [0, 0, 0]])
    kind = "3D-masked-matrix" if confidence else "3d-tensor"
    ds = dtxr.open_tensor(write_series(tmp_path / "a.nrrd", np.r_[confidence, full.ravel()], {}, kind))
    right = stick([1, 2, 3]) * (np.nan if confidence == [0.2] else 1)
    np.testing.assert_allclose(matrices(ds.tensor)[0, 0, 0], right, atol=1e-9)


def test_a_plain_list_is_not_taken_for_tensors_in_silence(tmp_path):
    path = write_series(tmp_path / "a.nrrd", np.ones(7), {})
    with pytest.warns(dtxr.DtxrWarning, match="state convention='nrrd'"):
        dtxr.open_tensor(path)
    dtxr.open_tensor(path, convention="nrrd")
