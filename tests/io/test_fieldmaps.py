"""Field maps and reversed series, as scanners and BIDS store them."""

import json
import shutil

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

import dtxr
from dtxr.functions import with_files
from dtxr.io.reversed_series import open_reverse
from dtxr.kernels.cleaning.unwrap import unwrapped
from tests.support import data, no_compute, oblique, save_scan, world_points

pytestmark = pytest.mark.filterwarnings("error::dtxr.DtxrWarning")

AFFINE = oblique(flip=True)
I, J, K = np.meshgrid(*(np.linspace(-1, 1, n) for n in (36, 40, 24)), indexing="ij")  # noqa: E741
HEAD = I**2 + J**2 + K**2 < 0.8
#: In Hz. It wraps at ±203, and does so twice towards the front.
FIELD = 30 + 260 * I + 900 * np.exp(-((J - 0.8) ** 2 + K**2 + I**2) / 0.3) - 150 * K
TIMES = {"EchoTime1": 0.00492, "EchoTime2": 0.00738}


def save(file, values, **sidecar):
    nib.save(nib.Nifti1Image(values.astype(np.float32), AFFINE), file.with_suffix(".nii.gz"))
    if sidecar:
        file.with_suffix(".json").write_text(json.dumps(sidecar))
    return file.with_suffix(".nii.gz")


def echo(seconds, offset=0.0, seed=0):
    noise = np.random.default_rng(seed).normal(0, 0.02, (2, *HEAD.shape))
    return HEAD * np.exp(1j * (2 * np.pi * FIELD * seconds + offset)) + noise[0] + 1j * noise[1]


def assert_field(ds, folder, *, least=0.97, air=0.0, within=8):
    truth, head = (dtxr.open_image(save(folder / "truth", a)).values for a in (FIELD, HEAD))
    found, head = ds.field.values, head > 0
    assert np.isfinite(found[head]).mean() > least and np.isfinite(found[~head]).mean() <= air
    assert np.nanmax(np.abs(found - truth)[head]) < within


@pytest.mark.parametrize(("units", "factor"), [("Hz", 1), ("rad/s", 2 * np.pi), ("T", 1 / 42.576e6)])
def test_a_field_comes_in_hertz(tmp_path, units, factor):
    file = save(tmp_path / "sub-1_fieldmap", FIELD * factor, Units=units, **TIMES)
    save(tmp_path / "sub-1_magnitude", abs(echo(0)))
    with no_compute():
        ds = dtxr.open_fieldmap(file)
    assert_field(ds, tmp_path, within=0.1)
    assert ds.encoding["source"] == str(file) and ds.field.units == "Hz"
    assert ds.magnitude.variable.equals(dtxr.open_image(tmp_path / "sub-1_magnitude.nii.gz").variable)
    np.testing.assert_allclose(ds.dti.affine, dtxr.open_image(file).dti.affine)


def test_a_masked_field_has_no_background_and_stated_units_win(tmp_path):
    ds = dtxr.open_fieldmap(save(tmp_path / "map", FIELD * HEAD, Units="rad/s"), units="Hz")
    assert_field(ds, tmp_path, least=0.999, air=0.01, within=0.1)
    assert "magnitude" not in ds


@pytest.mark.parametrize(
    ("stored", "units"),
    [
        (lambda p: p, None),
        (lambda p: p % (2 * np.pi), "rad"),
        (lambda p: np.floor(p / np.pi * 2048) * 2, None),
        (lambda p: np.floor(p / np.pi * 2048) + 2048, "arbitrary"),
        (lambda p: np.rint(p * 1000), None),
        (lambda p: p / np.pi * 500 + 100, (-400, 600)),
        (lambda p: p / (2 * np.pi * 0.00246), "Hz"),
    ],
)
def test_a_phase_difference_is_unwrapped(tmp_path, stored, units):
    file = save(tmp_path / "sub-1_phasediff", stored(np.angle(echo(0.00246))), **TIMES)
    save(tmp_path / "sub-1_magnitude1", abs(echo(0)))
    with no_compute():
        ds = dtxr.open_fieldmap(file, units=units)
    assert_field(ds, tmp_path)


def test_without_a_magnitude_the_air_is_told_by_its_roughness(tmp_path):
    file = save(tmp_path / "phase", np.angle(echo(0.00246)))
    assert_field(dtxr.open_fieldmap(file, echo_times=(0.01, 0.01246)), tmp_path, least=0.85, air=0.05)


