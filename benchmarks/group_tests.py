"""Permutation tests: their speed, their memory, and how often they find what is not there."""

import itertools
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import dask.array
import nibabel as nib
import numpy as np
import xarray as xr
from scipy import stats

import dtxr
from benchmarks.harness import THREADS, Row, agree, in_turns, mrtrix, speed_up, under, watched
from dtxr.ops.statistics.corrections import CORRECTIONS
from tests.statistics.studies import NULLS, finds_anything, noise, people

#: The grid of a template at 2 mm, in the order x, y, z.
_SHAPE, _AFFINE = (91, 109, 91), np.diag([2.0, 2, 2, 1])
_STUDIES = 500

_LARGE = """
import sys, time, dask, dtxr
from tests.statistics.studies import people
dask.config.set(num_workers=2)
count = int(sys.argv[2])
stack = dtxr.open_zarr(sys.argv[1]).isel(subject=slice(count))
table = people((count // 2,) * 2).sample(frac=1, random_state=0).set_axis(stack.subject.values)
start = time.perf_counter()
result = stack.dti.glm("fa ~ group + age", test="group", data=table, permutations=500).compute()
print(time.perf_counter() - start, int(result.t.count()))
"""


def _radius():
    """1 on an ellipsoid that holds about 200,000 voxels."""
    centred = np.indices(_SHAPE).T - (np.array(_SHAPE) - 1) / 2
    return np.linalg.norm(centred / [34, 43, 33], axis=-1).T


def permutations(bench):
    """Files to corrected p, one-sided as in MRtrix3; and two-sided, which is dtxr's default."""
    table, inside, count, folder = people((20, 20)), _radius() < 1, 200, bench.scratch
    values = 0.5 + 0.05 * noise(np.random.default_rng(0), 40, _SHAPE, 1.5)
    values[20:, 50:60, 50:60, 40:50] += 0.06
    for name, volume in zip([*table.index, "mask"], [*values * inside, inside], strict=True):
        nib.save(nib.Nifti1Image(volume.astype(np.float32), _AFFINE), folder / f"{name}.nii")
    (folder / "list").write_text("".join(f"{name}.nii\n" for name in table.index))
    np.savetxt(folder / "design", np.column_stack([np.ones(40), table.age, table.group == "b"]))
    (folder / "contrast").write_text("0 0 1\n")

    def ours(alternative="two-sided"):
        stack = xr.concat([dtxr.open_image(folder / f"{n}.nii").rename("fa") for n in table.index], "subject")
        stack = stack.assign_coords(subject=list(table.index))
        options = {"data": table, "permutations": count, "alternative": alternative}
        return stack.dti.glm("fa ~ group + age", test="group", **options).compute()

    files = [folder / name for name in ("list", "design", "contrast", "mask.nii", "out_")]
    mine, theirs, result, _ = in_turns(
        ours, lambda: mrtrix("mrclusterstats", *files, "-nshuffles", count), 2, 2
    )
    t, p = (dtxr.open_image(folder / f"out_{name}.mif").values for name in ("tvalue", "fwe_1mpvalue"))
    agree("The t values", np.nanmax(np.abs(result.t.values - t)), 1e-3)
    # Two samples of one null distribution differ by more than this once in a thousand (Smirnov 1939).
    apart = np.nanmax(np.abs(ours("greater").p_corrected.values - (1 - p)))
    agree("The corrected p-values", apart, 1.95 * np.sqrt(2 / count))
    work = f"{count} permutations with TFCE, 40 people, {inside.sum():,} voxels"
    return [speed_up(work, mine, "mrclusterstats", theirs, 15)]


def _person(block, block_id=None):
    """Brains differ in size, so the outer voxels have gaps."""
    rng = np.random.default_rng(block_id[0])
    values = 0.5 + 0.05 * noise(rng, 1, _SHAPE[::-1])
    return np.where(rng.normal(1.04, 0.02) > _radius().T, values, np.nan).astype(np.float32)


def thousand(bench):
    data = dask.array.empty((1000, *_SHAPE[::-1]), chunks=(1, -1, -1, -1)).map_blocks(_person, dtype="f4")
    stack = xr.Dataset(
        {"fa": (("subject", "z", "y", "x"), data)}, {"subject": [f"s{n}" for n in range(1000)]}
    )
    stack.dti.to_zarr(bench.scratch / "thousand.zarr")
    watched(_LARGE, bench.scratch / "thousand.zarr", 20)
    (_, small), (peak, large) = (watched(_LARGE, bench.scratch / "thousand.zarr", n) for n in (100, 1000))
    (few, _), (many, voxels) = (map(float, printed.split()) for printed in (small, large))
    work = f"500 permutations, 1,000 people, {voxels:,.0f} voxels"
    return [
        under(f"{work}: memory", peak, 4, "GB"),
        Row(
            work,
            f"{many:.3g} s",
            "100 people",
            f"{few:.3g} s",
            f"{many / few:.3g}×",
            "≤ 10×",
            many <= 10 * few,
        ),
    ]


def _false_findings(case):
    with dask.config.set(scheduler="synchronous"):
        return sum(finds_anything(*case, seed) for seed in range(_STUDIES))


def false_findings(bench):
    """The bounds are binomial, and wide enough that a sound method misses any of them once in twenty runs."""
    cases = list(itertools.product(NULLS, CORRECTIONS))
    low, high = stats.binom.interval(1 - 0.05 / len(cases), _STUDIES, 0.05)
    with ProcessPoolExecutor(THREADS, multiprocessing.get_context("spawn")) as pool:
        for (name, correction), count in zip(cases, pool.map(_false_findings, cases), strict=True):
            least = 0 if correction == "fdr" else low
            target = f"{least / _STUDIES:.1%} to {high / _STUDIES:.1%}"
            yield Row(
                f"{name}: {correction}", f"{count / _STUDIES:.1%}", target=target, met=least <= count <= high
            )
