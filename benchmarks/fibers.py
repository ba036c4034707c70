"""ODFs, their peaks, tracking on them, and the posterior of ball and sticks."""

import warnings

import numpy as np
from dipy.core.gradients import gradient_table
from dipy.data import default_sphere
from dipy.direction import peaks_from_model
from dipy.reconst.shm import CsaOdfModel

import dtxr
from benchmarks.harness import agree, mrtrix, rate, speed_up, timed, under, watched
from benchmarks.tracts import STEP, disagreement, points_of, tckgen


def _main(ds, where):
    return ds.peak_direction.isel(peak=0).values[:, where].T


def _degrees(a, b):
    return np.nanmedian(np.degrees(np.arccos(np.abs((a * b).sum(axis=1)).clip(0, 1))))


def deconvolution(bench):
    response, fod, found = (bench.scratch / name for name in ("response.txt", "fod.mif", "peaks.mif"))
    given = [*bench.fslgrad, "-mask", bench.mask]
    white = bench.maps.dti.shape_measures("fa").fa.values > 0.3
    mrtrix("dwi2response", "fa", bench.plain, response, *given, "-scratch", bench.scratch)

    def csd(**options):  # of order 8, as dwi2fod's
        return (
            dtxr.open_dwi(bench.plain, **bench.table, mask=bench.mask).dti.odf(order=8, **options).compute()
        )

    ours, odfs = timed(lambda: csd(response=response), 3)
    theirs, _ = timed(lambda: mrtrix("dwi2fod", "csd", bench.plain, response, fod, *given), 1, warm=False)
    a, b = odfs.odf.values[:, white], dtxr.open_odf(fod, like=odfs).odf.values[:, white]
    agree("dtxr and dwi2fod", np.nanmedian(np.linalg.norm(a - b, axis=0) / np.linalg.norm(b, axis=0)), 0.05)
    yield speed_up("`csd` of order 8, file to memory", ours, "`dwi2fod csd`", theirs, 3)
    yield speed_up("the same with finding the response", timed(csd, 3)[0], "`dwi2fod csd` alone", theirs)

    def peaks():
        return dtxr.open_odf(fod, like=odfs).dti.peaks()

    ours, main = timed(lambda: peaks().drop_vars(["odf", "gfa"]).compute(), 3)
    theirs, _ = timed(lambda: mrtrix("sh2peaks", fod, found, "-mask", bench.mask), 1, warm=False)
    agree(
        "dtxr and sh2peaks",
        _degrees(_main(main, white), _main(dtxr.open_peaks(found, like=odfs), white)),
        0.1,
    )
    yield speed_up("`peaks`, file to memory", ours, "`sh2peaks`", theirs, 10)

    seeds = odfs["mask"].copy(data=white)
    odfs[["mask"]].assign(seeds=seeds).dti.export(bench.scratch, convention="mrtrix", overwrite=True)
    seeding, file = (
        ["-seed_grid_per_voxel", bench.scratch / "dti_seeds.nii.gz", 1],
        bench.scratch / "ours.tck",
    )
    options = {"method": "peaks", "step": STEP, "min_weight": 0.2}
    seconds, _ = timed(lambda: peaks().assign(mask=odfs["mask"]).dti.track(seeds, **options).save(file), 3)
    tracts = dtxr.open_tracts(file, like=odfs).compute()
    held = main.assign(mask=odfs["mask"]).chunk(z=15)
    alone, _ = timed(lambda: held.dti.track(seeds, **options).compute(), 3)
    slower, theirs = tckgen(bench, "SD_Stream", [fod], *seeding)
    agree("dtxr and SD_Stream", disagreement(tracts, theirs), 0.25)
    count, beside = points_of(tracts), ("SD_Stream", points_of(theirs) / slower, "points")
    yield rate("tracking on peaks, with RK4", count / alone, *beside, 3)
    yield rate("the same with `peaks`, file to .tck", count / seconds, *beside)


def solid_angle(bench):
    scan, sound = bench.scan, bench.sound
    ours, found = timed(lambda: scan.dti.odf("csa", smoothing=0.006).dti.peaks().compute(), 3)
    some = sound & (np.cumsum(sound).reshape(sound.shape) % 10 == 0)
    signal = scan.dwi.values[:, some].T.astype(float)
    with warnings.catch_warnings(action="ignore", category=PendingDeprecationWarning):
        model = CsaOdfModel(gradient_table(scan.bval.values, bvecs=scan.bvec.values), found.odf.order)
        theirs, peaks = timed(
            lambda: peaks_from_model(model, signal, default_sphere, 0.3, 25, return_sh=False, npeaks=3),
            3,
            warm=False,
        )
    agree("dtxr and DIPY", _degrees(_main(found, some), peaks.peak_dirs[:, 0]), 5)  # its peaks lie on a grid
    yield rate(
        "`csa` with `peaks`, in memory",
        int(scan["mask"].sum()) / ours,
        "DIPY's `peaks_from_model` (one thread)",
        len(signal) / theirs,
        "voxels",
        10,
    )


STICKS = """
import sys, time, dask, dtxr
dask.config.set(num_workers=2)
image, bval, bvec, mask, out = sys.argv[1:]
start = time.perf_counter()
dtxr.open_dwi(image, bval=bval, bvec=bvec, mask=mask).dti.ball_and_sticks().dti.to_zarr(out)
print(time.perf_counter() - start)
"""


def sticks(bench):
    bench.scan.isel(z=[bench.scan.sizes["z"] // 2]).dti.ball_and_sticks().compute()
    peak, seconds = watched(
        STICKS, bench.plain, *bench.table.values(), bench.mask, bench.scratch / "sticks.zarr"
    )
    yield under("`ball_and_sticks`, file to Zarr", float(seconds), 600, "s")
    yield under("its peak memory", peak, 2, "GB")
