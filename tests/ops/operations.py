"""Every operation, as a row for the conformance suite. A new one fails that suite until it has a row."""

import functools
import tempfile
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import xarray as xr

import dtxr
from tests.registration.known import by_field, by_matrix, pose, waves

SEED = dtxr.Sphere([0, 0, 18], 9)
LEFT, RIGHT = dtxr.Box([-99, -99, -99], [-4, 99, 99]), dtxr.Box([4, -99, -99], [99, 99, 99])


class Row(NamedTuple):
    call: Callable
    takes: str = "maps"  # or "scan", "front", "shell", "fibers" or "posterior"
    lazy: bool = True
    loops: bool = True  # over extra dimensions; otherwise it refuses them
    steps: int = 1  # the lines that it adds to the history
    whole_signal: bool = False  # the signal outside the mask counts too
    moves: bool = False  # the mask moves with the maps
    slow: bool = False


def exported(ds):
    with tempfile.TemporaryDirectory() as folder:
        images = [dtxr.open_image(path).compute() for path in ds.dti.export(folder)]
    arrays = {i.name: i.rename(volume=f"{i.name}_volume") if "volume" in i.dims else i for i in images}
    return xr.Dataset({name: array.variable for name, array in sorted(arrays.items())}, attrs=ds.attrs)


def scores(ds):
    return xr.Dataset({"scores": ("candidate", ds.dti.check_gradients().scores.sort_index())}, attrs=ds.attrs)


@functools.cache
def template():
    return dtxr.phantom("head", shape=(16, 18, 14), bvecs=6)[["true_tensor"]].rename(true_tensor="tensor")


def as_maps(transform):
    volumes = transform.jacobian()
    return xr.Dataset({"volumes": volumes}, attrs={"history": volumes.history})


def on_tracts(call):
    return Row(lambda ds: call(ds.dti.track(SEED)), loops=False, steps=2)


def connecting(takes="maps", steps=1, **options):
    return Row(lambda ds: ds.dti.connectivity(SEED, **options), takes, loops=False, steps=steps)


