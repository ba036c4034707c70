"""correct(): distortion, from a reversed pair or a field map."""

import functools
import json

import numpy as np
import pytest
import xarray as xr

import dtxr
from dtxr.model.errors import collecting
from dtxr.model.phase import NAMES
from tests.cleaning import simulation as sim
from tests.support import data, no_compute, world_points

slow = pytest.mark.slow
STEP, TIME = np.array([0, -4.0, 0]), 0.05


@functools.cache
def case():
    """A head with texture, a field in Hz that moves its front by 8 mm, and the two scans that result."""
    ds = sim.head(count=6, snr=80).dti.auto_mask()
    x, y, z = np.moveaxis(world_points(ds), -1, 0)
    ds["dwi"] = ds.dwi * (1 + 0.3 * np.sin(x / 5 + y / 6) * np.cos(z / 7 - y / 9)).astype(np.float32)
    hertz = 40 * np.exp(-(x**2 + (y - 45) ** 2 + z**2) / 30**2) - 5
    pair = [sim.encoded(sim.distorted(ds.drop_vars("mask"), hertz * TIME * s[1]), s) for s in (STEP, -STEP)]
    return ds, hertz, *pair


def assert_undone(out, field=True):
    ds, hertz, forward, _ = case()
    brain = ds.mask.values
    assert sim.error(out.isel(volume=slice(7)), ds, brain) < 0.45 * sim.error(forward, ds, brain)
    assert abs(out.distortion.values - hertz * TIME * 4)[brain].mean() < 0.3
    assert ("field" in out) == field
    if field:
        assert abs(out.field.values - hertz)[brain].mean() < 1.5


def test_a_reversed_pair_gives_the_field_although_the_head_moved():
    _, _, forward, backward = case()
    backward = sim.moved(backward.isel(volume=[0]), sim.matrices_of([[2, 0, -2, 1, 2, -2]], np.zeros(3)))
    assert_undone(forward.dti.correct(reverse=backward))


def test_a_pair_needs_only_the_axis_from_either_of_the_two():
    _, _, forward, backward = case()
    backward = backward.assign_coords(
        phase_signed=~backward.phase_signed, readout_time=backward.readout_time * np.nan
    )
    assert_undone(forward.drop_vars(NAMES).dti.correct(reverse=backward), field=False)


@slow
def test_a_reversed_series_may_be_a_file_with_another_readout_time(tmp_path):
    ds, hertz, forward, _ = case()
    backward = sim.encoded(sim.distorted(ds.drop_vars("mask"), hertz * 0.025 * 4), -STEP, 0.025)
    dtxr.save_dwi(backward.isel(volume=[0]), tmp_path / "epi.nii.gz")
    (tmp_path / "epi.bval").unlink(), (tmp_path / "epi.bvec").unlink()
    out = forward.dti.correct(reverse=tmp_path / "epi.nii.gz")
    assert_undone(out)
    assert "epi.nii.gz" in out.attrs["history"]


@slow
def test_joined_runs_of_opposite_encoding_are_their_own_pair():
    ds, _, forward, backward = case()
    out = xr.concat([forward, backward], "volume").dti.correct()
    assert_undone(out)
    brain = ds.mask.values
    alone = backward.dti.correct(reverse=forward)
    assert sim.error(out.isel(volume=slice(7, None)), alone, brain) < 0.1 * sim.error(backward, alone, brain)


def test_a_field_map_follows_the_head_and_the_mask_follows_the_signal():
    ds, hertz, forward, _ = case()
    both = ds.isel(volume=[0, 0])
    both = both.assign(dwi=both.dwi.copy(data=np.array([hertz + 100, ds.dwi[0] ** 0.5], np.float32)))
    field, magnitude = sim.moved(both, sim.matrices_of([[3, -4, 2, 0, 0, 4]] * 2, np.zeros(3))).dwi.variable
    fieldmap = xr.Dataset({"field": field - 100, "magnitude": magnitude}, ds.mask.coords)
    assert_undone(forward.dti.correct(fieldmap=fieldmap))
    even = xr.Dataset({"field": xr.full_like(fieldmap.field, 2 / TIME)})  # two voxels towards -y
    with pytest.warns(dtxr.DtxrWarning, match="half of the brain by over 8 mm"):
        out = forward.assign(mask=ds.mask).dti.correct(fieldmap=even, motion=False, eddy=False, slices=False)
    np.testing.assert_array_equal(out.mask[:, 2:], ds.mask[:, :-2])
    np.testing.assert_allclose(out.dwi[:, :, 2:], forward.dwi[:, :, :-2], atol=0.05)


