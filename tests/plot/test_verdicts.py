"""What a scan's report concludes, and that its advice works."""

import html
import re

import numpy as np
import pytest
from scipy import ndimage

import dtxr
from dtxr.model.errors import warn
from dtxr.reports import examine, page
from tests.support import data, scan


def verdicts(ds):
    seen = examine.examine_scan(ds) if "dwi" in ds else examine.examine_maps(ds)
    return dict(zip(("table", "mask", "slices", "voxels"), seen.verdicts, strict=True))


def alarms(ds):
    return {topic: verdict for topic, verdict in verdicts(ds).items() if verdict.alarming}


def follow(verdict, **names):
    """Run the first piece of code in the advice."""
    names["dtxr"], code = dtxr, verdict.advice.split("`")[1]
    exec(f"result = {code}", names)
    return names["result"]


def dimmed(ds, factor, **place):
    ds = ds.copy(deep=True)
    ds.dwi[place] *= factor
    return ds


def traced(ds):
    """The b0 and the mean of the other volumes, without a direction."""
    pair = ds.isel(volume=[0, -1]).copy(deep=True)
    pair.dwi[1] = ds.dwi[ds.bval > 0].mean("volume")
    return pair.assign_coords(bvec=0 * pair.bvec)


@pytest.fixture
def words(monkeypatch, tmp_path):
    """A report's text, with a mark where each picture would be."""
    monkeypatch.setattr(page, "picture", lambda figure, description: f"[{description}]")

    def of(ds, **options):
        body = ds.dti.report(tmp_path / "r.html", **options).read_text("utf-8").partition("<body>")[2]
        return " ".join(html.unescape(re.sub("<.*?>", " ", body)).split())

    return of


@pytest.mark.parametrize("name", ["canon-wrong-table/good_ax_PA", "philips-3mm/dwi", "water-phantom/water"])
def test_a_sound_scan_and_its_maps_raise_no_alarm(name):
    seen = examine.examine_scan(scan(name))
    assert not any(v.alarming for v in seen.verdicts) and not alarms(seen.maps)


