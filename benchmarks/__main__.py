"""Run the benchmarks, and print their medians and ratios as a Markdown table."""

import argparse
import os
import shutil
import tempfile
from pathlib import Path

os.environ |= dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "2")

import dask

from benchmarks import (
    cohorts,
    denoising,
    fibers,
    from_scanner,
    group_tests,
    limits,
    motion,
    registration,
    scale,
    tracts,
    voxels,
    whole_study,
)
from benchmarks.harness import THREADS, Bench

GROUPS = [
    voxels.fits,
    voxels.measures,
    voxels.scaling,
    tracts.deterministic,
    tracts.connectivity,
    tracts.streaming,
]
GROUPS += [fibers.deconvolution, fibers.solid_angle, fibers.sticks]
GROUPS += [denoising.denoising, denoising.unringing, motion.motion]
GROUPS += [cohorts.study, cohorts.command, cohorts.many, scale.scale]
GROUPS += [from_scanner.from_scanner, registration.registration, whole_study.whole_study]
GROUPS += [group_tests.permutations, group_tests.thousand, group_tests.false_findings]
GROUPS += [limits.large, limits.start]


def main():
    groups = {group.__name__: group for group in GROUPS}
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"some of {', '.join(groups)}; by default all")
    default = Path(__file__).parents[2] / "shared" / "data" / "philips-2mm"
    parser.add_argument(
        "--data", type=Path, default=default, help="a folder with dwi.nii.gz, .bval, .bvec and mask.nii.gz"
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(groups):
        parser.error(f"unknown benchmark {unknown.pop()!r}")
    if not (arguments.data / "dwi.nii.gz").exists():
        parser.error(f"{arguments.data} holds no dwi.nii.gz; name another folder with --data")
    if not shutil.which("dwi2tensor"):
        parser.error("MRtrix3 is not installed")
    print("| work | dtxr | beside | theirs | ratio | target | met |\n|---|---|---|---|---|---|---|")
    missed = 0
    with tempfile.TemporaryDirectory() as scratch, dask.config.set(num_workers=THREADS):
        bench = Bench(arguments.data.resolve(), Path(scratch))
        for name in arguments.names or groups:
            for *cells, met in groups[name](bench):
                print(
                    "|",
                    " | ".join([*cells, "" if met is None else "yes" if met else "**no**"]),
                    "|",
                    flush=True,
                )
                missed += met is not None and not met
    raise SystemExit(f"{missed} target(s) missed." if missed else 0)


if __name__ == "__main__":
    main()