@pytest.mark.parametrize("named", ["phase1", "phase2"])
def test_two_echoes_lose_the_phase_of_the_coil(tmp_path, named):
    for n, seconds in enumerate(TIMES.values(), 1):
        signal = echo(seconds, 5 * J + 2, n)
        save(tmp_path / f"sub-1_phase{n}", np.angle(signal) / np.pi * 4096, EchoTime=seconds)
        save(tmp_path / f"sub-1_magnitude{n}", abs(signal))
    assert_field(dtxr.open_fieldmap(tmp_path / f"sub-1_{named}.nii.gz"), tmp_path, within=10)


def test_a_wall_of_noise_is_gone_around_and_each_piece_has_its_own_offset():
    z, y, x = np.indices((8, 30, 41))
    truth = 0.9 * (y - 15) + 0.3 * np.where(x < 30, x - 15, x - 36) + 0.1 * z
    wall = (abs(y - 15) < 3) & (x < 25)
    phase = np.where(wall, np.random.default_rng(0).uniform(-4, 4, truth.shape), truth)
    found = unwrapped(np.angle(np.exp(1j * phase)), x != 30)
    clear = ~ndimage.binary_dilation(wall) & (x != 30) & (z > 0) & (z < 7)
    np.testing.assert_allclose(found[clear], truth[clear], atol=1e-4)


def test_a_real_map_is_smooth_and_covers_the_brain():
    ds = dtxr.open_fieldmap(data("reverse-pe-siemens/gre_phasediff.nii.gz")).compute()
    field, bright = ds.field.values, (ds.magnitude > 0.4 * ds.magnitude.quantile(0.98)).values
    brain = ndimage.binary_erosion(bright, iterations=2)
    assert np.isfinite(field[brain]).mean() > 0.995 and abs(np.nanmedian(field)) < 50
    assert max(np.nanmax(abs(np.diff(np.where(brain, field, np.nan), axis=a))) for a in range(3)) < 203
    raw = dtxr.open_image(ds.encoding["source"]).values
    turns = field * 0.00246 - raw / 8192
    assert np.nanmax(abs(turns - np.rint(turns))) < 1e-4


def test_a_real_map_has_the_sign_that_brings_a_reversed_pair_together():
    pair = [
        open_reverse(data(f"reverse-pe-siemens/dir-{way}_dwi.nii.gz")).isel(volume=0) for way in ("AP", "PA")
    ]
    points, images = world_points(pair[0]), [ds.dwi.compute() for ds in pair]

    def sampled(image, at):
        index = nib.affines.apply_affine(np.linalg.inv(image.dti.affine), at)
        return ndimage.map_coordinates(image.values, np.moveaxis(index, -1, 0)[::-1], order=1, cval=np.nan)

    field = sampled(dtxr.open_fieldmap(data("reverse-pe-siemens/gre_phasediff.nii.gz")).field, points)

    def agreement(sign):
        steps = [
            sign * field[..., None] * (i.readout_time * ds.phase_encoding).values
            for i, ds in zip(images, pair, strict=True)
        ]
        both = np.array([sampled(i, points + step).ravel() for i, step in zip(images, steps, strict=True)])
        return np.corrcoef(both[:, np.isfinite(both).all(axis=0)])[0, 1]

    assert agreement(1) > agreement(0) > agreement(-1)


@pytest.mark.parametrize(
    ("name", "sidecar", "options", "message"),
    [
        ("map", {}, {}, "units='Hz'"),
        ("sub-1_fieldmap", TIMES, {}, "units='Hz'"),
        ("map", {"Units": "ppm"}, {}, "sidecar of .*'ppm'"),
        ("map", {}, {"units": "kHz"}, "Unknown units 'kHz'"),
        ("sub-1_phasediff", {"EchoTime1": 0.004}, {}, "EchoTime1 and EchoTime2.*echo_times="),
        ("sub-1_phasediff", {"EchoTime1": 4.92, "EchoTime2": 7.38}, {}, "in seconds.*4.92"),
        ("sub-1_phasediff", TIMES, {}, "no usual range of phase"),
        ("sub-1_phasediff", TIMES, {"units": "rad"}, "not radians"),
        ("sub-1_phasediff", TIMES, {"units": (-10, 10)}, "go beyond"),
        ("map", {}, {"echo_times": (0.007, 0.004)}, "second must be the later"),
        ("map", {}, {"echo_times": 0.00246}, "two times"),
        ("sub-1_phase1", {}, {}, "phase2 image is not beside"),
        ("map", {}, {"units": "Hz", "magnitude": "absent.nii"}, "absent.nii does not exist"),
    ],
)
def test_what_is_missing_is_asked_for_by_name(tmp_path, name, sidecar, options, message):
    with pytest.raises(dtxr.DtxrError, match=message):
        dtxr.open_fieldmap(save(tmp_path / name, FIELD, **sidecar), **options)


