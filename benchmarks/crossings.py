"""What each fibre model resolves, and what its streamlines connect, as two Markdown tables."""

import tempfile
from pathlib import Path

import numpy as np

import dtxr
from tests.fibers import isbi
from tests.fibers import simulation as sim

FIBER, SHAPE = (1.7e-3, 0.3e-3), (5, 10, 10)
MODELS = {
    "`csd`": lambda scan: scan.dti.odf(response=FIBER).dti.peaks(),
    "`csa`": lambda scan: scan.dti.odf("csa").dti.peaks(),
    "`qball`": lambda scan: scan.dti.odf("qball").dti.peaks(),
    "`dsi`": lambda scan: scan.dti.odf("dsi").dti.peaks(),
    "`multi_tensor`": dtxr.multi_tensor,
    "`ball_and_sticks`": dtxr.ball_and_sticks,
}


def _scan(name, fibers, b):
    table = sim.lattice(4, step=b / 16) if name == "`dsi`" else sim.table(b)
    return sim.as_scan(sim.signal_of(fibers, *table), *table, snr=40)


def _smallest(name, b):
    """Both fibres are within 8° in 95% of the voxels, at this angle and at all wider ones."""
    smallest = "none"
    for degrees in range(90, 15, -5):
        fibers = sim.crossings(degrees, SHAPE)
        if (sim.errors(MODELS[name](_scan(name, fibers, b)), fibers).max(axis=-1) < 8).mean() < 0.95:
            break
        smallest = f"{degrees}°"
    return smallest


def angles():
    print("| model | b=1000 | b=3000 | false second fibres, at each |\n|---|---|---|---|")
    for name, model in MODELS.items():
        singles = [model(_scan(name, sim.crossings([], SHAPE), b)) for b in (1000, 3000)]
        false = ", ".join(f"{np.mean(sim.count_of(found) > 1):.1%}" for found in singles)
        print(f"| {name} | {_smallest(name, 1000)} | {_smallest(name, 3000)} | {false} |", flush=True)


def _trackings(scan):
    def track(ds, method):
        return ds.dti.track("mask", method=method, min_length=10).streamlines

    odfs, posterior = scan.dti.odf().dti.peaks(), scan.dti.ball_and_sticks()
    yield "`principal`", track(scan.dti.fit(), "principal")
    yield "`peaks` of `csd`", track(odfs, "peaks")
    yield "`peaks` of `csa`", track(scan.dti.odf("csa").dti.peaks(), "peaks")
    yield "`peaks` of `multi_tensor`", track(scan.dti.multi_tensor(), "peaks")
    yield "`odf` of `csd`", track(odfs, "odf")
    yield "`posterior`", track(posterior, "posterior")
    with tempfile.TemporaryDirectory() as folder:
        for name, lines in isbi.by_mrtrix(Path(folder), "SD_Stream", "iFOD2").items():
            yield f"MRtrix3's {name}", lines


def bundles():
    print(
        "| tracker | true bundles | false bundles | right streamlines | wrong ones |\n|---|---|---|---|---|"
    )
    for name, lines in _trackings(isbi.scan()):
        print("| {} | {} | {} | {:.0%} | {:.0%} |".format(name, *isbi.score(lines)), flush=True)


if __name__ == "__main__":
    angles()
    print()
    bundles()
