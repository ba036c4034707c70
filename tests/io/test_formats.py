"""One conformance suite for every image format. The files are written by other programs."""

import gzip
import pickle
import shutil

import nibabel as nib
import nrrd
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import dtxr
from dtxr.io import voxels
from dtxr.io.formats import read_header
from tests.support import (
    angle,
    assert_truth,
    data,
    fslgrad,
    matrices,
    no_compute,
    oblique,
    peer,
    principal,
    relative_error,
    save_scan,
)


def nifti(ending, kind=nib.Nifti1Image, dtype="<f4", edit=None, scale=1.0):
    def write(source, stem):
        image = nib.load(source)
        header = kind.header_class(endianness=dtype[0])
        header.set_data_dtype(dtype)
        out = kind(image.get_fdata() * 1.0, np.diag([scale] * 3 + [1]) @ image.affine, header)
        if edit:
            edit(out)
        nib.save(out, stem.with_name("temporary" + ending.lower()))
        for table in (".bval", ".bvec"):
            shutil.copy(
                source.with_name("dwi" + table), f"{stem}{table.upper() if ending.isupper() else table}"
            )
        return stem.with_name("temporary" + ending.lower()).rename(f"{stem}{ending}")

    return write


def qform_only(image):
    image.set_qform(image.affine, 1)
    image.header.set_sform(np.eye(4), 0)
    image._affine = image.header.get_qform()


def in_members(source, stem):
    path = nifti(".nii")(source, stem)
    raw = path.read_bytes()
    path.with_suffix(".nii.gz").write_bytes(
        b"".join(gzip.compress(raw[i : i + 999]) for i in range(0, len(raw), 999)) + bytes(8)
    )
    return path.with_suffix(".nii.gz")


def in_a_pair(source, stem):
    path = nifti(".nii")(source, stem)
    nib.save(nib.Nifti1Pair.from_image(nib.load(path)), path.with_suffix(".hdr"))
    return path.with_suffix(".hdr")


def freesurfer(ending):
    def write(source, stem):
        path = nifti(".nii")(source, stem)
        nib.save(nib.MGHImage.from_image(nib.load(path)), path.with_suffix(ending))
        return path.with_suffix(ending)

    return write


def mif(ending, strides, datatype="float32"):
    def write(source, stem):
        peer(
            "mrconvert",
            source,
            f"{stem}{ending}",
            *fslgrad(source),
            "-strides",
            strides,
            "-datatype",
            datatype,
        )
        return stem.with_name(stem.name + ending)

    return write


def teem(ending, encoding, axis, space="left-posterior-superior", b_matrix=False, dtype="<f4"):
    def write(source, stem):
        image, flip = nib.load(source), np.diag([-1, -1, 1] if "left" in space else [1, 1, 1])
        frame = oblique((1, 1, 1))[:3, :3]
        vectors = np.vstack([np.zeros(3), dtxr.directions(12)]) @ flip @ frame
        header = {
            "space": space,
            "space directions": np.insert((flip @ image.affine[:3, :3]).T, axis, np.nan, axis=0),
            "space origin": flip @ image.affine[:3, 3],
            "measurement frame": frame.T,
            "encoding": encoding,
            "DWMRI_b-value": 1000,
        }
        for n, g in enumerate(vectors):
            numbers = 7 * np.outer(g, g)[np.triu_indices(3)] if b_matrix else 0.5 * g
            header[f"DWMRI_{'B-matrix' if b_matrix else 'gradient'}_{n:04}"] = " ".join(map(str, numbers))
        nrrd.write(
            str(stem.with_name("plain" + ending)),
            np.moveaxis(image.get_fdata().astype(dtype), 3, axis),
            header,
        )
        return stem.with_name("plain" + ending)

    return write


FORMATS = {
    "nii": nifti(".nii"),
    "nii.gz": nifti(".nii.gz"),
    "upper case": nifti(".NII.GZ"),
    "nifti-2": nifti(".nii.gz", nib.Nifti2Image, "<f8"),
    "big-endian scaled integers": nifti(".nii", dtype=">i4"),
    "qform only": nifti(".nii", edit=qform_only),
    "metres": nifti(".nii", edit=lambda image: image.header.set_xyzt_units("meter"), scale=1e-3),
    "microns": nifti(".nii", edit=lambda image: image.header.set_xyzt_units("micron"), scale=1e3),
    "hdr and img": in_a_pair,
    "gzip members": in_members,
    "mif": mif(".mif", "1,2,3,4"),
    "mif volumes first": mif(".mif", "-3,4,-2,1", "float64be"),
    "mif.gz volumes reversed": mif(".mif.gz", "2,-4,1,-3"),
    "mih": mif(".mih", "-1,2,3,4"),
    "mgh": freesurfer(".mgh"),
    "mgz": freesurfer(".mgz"),
    "nrrd": teem(".nrrd", "raw", 3),
    "nrrd gzip list first": teem(".nrrd", "gzip", 0, "right-anterior-superior", dtype=">f8"),
    "nhdr b-matrices": teem(".nhdr", "gzip", 2, b_matrix=True),
    "nrrd bzip2": teem(".nrrd", "bzip2", 1),
    "nrrd text": teem(".nrrd", "ascii", 3),
}