def test_wrong_images_are_refused(tmp_path):
    with pytest.raises(dtxr.FileError, match=r"13 volumes.*reverse="):
        dtxr.open_fieldmap(save_scan(tmp_path)[0], units="Hz")
    with pytest.raises(dtxr.GridError):
        dtxr.open_fieldmap(save(tmp_path / "a", FIELD), units="Hz", magnitude=save(tmp_path / "b", FIELD[4:]))
    with pytest.raises(dtxr.DatasetError, match="magnitude is dark"):
        dtxr.open_fieldmap(tmp_path / "a.nii.gz", units="Hz", magnitude=save(tmp_path / "b", 0 * I)).compute()


def test_integers_that_a_sidecar_calls_radians_warn(tmp_path):
    file = save(tmp_path / "phasediff", np.angle(echo(0.00246)) / np.pi * 4096, Units="rad", **TIMES)
    with pytest.warns(dtxr.DtxrWarning, match="says radians"):
        assert_field(dtxr.open_fieldmap(file), tmp_path, least=0.85, air=0.05)


@pytest.mark.parametrize("volumes", [1, 3, 8])
@pytest.mark.parametrize("table", ["none", "bval", "both", "fives", "another's"])
def test_a_reversed_series_may_be_all_b0(tmp_path, volumes, table):
    values = np.ones((4, 5, 6, volumes)).squeeze()
    file = save(tmp_path / "sub-1_dir-PA_epi", values, PhaseEncodingDirection="j-", TotalReadoutTime=0.05)
    if table in ("bval", "both", "fives"):
        np.savetxt(tmp_path / "sub-1_dir-PA_epi.bval", np.full((1, volumes), 5 * (table == "fives")))
    if table in ("both", "fives"):
        np.savetxt(tmp_path / "sub-1_dir-PA_epi.bvec", np.full((3, volumes), (table == "fives") / 3**0.5))
    if table == "another's":
        for kind in ("bval", "bvec"):
            shutil.copy(save_scan(tmp_path / "main")[0].with_name(f"dwi.{kind}"), tmp_path / f"{kind}s")
    with no_compute():
        ds = open_reverse(file)
    assert ds.sizes["volume"] == volumes and (ds.bval <= ds.bval.b0_threshold).all()
    np.testing.assert_allclose(ds.phase_encoding, np.tile(-AFFINE[:3, 1], (volumes, 1)), atol=1e-5)
    assert (ds.readout_time == 0.05).all() and ds.encoding["source"] == str(file)


def test_a_whole_reversed_scan_keeps_its_table_and_a_lost_one_warns(tmp_path):
    file, _ = save_scan(tmp_path)
    assert open_reverse(file).equals(dtxr.open_dwi(file))
    (tmp_path / "dwi.bval").unlink()
    with pytest.warns(dtxr.DtxrWarning, match="all its 13 volumes are taken to be b0"):
        open_reverse(file)


def test_real_reversed_series_open_without_a_warning(tmp_path):
    ds = open_reverse(data("reverse-pe-philips/reverse.nii.gz"))
    assert int((ds.bval <= ds.bval.b0_threshold).sum()) == 6
    (tmp_path / "Doe_Jane").mkdir()
    shutil.copy(min(data("dicom-small/siemens-enhanced").iterdir()), tmp_path / "Doe_Jane")
    ds = open_reverse(tmp_path / "Doe_Jane")
    assert ds.bval.values.tolist() == [0] and "phase_encoding" in ds.coords and "Doe" not in str(ds.attrs)


def test_paths_are_opened_and_datasets_pass(tmp_path):
    openers = {"reverse": open_reverse, "fieldmap": dtxr.open_fieldmap}
    call = with_files(lambda ds, *, reverse=None, fieldmap=None: (reverse, fieldmap), **openers)
    file = save(tmp_path / "map", FIELD, Units="Hz")
    reverse, fieldmap = call(None, reverse=str(file), fieldmap=file)
    assert "dwi" in reverse and "field" in fieldmap
    assert call(None, reverse=reverse)[0] is reverse and call(None, fieldmap=None) == (None, None)
