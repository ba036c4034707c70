""".trk files, built byte by byte from TrackVis's table of the header."""

import struct
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from nibabel.affines import apply_affine

import dtxr
from tests.support import field, oblique, tractogram

SHAPE, SIZES = (6, 8, 20), (1.0, 2.0, 3.0)
AFFINE = np.array([[1, 0, 0, -5], [0, 2, 0, 7], [0, 0, 3, 11], [0, 0, 0, 1.0]])
VOXELS = np.array([[0, 0, 0], [1, 2, 3], [5, 7, 19.0]])
WORLD = apply_affine(AFFINE, VOXELS)


def write(
    folder, voxels=(VOXELS,), *, shape=SHAPE, sizes=SIZES, affine=AFFINE, order="RAS", count=None,
    version=2, endian="<", scalars=(0, []), properties=(0, []), tail=b"",
):  # fmt: skip
    """Column n of the scalars holds n; that of the properties holds n + 10 × the line's number."""
    raw = bytearray(1000)
    struct.pack_into(f"{endian}6s3h3f", raw, 0, b"TRACK", *shape, *sizes)
    for at, (n, names) in ((36, scalars), (238, properties)):
        struct.pack_into(f"{endian}h200s", raw, at, n, b"".join(name.ljust(20, b"\0") for name in names))
    struct.pack_into(f"{endian}16f", raw, 440, *np.ravel(affine))
    struct.pack_into("4s", raw, 948, order.encode())
    struct.pack_into(f"{endian}3i", raw, 988, len(voxels) if count is None else count, version, 1000)
    for n, line in enumerate(voxels):
        rows = np.hstack([(line + 0.5) * sizes, np.tile(np.arange(scalars[0]), (len(line), 1))])
        values = [*rows.ravel(), *(np.arange(properties[0]) + 10 * n)]
        raw += struct.pack(f"{endian}i{len(values)}f", len(line), *values)
    (folder / "a.trk").write_bytes(raw + tail)
    return folder / "a.trk"


def points(path, **options):
    return dtxr.open_tracts(path, **options).to_dataset().points.values


@pytest.mark.parametrize("endian", "<>")
@pytest.mark.parametrize("count", [None, 0])
def test_byte_orders_counts_and_empty_lines(endian, count, tmp_path):
    lines = [VOXELS[:0], VOXELS[:1], VOXELS[:0], VOXELS[1:], VOXELS[:0]]
    path = write(
        tmp_path, lines, endian=endian, count=count, scalars=(2, [b"a", b"b"]), properties=(1, [b"w"])
    )
    dtxr.open_tracts(path).save(tmp_path / "b.trk")
    for ds in (dtxr.open_tracts(file).to_dataset() for file in (path, tmp_path / "b.trk")):
        np.testing.assert_allclose(ds.points, WORLD, atol=1e-5)
        assert ds.n_points.values.tolist() == [0, 1, 0, 2, 0] and ds.w.values.tolist() == [0, 10, 20, 30, 40]
        assert ds.b.values.tolist() == [1, 1, 1]


@pytest.mark.parametrize("name", ["complex", "complex_big_endian", "standard", "standard.LPS", "simple"])
def test_nibabels_own_files(name):
    path = Path(nib.__file__).parent / "tests" / "data" / f"{name}.trk"
    theirs, ours = nib.streamlines.load(path).tractogram, dtxr.open_tracts(path).to_dataset()
    np.testing.assert_allclose(ours.points, theirs.streamlines.get_data(), atol=1e-5)
    for key, values in theirs.data_per_point.items():
        np.testing.assert_array_equal(ours[key], values.get_data().squeeze())
    for key, values in theirs.data_per_streamline.items():
        np.testing.assert_array_equal(ours[key], values.squeeze())


@pytest.mark.parametrize(
    ("n", "names", "expected"),
    [
        (4, [b"rgb\x003", b"fa"], {"rgb": [0, 1, 2], "fa": 3}),
        (1, [b"fa\0left\0over", b"stale"], {"fa": 0}),
        (3, [b"fa"], {"fa": 0, "scalars": [1, 2]}),
        (2, [b"", b"md"], {"scalars": 0, "md": 1}),
        (1, [b"", b"md"], {"md": 0}),
        (1, [b"twenty_letters_long_"], {"twenty_letters_long_": 0}),
    ],
)
def test_names_find_their_columns(n, names, expected, tmp_path):
    ds = dtxr.open_tracts(write(tmp_path, scalars=(n, names))).to_dataset().drop_vars(["points", "n_points"])
    assert {name: ds[name][0].values.tolist() for name in ds.data_vars} == expected


def test_a_repeated_name_keeps_both_columns(tmp_path):
    with pytest.warns(dtxr.DtxrWarning, match="'fa_2'"):
        ds = dtxr.open_tracts(write(tmp_path, scalars=(2, [b"fa", b"fa"]))).to_dataset()
    assert (ds.fa[0], ds.fa_2[0]) == (0, 1)