#: By the operation's name, and after a space whatever tells its rows apart.
OPERATIONS = {
    "denoise": Row(lambda ds: ds.dti.denoise(), "scan"),
    "denoise rician": Row(lambda ds: ds.dti.denoise(size=(5, 5, 3), rician=True), "scan"),
    "correct": Row(lambda ds: ds.dti.correct(), "scan", loops=False, whole_signal=True),
    "unring": Row(lambda ds: ds.dti.unring(), "scan", whole_signal=True),
    "auto_mask": Row(lambda ds: ds.dti.auto_mask(), "scan"),
    "auto_mask kept": Row(lambda ds: ds.dti.auto_mask(replace=False), steps=0),
    "select_shells": Row(lambda ds: ds.dti.select_shells(1000), "scan"),
    "check_gradients": Row(scores, "scan", lazy=False, loops=False, steps=0),
    "adc": Row(lambda ds: ds.dti.adc(), "scan"),
    "fit iwls": Row(lambda ds: ds.dti.fit("iwls"), "scan"),
    "fit restore": Row(lambda ds: ds.dti.fit("restore", positive=True, residuals=True), "scan"),
    "odf csd": Row(lambda ds: ds.dti.odf(), "shell"),
    "odf csa": Row(lambda ds: ds.dti.odf("csa"), "shell", slow=True),
    "peaks": Row(lambda ds: ds.dti.peaks(max_fibers=2), "fibers"),
    "eigen": Row(lambda ds: ds.dti.eigen()),
    "shape_measures": Row(lambda ds: ds.dti.shape_measures(["fa", "mode"])),
    "smooth gaussian": Row(lambda ds: ds.dti.smooth(6.0, weights="cl")),
    "smooth log_euclidean": Row(lambda ds: ds.dti.smooth(4.0, method="log_euclidean")),
    "smooth nonlinear": Row(lambda ds: ds.dti.smooth(4.0, method="nonlinear")),
    "smooth bspline": Row(lambda ds: ds.dti.smooth(4.0, method="bspline", size=3)),
    "smooth scales": Row(lambda ds: ds.dti.smooth(scales=[0, 3])),
    "map_eigenvalues": Row(lambda ds: ds.dti.map_eigenvalues()),
    "macrostructure": Row(lambda ds: ds.dti.macrostructure()),
    "colors": Row(lambda ds: ds.dti.colors()),
    "region_stats": Row(lambda ds: ds.dti.region_stats("labels", ["fa", "flags"])),
    "register": Row(lambda ds: as_maps(ds.dti.register(template())), loops=False, steps=None, slow=True),
    "warp": Row(lambda ds: ds.dti.warp(by_field(lambda p: waves(p, 6), ds)), moves=True),
    "warp scan": Row(
        lambda ds: ds.dti.warp(by_matrix(pose((9, 0, 20)), ds)),
        "scan",
        whole_signal=True,
        moves=True,
        slow=True,
    ),
    "normalize": Row(
        lambda ds: ds.dti.normalize(template(), model="rigid"), loops=False, moves=True, slow=True
    ),
    "resample maps": Row(lambda ds: ds.dti.resample(spacing=(13, 9, 6)), moves=True),
    "multi_tensor": Row(lambda ds: ds.dti.multi_tensor(), "scan", slow=True),
    "ball_and_sticks": Row(lambda ds: ds.dti.ball_and_sticks(n_samples=3), "scan", slow=True),
    "regularize_directions": Row(lambda ds: ds.dti.regularize_directions()),
    "track": Row(lambda ds: ds.dti.track(), loops=False),
    "track bootstrap": Row(
        lambda ds: ds.dti.track(SEED, method="bootstrap"), "scan", loops=False, steps=2, slow=True
    ),
    "track peaks": Row(lambda ds: ds.dti.track(method="peaks", min_fa=0.1), "fibers", loops=False, slow=True),
    "track odf": Row(
        lambda ds: ds.dti.track(SEED, method="odf", n_samples=2), "fibers", loops=False, slow=True
    ),
    "track posterior": Row(lambda ds: ds.dti.track(method="posterior"), "posterior", loops=False, slow=True),
    "connectivity posterior": connecting("posterior", method="posterior", n_samples=4)._replace(slow=True),
    "connectivity fast_marching": connecting(sharpen=4, min_fa=0.1),
    "connectivity heat": connecting(method="heat", convection=10),
    "connectivity random_walk": connecting(method="random_walk", n_walkers=300),
    "connectivity bootstrap": connecting("scan", 2, method="bootstrap", n_samples=4),
    "paths": Row(lambda ds: ds.dti.paths(), "front", loops=False),
    "export": Row(exported, lazy=False, loops=False, steps=0),
    "select": on_tracts(lambda tracts: tracts.select("fa", min_length=9)),
    "clip": on_tracts(lambda tracts: tracts.clip(LEFT, RIGHT)),
    "sample": on_tracts(lambda tracts: tracts.sample(["fa", "md"])),
    "resample": on_tracts(lambda tracts: tracts.resample(n_points=5)),
    "warp tracts": Row(
        lambda ds: ds.dti.track(SEED).warp(by_field(waves, ds)), loops=False, steps=2, slow=True
    ),
    "profile": on_tracts(lambda tracts: tracts.profile("fa", n_points=9)),
    "connectome": on_tracts(lambda tracts: tracts.connectome("labels", "fa")),
    "density": Row(lambda ds: ds.dti.track(SEED).density().to_dataset(), loops=False, steps=None),
}
#: What is no operation on data: `to_zarr` is part of the suite itself, and pictures have their own tests.
#: Statistics take a stack, and tests/statistics holds them to the rules.
EXEMPT = {"affine", "to_zarr", "plot", "report", "keep", "atlas", "glm", "clusters"}


def as_dataset(result):
    return result.to_dataset() if isinstance(result, dtxr.Tractogram) else result.compute()


def assert_same(ours, expected):
    """Sums over chunks may be rounded differently."""
    assert set(ours.data_vars) == set(expected.data_vars)
    for name, array in expected.items():
        labels = {dim: array[dim] for dim in array.indexes if dim not in "xyz"}
        found = ours[name].sel(labels).transpose(*array.dims)
        assert found.dtype == array.dtype, name
        np.testing.assert_allclose(found, array, rtol=1e-6 * ("residual" in name), err_msg=name)