@pytest.mark.parametrize(("echo", "warns"), [(0.086, True), (0.06, True), (0.074, False), ("n/a", False)])
def test_unlike_echo_times_in_the_sidecars_warn_at_once(echo, warns, tmp_path):
    for name, ds, seconds in zip(("ap", "pa"), case()[2:], (0.072, echo), strict=True):
        (tmp_path / f"{name}.json").write_text(json.dumps({"EchoTime": seconds}))
        dtxr.save_dwi(ds, tmp_path / f"{name}.nii")
    scan = dtxr.open_dwi(tmp_path / "ap.nii").dti.unring()
    with no_compute(), collecting() as said:
        scan.dti.correct(reverse=tmp_path / "pa.nii")
    assert len(said) == warns
    assert not warns or f"72 ms, and its reversed series of {1000 * echo:.0f} ms" in said[0]


def test_what_is_missing_is_asked_for_by_name_at_once():
    ds, hertz, forward, backward = case()
    fieldmap = xr.Dataset({"field": (("z", "y", "x"), hertz)}, ds.mask.coords)
    forward = forward.chunk()
    bare, untimed = (
        forward.drop_vars(NAMES),
        forward.assign_coords(readout_time=forward.readout_time * np.nan),
    )
    with no_compute():
        for scan, options, words in (
            (bare, {"reverse": backward.drop_vars(NAMES)}, "phase_encoding="),
            (bare, {"fieldmap": fieldmap}, "phase_encoding="),
            (untimed, {"fieldmap": fieldmap}, "readout_time="),
            (forward, {"reverse": forward}, "opposite phase encoding"),
            (forward, {"reverse": sim.encoded(backward, [4, 0, 0])}, "opposite phase encoding"),
            (forward, {"reverse": backward, "fieldmap": fieldmap}, "not both"),
            (forward, {"reverse": backward.isel(volume=slice(1, None))}, "needs a b0"),
            (forward.dti.correct(), {}, "corrected already"),
            (forward, {"reverse": 3}, "must be a file"),
            (forward.dti.correct(reverse=backward), {"reverse": backward}, "corrected already"),
        ):
            with pytest.raises(dtxr.DtxrError, match=words):
                scan.dti.correct(**options)


def test_a_saved_scan_is_not_unwarped_twice(tmp_path):
    ds, hertz, forward, _ = case()
    fieldmap, file = xr.Dataset({"field": (("z", "y", "x"), hertz)}, ds.mask.coords), tmp_path / "dwi.nii"
    dtxr.save_dwi(forward.isel(volume=[0, 1]).dti.correct(fieldmap=fieldmap), file)
    with pytest.raises(dtxr.DatasetError, match="corrected already"):
        dtxr.open_dwi(file).dti.correct(fieldmap=fieldmap)
    dtxr.save_dwi(forward, file)
    assert "field" in dtxr.open_dwi(file).dti.correct(fieldmap=fieldmap)


@slow
def test_weighted_volumes_in_a_reversed_series_without_a_table_are_passed_over():
    ap, pa = (dtxr.open_dwi(data(f"{name}.nii.gz")).isel(volume=slice(4)).compute() for name in SIEMENS)
    fields = (ap.isel(volume=[0]).dti.correct(reverse=r).field for r in (pa, pa.drop_vars(["bval", "bvec"])))
    xr.testing.assert_equal(*fields)
    with pytest.raises(dtxr.DatasetError, match="no signal"):
        ap.dti.correct(reverse=pa.assign(dwi=pa.dwi * 0))