def flipped(voxels):
    """Counted from the right and the front."""
    return voxels * [-1, -1, 1] + [5, 7, 0]


def test_voxel_order_flips_against_the_matrix(tmp_path):
    np.testing.assert_allclose(points(write(tmp_path, [flipped(VOXELS)], order="lps")), WORLD)
    with pytest.warns(dtxr.DtxrWarning, match="LPS"):
        np.testing.assert_allclose(points(write(tmp_path, [flipped(VOXELS)], order="")), WORLD)


def test_voxel_order_permutes_against_the_matrix(tmp_path):
    path = write(tmp_path, [flipped(VOXELS)[:, [1, 2, 0]]], shape=(8, 20, 6), sizes=(2, 3, 1), order="PSL")
    with pytest.warns(dtxr.DtxrWarning, match="as its voxel_order says"):
        tracts = dtxr.open_tracts(path)
    np.testing.assert_allclose(tracts.streamlines[0], WORLD)
    assert tracts.density().shape == SHAPE[::-1]

    header = {"voxel_to_rasmm": AFFINE, "dimensions": SHAPE, "voxel_sizes": SIZES, "voxel_order": "PSL"}
    nib.streamlines.save(nib.streamlines.Tractogram([WORLD], affine_to_rasmm=np.eye(4)), path, header=header)
    with pytest.warns(dtxr.DtxrWarning, match="as nibabel"):
        np.testing.assert_allclose(points(path), WORLD, atol=1e-5)


@pytest.mark.parametrize("missing", [{"affine": np.zeros((4, 4))}, {"affine": 7 * np.eye(4), "version": 1}])
def test_without_a_matrix_like_places_the_points(missing, tmp_path):
    path = write(
        tmp_path, [flipped(VOXELS)[:, [1, 2, 0]]], shape=(8, 20, 6), sizes=(2, 3, 1), order="PSL", **missing
    )
    with pytest.warns(dtxr.DtxrWarning, match="no vox_to_ras.*like="):
        np.testing.assert_allclose(points(path), VOXELS * SIZES)
    affine = oblique()
    affine[:3, :3] *= SIZES / np.linalg.norm(affine[:3, :3], axis=0)
    like = field(np.eye(3), SHAPE[::-1], affine)
    for same in (like, like.isel(x=slice(None, None, -1))):
        np.testing.assert_allclose(points(path, like=same), apply_affine(affine, VOXELS), atol=1e-5)
    for other in (like.isel(x=slice(1, None)), field(np.eye(3), SHAPE[::-1])):
        with pytest.raises(dtxr.GridError, match="8×20×6 voxels of 2×3×1 mm"):
            dtxr.open_tracts(path, like=other)


def test_a_header_without_dimensions_gives_no_grid(tmp_path):
    path = write(tmp_path, shape=(0, 0, 0))
    np.testing.assert_allclose(points(path), WORLD)
    with pytest.raises(dtxr.GridError, match="like="):
        dtxr.open_tracts(path).density()


@pytest.mark.parametrize(
    ("options", "message", "n"),
    [
        ({"voxels": [VOXELS] * 2, "count": 1}, "holds 2 streamlines.*counts 1", 2),
        ({"tail": bytes(8)}, "8 bytes", 1),
        ({"tail": b"junk!"}, "5 bytes", 1),
        ({"version": 3}, "version 3", 1),
        ({"sizes": (1, 1, 1)}, "1×1×1 mm.*1×2×3 mm", 1),
    ],
)
def test_a_doubtful_file_is_read_with_a_warning(options, message, n, tmp_path):
    with pytest.warns(dtxr.DtxrWarning, match=message):
        tracts = dtxr.open_tracts(write(tmp_path, **options))
    assert len(tracts) == n
    np.testing.assert_allclose(tracts.streamlines[-1], WORLD)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"count": 2}, "holds 1 of 2"),
        ({"count": 0, "tail": struct.pack("<if", 2, 0)}, "truncated"),
        ({"count": 0, "tail": struct.pack("<i", -1)}, "damaged"),
        ({"version": 9}, "version 9"),
        ({"sizes": (1, 0, 1)}, "voxel size"),
        ({"order": "RLS"}, "'RLS'"),
        ({"shape": (0, 0, 0), "order": "LPS"}, "dimensions"),
        ({"affine": np.diag([1, 0, 1, 1])}, "singular"),
    ],
)
def test_a_broken_file_is_refused_with_the_cause(options, message, tmp_path):
    with pytest.raises(dtxr.DtxrError, match=message):
        dtxr.open_tracts(write(tmp_path, **options))


def test_a_grid_too_long_for_the_header_is_refused(tmp_path):
    tracts = tractogram([WORLD], field(np.eye(3), (1, 1, 40_000)))
    with pytest.raises(dtxr.FileError, match=r"32,767.*\.trx"):
        tracts.save(tmp_path / "a.trk")
    tracts.save(tmp_path / "a.trx")