@pytest.fixture(params=FORMATS)
def written(request, tmp_path):
    affine = oblique(flip=list(FORMATS).index(request.param) % 2)
    source, tensors = save_scan(tmp_path / "source", affine=affine)
    (tmp_path / "Zoë's scans [1]").mkdir()
    return FORMATS[request.param](source, tmp_path / "Zoë's scans [1]" / "résumé 1.5"), tensors, affine


def test_gives_the_true_tensors_lazily_in_any_chunks(written):
    path, tensors, affine = written
    with no_compute():
        ds = dtxr.open_dwi(path)
    assert ds.dwi.dims == ("volume", "z", "y", "x") and ds.dwi.dtype == np.float32
    assert_truth(ds, tensors, affine)
    xr.testing.assert_equal(
        pickle.loads(pickle.dumps(dtxr.open_dwi(str(path), chunks={"x": 1, "y": 3, "volume": 5}))), ds
    )
    xr.testing.assert_equal(xr.open_dataset(path, engine="dtxr"), ds)
    np.testing.assert_allclose(dtxr.open_image(path, like=ds), ds.dwi, rtol=1e-6)


@pytest.mark.parametrize("keep", [0, 0.02, 0.5, 0.97])
def test_a_truncated_file_is_named(written, keep):
    file = read_header(written[0]).voxels.path
    file.write_bytes(file.read_bytes()[: int(keep * file.stat().st_size)])
    with pytest.raises(dtxr.DtxrError, match=file.name.partition(".")[0]):
        dtxr.open_dwi(written[0]).compute()


@pytest.mark.slow(bounds=True)
@pytest.mark.parametrize("name", ["nii", "mif", "nrrd", "mgh"])
@pytest.mark.filterwarnings("ignore")
def test_a_damaged_header_never_escapes_as_another_error(name, tmp_path):
    path = FORMATS[name](save_scan(tmp_path)[0], tmp_path / "scan")
    original, start = path.read_bytes(), read_header(path).voxels.offset

    @given(
        st.integers(0, start - 1),
        st.one_of(st.binary(min_size=1, max_size=4), st.sampled_from([b"-1", b"99999", b"\n", b"nan"])),
    )
    def check(place, damage):
        path.write_bytes(original[:place] + damage + original[place + len(damage) :])
        try:
            assert dtxr.open_dwi(path).compute().dwi.ndim == 4
        except dtxr.DtxrError as error:
            assert "scan" in str(error) or "plain" in str(error)

    check()


def edited(path, **fields):
    raw = bytearray(gzip.decompress(path.read_bytes()))
    header = nib.Nifti1Header(raw[:348])
    for key, value in fields.items():
        header[key] = value
    path.write_bytes(gzip.compress(header.binaryblock + raw[348:]))
    return path


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"dim": [4, 30000, 30000, 30000, 13, 1, 1, 1]}, "limits are"),
        ({"dim": [4, 900, 900, 900, 13, 1, 1, 1]}, "truncated or corrupt"),
        ({"dim": [3, 6, 5, 4, 1, 1, 1, 1]}, "single 3-D image"),
        ({"dim": [4, 6, 5, 4, 12, 1, 1, 1]}, "13 values but .* 12 volumes"),
        ({"srow_x": 0}, "singular"),
        ({"sform_code": 0}, "neither an sform nor a qform"),
        ({"datatype": 32}, "magnitude"),
    ],
)
def test_bad_headers_are_refused_on_opening(fields, message, tmp_path):
    with pytest.raises(dtxr.DtxrError, match=rf"dwi\..*{message}"):
        dtxr.open_dwi(edited(save_scan(tmp_path)[0], **fields))


