"""Denoising and unringing, from an uncompressed file to memory."""

import numpy as np

import dtxr
from benchmarks.harness import agree, in_turns, mrtrix, speed_up


def denoising(bench):
    signal, noise = bench.scratch / "denoised.nii", bench.scratch / "noise.nii"
    ours, theirs, clean, _ = in_turns(
        lambda: dtxr.open_dwi(bench.plain, **bench.table).dti.denoise().compute(),
        lambda: mrtrix("dwidenoise", bench.plain, signal, "-noise", noise, "-extent", 5),
        rounds=1,  # the peer is slow
    )
    ratio = clean.noise.values[bench.sound] / dtxr.open_image(noise).values[bench.sound]
    agree("The noise maps", abs(np.median(ratio) - 1), 0.05)
    yield speed_up("`denoise`, every voxel, file to memory", ours, "`dwidenoise`", theirs, 2)


def unringing(bench):
    file = bench.scratch / "unrung.nii"
    ours, theirs, clean, _ = in_turns(
        lambda: dtxr.open_dwi(bench.plain, **bench.table).dti.unring(plane="axial").compute(),
        lambda: mrtrix("mrdegibbs", bench.plain, file),
    )
    reference = dtxr.open_image(file).values[:, bench.sound]
    error, change = (np.std(ds.dwi.values[:, bench.sound] - reference) for ds in (clean, bench.scan))
    agree("unring and mrdegibbs", error / change, 0.03)
    yield speed_up("`unring`, file to memory", ours, "`mrdegibbs`", theirs, 3)
