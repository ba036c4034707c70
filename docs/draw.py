"""Draw the manual's figures from the real scans in ../shared/data."""

from pathlib import Path

import matplotlib.pyplot as plt

import dtxr

DATA, OUT = Path(__file__).parents[2] / "shared" / "data", Path(__file__).with_name("figures")


def _save(figure, name):
    figure.savefig(OUT / f"{name}.jpg", dpi=120, bbox_inches="tight", pil_kwargs={"quality": 88})


def brain(maps):
    figure, axes = plt.subplots(1, 3, figsize=(13, 5), width_ratios=[0.8, 1, 1.2], layout="compressed")
    maps.dti.plot.direction(z=15, gain=1.5, ax=axes[0])
    maps.dti.smooth(1.0).sel(x=slice(-20, 26), y=slice(2, 48)).dti.plot.glyphs(z=15, ax=axes[1])
    orbits = dtxr.Box([-90, 55, -90], [90, 120, 2])  # where the scan is distorted
    maps.dti.smooth(1.0).dti.track(min_length=50).select(exclude=orbits).plot(
        view="sagittal", max_lines=4000, ax=axes[2]
    )
    for ax in axes[::2]:
        ax.get_legend().remove()
    _save(figure, "brain")


def connectivity(scan, maps):
    seed, fibres = dtxr.Sphere([4, -27, 21], 4), {"sharpen": 4, "min_fa": 0.2}
    results = {
        "fast_marching": (maps.dti.connectivity(seed, **fibres), "arrival_time"),
        "heat": (maps.dti.connectivity(seed, method="heat", **fibres), "concentration"),
        "random_walk": (
            maps.dti.connectivity(seed, method="random_walk", max_angle=30, **fibres),
            "visit_frequency",
        ),
        "bootstrap": (scan.dti.connectivity(seed, method="bootstrap"), "connection_probability"),
    }
    figure, axes = plt.subplots(2, 2, figsize=(10, 8.5), layout="compressed")
    for ax, (method, (result, name)) in zip(axes.flat, results.items(), strict=True):
        style = {"cmap": "plasma_r"} if method == "fast_marching" else {"log": True}
        result.dti.plot.slices(name, over="fa", y=-27, ax=ax, **style).set_title(method)
    _save(figure, "connectivity")


def bundles():
    maps = dtxr.open_dwi(DATA / "philips-3mm" / "dwi.nii.gz").dti.auto_mask().dti.fit().persist()
    tracts = maps.dti.track(seeds_per_voxel=8, min_length=40).compute()
    stem, crown = dtxr.Box([-15, -5, 0], [20, 25, 3]), dtxr.Box([-60, -12, 80], [60, 22, 83])
    midline, below = dtxr.Box([3, -25, 38], [5, 70, 72]), dtxr.Box([-90, -90, -60], [90, 120, 22])
    sides = [dtxr.Box([x, -90, -60], [x + 1, 120, 120]) for x in (-5, 12)]
    callosum = tracts.select([midline, *sides], exclude=below)
    corticospinal = tracts.select([stem, crown], exclude=[midline, dtxr.Box([-60, -60, -40], [60, -16, 10])])
    figure, axes = plt.subplots(1, 4, figsize=(14, 4.5), width_ratios=[1, 1.1, 1, 1.1], layout="compressed")
    for pair, bundle in zip((axes[:2], axes[2:]), (callosum, corticospinal), strict=True):
        bundle.plot(view=["coronal", "sagittal"], max_lines=1500, ax=pair)
    _save(figure, "bundles")


def crossings():
    folder = DATA / "multishell-slices"
    scan = dtxr.open_dwi(folder / "b1k_b2k.nii.gz", mask=folder / "b1k_b2k_mask.nii.gz").isel(z=[1])
    window, z = {"x": slice(-38, -10), "y": slice(0, 28)}, scan.z.item()
    fibers = scan.dti.odf(keep_signal=True).dti.peaks().dti.fit().sel(window).compute()
    figure, axes = plt.subplots(1, 3, figsize=(14, 5.4), layout="compressed")
    fibers.dti.plot.glyphs(z=z, ax=axes[0])
    fibers.dti.plot.odfs(z=z, ax=axes[1])
    fibers.dti.plot.peaks(z=z, ax=axes[2])
    _save(figure, "crossings")


if __name__ == "__main__":
    plt.style.use(["dark_background", {"axes.edgecolor": "black"}])
    scan = dtxr.open_dwi(DATA / "philips-2mm" / "dwi.nii.gz").dti.auto_mask().persist()
    maps = scan.dti.fit().persist()
    brain(maps)
    connectivity(scan, maps)
    bundles()
    crossings()