def test_a_flipped_bit_fails_the_checksum(tmp_path):
    path, _ = save_scan(tmp_path, shape=(20, 20, 20))
    raw = bytearray(path.read_bytes())
    raw[-2000] ^= 1
    path.write_bytes(raw)
    with pytest.raises(dtxr.FileError, match=r"dwi\.nii\.gz"):
        dtxr.open_dwi(path).compute()


def test_the_sform_wins_with_a_warning(tmp_path):
    path, tensors = save_scan(tmp_path)
    with pytest.warns(dtxr.DtxrWarning, match="sform and the qform differ"):
        assert_truth(dtxr.open_dwi(edited(path, qform_code=1, qoffset_x=5)), tensors, oblique())


@pytest.mark.parametrize("same_machine", [True, False])
def test_a_spilled_array_survives_being_sent(same_machine, tmp_path, monkeypatch):
    path, _ = save_scan(tmp_path)
    spilled = voxels._Spilled(read_header(path).voxels)
    sent = pickle.dumps(spilled)
    if not same_machine:
        monkeypatch.setattr(voxels.socket, "gethostname", lambda: "another")
    np.testing.assert_array_equal(pickle.loads(sent).mapped().T, nib.load(path).get_fdata())


def test_nex_repeats_a_gradient(tmp_path):
    header = {
        "space": "RAS",
        "space directions": [[np.nan] * 3, *np.eye(3)],
        "DWMRI_b-value": 800,
        "DWMRI_NEX_0000": 2,
    }
    header |= {"DWMRI_gradient_0000": "0 0 0", "DWMRI_gradient_0002": "0 2 0", "DWMRI_gradient_0003": "1 0 0"}
    nrrd.write(str(tmp_path / "a.nrrd"), np.ones((4, 2, 2, 2)), header)
    assert dtxr.open_dwi(tmp_path / "a.nrrd").bval.values.tolist() == [0, 0, 800, 200]


def test_philips_gives_the_same_tensors_through_either_header():
    a, b = (
        dtxr.open_dwi(data(f"nrrd-philips/WIP_dti_ax_601{ending}")).dti.auto_mask().dti.fit().compute()
        for ending in (".nhdr", ".nii.gz")
    )
    np.testing.assert_allclose(a.dti.affine, b.dti.affine, atol=1e-4)
    assert np.nanpercentile(relative_error(matrices(a.tensor), matrices(b.tensor)), 99.9) < 1e-4


def test_slicers_own_files_open():
    many = dtxr.open_dwi(data("nrrd-multishell/multishell-DWI-451dir.nhdr"))
    assert (
        many.sizes["volume"] == 451
        and many.bval[1] == pytest.approx(250, rel=0.01)
        and many.bval.max() == 10000
    )
    assert (
        3e-4 < many.dti.select_shells(max_b=1000).dti.fit().dti.shape_measures().md.compute().median() < 3e-3
    )
    assert set(dtxr.open_dwi(data("nrrd-helix/3x3x3_13_b1000_b3000.nrrd")).bval.values.round(-1)) == {
        0,
        1000,
        3000,
    }


def test_the_helix_fit_matches_slicers_tensors_through_a_rotated_frame(tmp_path):
    scan = dtxr.open_dwi(data("nrrd-helix/helix-DWI.nhdr"))
    ours, theirs = scan.dti.fit(), dtxr.open_tensor(data("nrrd-helix/helix-DTI.nhdr"))
    # The two files blend the helix into its surroundings differently, so only the helix's core compares.
    fibre = theirs.dti.shape_measures().cl.values > 0.2
    assert fibre.sum() > 500 and np.median(angle(principal(ours), principal(theirs))[fibre]) < 0.01
    options = ["-B", "kvp", "-knownB0", "true", "-t", 0, "-mv", 1e-30, "-o", tmp_path / "teem.nrrd"]
    peer("teem-tend", "estim", "-i", data("nrrd-helix/helix-DWI.nhdr"), *options)
    teem = dtxr.open_tensor(tmp_path / "teem.nrrd")
    sound = (scan.dwi.min("volume") > 1e-6).values  # teem puts a floor under the signal
    assert (
        sound.sum() > 1000
        and relative_error(matrices(ours.tensor), matrices(teem.tensor))[sound].max() < 1e-3
    )


def test_an_unknown_ending_lists_the_formats_and_the_way_to_dicom(tmp_path):
    (tmp_path / "slice.dcm").touch()
    with pytest.raises(dtxr.FileError, match=r"\.mgz.*series' folder to dtxr\.open_dwi"):
        dtxr.open_image(tmp_path / "slice.dcm")
