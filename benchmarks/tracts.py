"""Tracking and connectivity."""

import shutil

import nibabel as nib
import numpy as np
import zarr
from dipy.data import default_sphere
from dipy.direction.peaks import PeaksAndMetrics
from dipy.reconst.dti import quantize_evecs
from dipy.tracking.local_tracking import LocalTracking
from dipy.tracking.stopping_criterion import ThresholdStoppingCriterion

import dtxr
from benchmarks.harness import agree, mrtrix, rate, timed, under, watched

CALLOSUM = dtxr.Sphere([4, -27, 21], 4)
STEP = 0.875


def points_of(tracts):
    return len(tracts.to_dataset().points)


def tckgen(bench, algorithm, source, *seeding, repeats=3):
    file, limits = bench.scratch / "theirs.tck", ["-angle", 45, "-cutoff", 0.2, "-minlength", 0, "-select", 0]
    options = ["-algorithm", algorithm, "-step", STEP, "-mask", bench.mask, *limits, *seeding]
    seconds, _ = timed(lambda: mrtrix("tckgen", *options, *source, file), repeats, warm=False)
    return seconds, dtxr.open_tracts(file, like=bench.scan).compute()


def disagreement(ours, theirs):
    a, b = ours.density().values, theirs.density().values
    return 1 - np.corrcoef(a[a + b > 0], b[a + b > 0])[0, 1]


def deterministic(bench):
    maps = bench.maps.dti.shape_measures("fa").dti.eigen().persist()
    seeds, e1 = (maps.fa >= 0.3).compute(), maps.eigenvectors.sel(eigen=1, drop=True)
    maps[["mask"]].assign(seeds=seeds, peaks=e1 * maps.fa).dti.export(
        bench.scratch, convention="mrtrix", overwrite=True
    )
    seeding = ["-seed_grid_per_voxel", bench.scratch / "dti_seeds.nii.gz", 1]

    def ours():  # from the file and to a file, as tckgen goes
        scan = dtxr.open_dwi(bench.plain, **bench.table, mask=bench.mask)
        scan.dti.fit("ols").dti.track(seeds, integrator="euler", step=STEP).save(bench.scratch / "ours.tck")

    seconds, _ = timed(ours)
    tracts = dtxr.open_tracts(bench.scratch / "ours.tck", like=maps).compute()
    whole = points_of(tracts) / seconds
    rounds = []
    for _ in range(3):  # in turns
        runs = [
            timed(lambda: bench.maps.dti.track().compute()),
            timed(lambda: maps.dti.track(seeds, integrator="euler", step=STEP).compute()),
            tckgen(bench, "Tensor_Det", [*bench.fslgrad, bench.plain], *seeding, repeats=1),
        ]
        rounds.append([points_of(result) / seconds for seconds, result in runs])
    for result in (tracts, runs[1][1]):
        agree("dtxr and Tensor_Det", disagreement(result, runs[2][1]), 0.05)
    _, like_ours = tckgen(bench, "Tensor_Det", [*bench.fslgrad, bench.plain], *seeding, "-rk4", repeats=1)
    agree("dtxr and Tensor_Det, both with RK4", disagreement(runs[0][1], like_ours), 0.05)
    default, alone, peer = np.median(rounds, axis=0)
    yield rate("tracking with the defaults (RK4), from tensors", default, "Tensor_Det", peer, "points", 10)
    yield rate("Euler tracking, from tensors", alone, "Tensor_Det", peer, "points", 30)
    yield rate("the same with the fit, file to .tck", whole, "Tensor_Det", peer, "points")
    seconds, theirs = tckgen(bench, "FACT", [bench.scratch / "dti_peaks.nii.gz"], *seeding)
    yield rate("Euler tracking, from tensors", alone, "MRtrix3's FACT", points_of(theirs) / seconds, "points")
    yield rate(
        "Euler tracking, from tensors", alone, "DIPY's EuDX (one thread)", _eudx(maps, e1, seeds), "points"
    )
    seconds, _ = timed(lambda: maps.dti.track(method="mls", n_seeds=10_000).compute(), 3)
    yield under("`mls` of order 1, 10,000 seeds", seconds, 10, "s")


def _eudx(maps, e1, seeds):
    affine, fa = maps.dti.affine, np.ascontiguousarray(np.nan_to_num(maps.fa.values).T, float)
    vectors = np.nan_to_num(e1.values).T @ (affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0))
    peaks = PeaksAndMetrics()
    peaks.sphere, peaks.ang_thr, peaks.qa_thr, peaks.peak_values = (
        default_sphere,
        45,
        0.1,
        fa[..., None].copy(),
    )
    peaks.peak_indices = quantize_evecs(vectors[..., None], odf_vertices=default_sphere.vertices)[
        ..., None
    ].astype(np.int32)
    points, stop = (
        nib.affines.apply_affine(affine, np.argwhere(seeds.values.T)),
        ThresholdStoppingCriterion(fa, 0.2),
    )
    seconds, count = timed(
        lambda: sum(map(len, LocalTracking(peaks, stop, points, affine, step_size=STEP))), 3, warm=False
    )
    return count / seconds


def connectivity(bench):
    count, scan = 40_000, dtxr.open_dwi(bench.plain, **bench.table, mask=bench.mask)
    options = {"method": "bootstrap", "n_seeds": count, "integrator": "euler", "step": STEP}
    ours, tracts = timed(lambda: scan.dti.track(CALLOSUM, **options).compute(), 3)
    ball = ",".join(map(str, [*CALLOSUM.center, CALLOSUM.radius]))
    seconds, theirs = tckgen(
        bench, "Tensor_Prob", [*bench.fslgrad, bench.plain], "-seed_sphere", ball, "-seeds", count
    )
    agree("dtxr and Tensor_Prob", disagreement(tracts, theirs), 0.1)
    yield rate(
        "bootstrap tracking, from the file",
        points_of(tracts) / ours,
        "Tensor_Prob",
        points_of(theirs) / seconds,
        "points",
        3,
    )
    for method in ("fast_marching", "heat", "random_walk", "bootstrap"):
        start = scan if method == "bootstrap" else scan.dti.fit()
        seconds, _ = timed(
            lambda method=method, start=start: start.dti.connectivity(CALLOSUM, method=method).compute(), 3
        )
        yield under(f"`{method}` map from the callosum", seconds, 10, "s")


STREAM = """
import sys, time, dask, dtxr
dask.config.set(num_workers=2)
image, bval, bvec, mask, out = sys.argv[1:]
maps = dtxr.open_dwi(image, bval=bval, bvec=bvec, mask=mask).dti.fit()
tracts, start = maps.dti.track(n_seeds=5_300_000, integrator="euler"), time.perf_counter()
tracts.save(out) if out.endswith(".tck") else tracts.to_zarr(out)
print(time.perf_counter() - start)
"""


def streaming(bench):
    for name in ("many.zarr", "many.tck"):
        out = bench.scratch / name
        peak, seconds = watched(STREAM, bench.plain, *bench.table.values(), bench.mask, out)
        if out.is_dir():
            count = zarr.open(out, mode="r")["n_points"].shape[0]
            shutil.rmtree(out)
        else:
            count = int(nib.streamlines.load(out, lazy_load=True).header["count"])
            out.unlink()
        agree("The streamlines written and wanted", 5_000_000 - count, 0)
        yield under(
            f"{count / 1e6:.1f} million streamlines to {out.suffix}, in {float(seconds):.0f} s",
            peak,
            1.5,
            "GB",
        )