@pytest.mark.slow(bounds=True)
def test_a_wrong_table_is_bad_until_it_is_mended_as_advised(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ds = scan("canon-wrong-table/bad_ax_AP")
    verdict = alarms(ds.dti.fit())["table"]
    assert verdict.level == "bad" and "'x y -z'" in verdict.why
    follow(verdict, ds=ds)
    assert {v.level for v in verdicts(dtxr.open_dwi("mended.nii.gz")).values()} == {"good"}


@pytest.mark.slow(bounds=True)
def test_the_empty_slice_of_a_real_sagittal_scan_is_named_and_can_be_left_out():
    ds = scan("siemens-sagittal/ap")
    assert ds.dwi[8, ..., 15].mean() < 0.25 * ds.dwi[8, ..., 14].mean()
    (verdict,) = alarms(ds).values()
    assert verdict.level == "bad" and "signal: volume 8, slice 15 (x = -23 mm). " in verdict.why
    assert not alarms(follow(verdict, ds=ds))


@pytest.mark.parametrize("factor", [0, 0.5])
def test_dropped_slices_are_found_in_the_signal_and_in_stored_residuals(head, factor):
    ds = dimmed(dimmed(head.dti.auto_mask(), factor, volume=5, z=12), factor, volume=9, z=17)
    maps = ds.dti.fit(residuals=True)
    for source in (ds, maps, maps.where(maps.mask)):
        found = re.findall(r"volume (\d+), slice (\d+)", alarms(source)["slices"].why)
        assert found == [("5", "12"), ("9", "17")]


def test_a_scan_too_large_to_hold_gets_the_same_verdicts(head, monkeypatch):
    ds = dimmed(head, 0.3, volume=5, z=12)
    held = verdicts(ds)
    monkeypatch.setattr(examine, "_WORTH_HOLDING", 0)
    assert verdicts(ds.chunk(z=9)) == held


def test_slices_that_drop_together_are_all_found(head):
    for slices in ([10, 11, 12, 13], [8, 10, 12, 14]):
        why = alarms(dimmed(head, 0.4, volume=5, z=slices))["slices"].why
        assert list(map(int, re.findall(r"slice (\d+)", why))) == slices


def test_a_slice_that_restore_rejected_is_named(head):
    maps = dimmed(head.dti.auto_mask(), 0.2, volume=5, z=12).dti.fit("restore", residuals=True)
    assert "much of slice 12 " in alarms(maps)["slices"].why


def test_nobody_is_told_to_leave_out_the_only_b0(head):
    verdict = alarms(dimmed(head.drop_isel(volume=0), 0, volume=0, z=12))["slices"]
    assert "volume 0, slice 12" in verdict.why and "cannot spare" in verdict.advice


def test_a_mask_that_is_too_small_too_large_or_empty_is_bad(head):
    ds = head.dti.auto_mask()
    wide = ds.mask.copy(data=ndimage.binary_dilation(ds.mask, iterations=4))
    for mask, fault in [(ds.mask & (ds.x > 0), "leaves out"), (wide, "outside"), (ds.mask & False, "empty")]:
        verdict = verdicts(ds.assign(mask=mask))["mask"]
        assert verdict.level == "bad" and fault in verdict.why
    assert not alarms(ds.assign(mask=wide).dti.auto_mask())
    assert "outside" in alarms(ds.assign(mask=wide).dti.fit())["mask"].why
    assert not alarms(follow(alarms(head.dti.fit())["mask"], maps=head.dti.fit()))


def test_a_doubt_about_dtxrs_mask_is_not_held_against_ones_own(head):
    still = head.assign(dwi=head.dwi.copy(data=np.broadcast_to(head.dwi[0], head.dwi.shape)))
    assert "hardly lowers the signal" in alarms(still)["mask"].why
    assert "mask" not in alarms(still.assign(mask=(head.labels > 0) & (head.x > 0)))


def test_failed_voxels_are_counted(head):
    ds = head.dti.auto_mask()
    verdict = alarms(ds.assign(dwi=ds.dwi.where(ds.x < 20)))["voxels"]
    assert f"{float((ds.mask & (ds.x >= 20)).sum() / ds.mask.sum()):.1%} have no result" in verdict.why


def test_eigenvalues_that_were_set_to_zero_are_no_failure(maps):
    assert not alarms(maps.dti.map_eigenvalues("max_shape"))


def test_the_cords_six_directions_are_badly_spread_and_its_tensors_impossible():
    folder = data("spinal-cord")
    ds = dtxr.open_dwi(folder / "dmri.nii.gz", bval=folder / "bvals.txt", bvec=folder / "bvecs.txt")
    found = alarms(ds)
    assert set(found) == {"table", "voxels"} and "badly spread" in found["table"].why
    assert follow(found["voxels"], maps=ds.dti.fit().dti.eigen()).eigenvalues.min() > 0


def test_a_trace_scan_gets_its_adc_after_its_verdicts_and_warnings(head, words, monkeypatch):
    monkeypatch.setattr(examine, "adc", lambda ds: warn("Mind <b>this</b>.") or dtxr.adc(ds))
    with pytest.warns(dtxr.DtxrWarning, match="Mind"):
        text = words(dimmed(traced(head), 0.3, volume=1, z=12), notes=["A `note`."])
    opening, _, pictures = text.partition("[")
    assert "adc]" in pictures and "the worst dropped slice]" in pictures
    for said in ("trace images", "volume 1, slice 12", "Warning look at this Mind <b>this</b>.", "A `note`."):
        assert said in opening


def test_maps_say_what_they_cannot_show_even_if_the_mask_lacks_an_axis(maps, words):
    high = maps[["md"]].assign_coords(z=maps.z + 100)
    text = words(high.assign(mask=maps.mask.isel(z=12, drop=True)))
    assert "Not fully checked: gradient table, mask, dropped slices, failed voxels." in text
    assert "without the scan's signal" in text


def test_where_leaves_the_residuals_picture_as_it_was(head):
    maps = head.dti.auto_mask().dti.fit(residuals=True)
    cells = maps.where(maps.mask).dti.plot.residuals().collections[0].get_array()
    np.testing.assert_array_equal(cells.filled(np.nan), maps.slice_residual.transpose("z", "volume"))