@slow
@pytest.mark.parametrize("fault", ["another head", "sign", "sign without magnitude", "units", "masked"])
def test_a_wrong_field_is_doubted(fault):
    ap, pa = (dtxr.open_dwi(data(f"{name}.nii.gz")).isel(volume=[0, 1]).compute() for name in SIEMENS)
    gre = dtxr.open_fieldmap(data("reverse-pe-siemens/gre_phasediff.nii.gz"))
    other = dtxr.open_dwi(data("philips-3mm/dwi.nii.gz")).drop_vars(NAMES, errors="ignore")
    bare, masked = gre.drop_vars("magnitude"), ap.assign(dwi=ap.dwi.where(ap.dti.auto_mask().mask, 0))
    scan, options, words = {
        "another head": (ap, {"reverse": other}, "still differ"),
        "sign": (ap, {"fieldmap": gre.assign(field=-gre.field)}, "opposite sign"),
        "sign without magnitude": (ap, {"fieldmap": bare.assign(field=-gre.field)}, "opposite sign"),
        "units": (ap, {"fieldmap": gre.assign(field=gre.field * 2 * np.pi)}, "its units"),
        "masked": (masked, {"reverse": pa}, "cut to a mask"),
    }[fault]
    with collecting() as warnings:
        scan.dti.correct(**options)
    assert any(words in warning for warning in warnings), warnings
    ap.dti.correct(fieldmap=bare)  # any warning fails


def likeness(first, second, brain):
    means = (d.dwi.isel(volume=d.bval.values > 100).mean("volume").values[brain] for d in (first, second))
    return np.corrcoef(*means)[0, 1]


@functools.cache
def real_pair(first, second, **encodings):
    scans = [
        dtxr.open_dwi(data(f"{n}.nii.gz"), phase_encoding=encodings.get(k))
        for n, k in ((first, "a"), (second, "b"))
    ]
    a, b = (ds.compute() for ds in scans)
    cleaned = a.dti.correct(reverse=b), b.dti.correct(reverse=a)
    return (a, b), cleaned, cleaned[0].dti.auto_mask().mask.values


SIEMENS = "reverse-pe-siemens/dir-AP_dwi", "reverse-pe-siemens/dir-PA_dwi"


@slow
def test_the_siemens_pair_agrees_in_images_that_the_field_never_saw():
    raw, cleaned, brain = real_pair(*SIEMENS)
    assert likeness(*raw, brain) < 0.8
    assert likeness(*cleaned, brain) > 0.95


@slow
def test_the_canon_pair_improves():
    raw, cleaned, brain = real_pair("canon-wrong-table/bad_ax_AP", "canon-wrong-table/good_ax_PA", a="j")
    assert likeness(*raw, brain) < 0.75
    assert likeness(*cleaned, brain) > 0.93


@slow
def test_the_philips_pair_improves_in_spite_of_its_echo_times():
    with pytest.warns(dtxr.DtxrWarning, match="echo time of (72|86) ms"):
        raw, cleaned, brain = real_pair("reverse-pe-philips/dwi", "reverse-pe-philips/reverse")
    assert "field" not in cleaned[0]  # its sign is unknown
    before, after = (np.corrcoef(*(ds.dwi.values[0][brain] for ds in pair))[0, 1] for pair in (raw, cleaned))
    assert before < 0.75 and after > 0.85  # of the b0 images: the weighted ones share no shell


@slow
def test_the_pairs_field_is_the_gradient_echo_maps_but_for_the_shims():
    raw, cleaned, brain = real_pair(*SIEMENS)
    mapped = raw[0].dti.correct(fieldmap=data("reverse-pe-siemens/gre_phasediff.nii.gz"))
    x = np.column_stack([np.ones(brain.sum()), world_points(mapped)[brain] / 100])
    shims = (x[:, :, None] * x[:, None]).reshape(len(x), -1)
    fields = np.column_stack([ds.field.values[brain] for ds in (cleaned[0], mapped)])
    ours, theirs = (fields - shims @ np.linalg.lstsq(shims, fields)[0]).T
    assert np.corrcoef(ours, theirs)[0, 1] > 0.9
    assert 0.85 < ours.std() / theirs.std() < 1.15
