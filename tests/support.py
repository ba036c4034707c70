"""What the tests share: real data, peers, and small fields with known values."""

import contextlib
import functools
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import dask
import nibabel as nib
import numpy as np
import pytest
import xarray as xr
from scipy.spatial.transform import Rotation

import dtxr
from dtxr.model.grid import Grid
from dtxr.model.streamlines import Streamlines
from dtxr.model.variables import labels_of
from dtxr.ops.tracts.lazy import LazyStreamlines

ROOT = Path(__file__).parents[1]
DATA = ROOT.parent / "shared" / "data"
SQUARE = np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]])
UPPER = np.triu_indices(3)


def unavailable(reason):
    (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)


def data(name):
    if not (DATA / name).exists():
        unavailable(f"needs the real data ../shared/data/{name}")
    return DATA / name


def program(name):
    return shutil.which(name) or unavailable(f"needs the program {name}")


def peer(name, *arguments):
    """Run a program of MRtrix3 or teem, and return what it prints."""
    quiet = [] if name.startswith("teem") else ["-quiet", "-force"]
    done = subprocess.run([program(name), *map(str, arguments), *quiet], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def fslgrad(image):
    stem = str(image).removesuffix(".gz").removesuffix(".nii")
    return ["-fslgrad", stem + ".bvec", stem + ".bval"]


@functools.cache
def scan(name):
    """A real scan with its mask, in memory."""
    return dtxr.open_dwi(data(name + ".nii.gz")).dti.auto_mask().compute()


@functools.cache
def fitted(name, method="wls"):
    return scan(name).dti.fit(method).dti.eigen().dti.shape_measures()


def oblique(spacing=(2.0, 2.5, 3.0), flip=False):
    """A tilted affine; its determinant is negative if *flip*."""
    affine = np.eye(4)
    affine[:3, :3] = Rotation.from_euler("xyz", [12, -20, 25], degrees=True).as_matrix() * spacing
    affine[:3, 0] *= -1 if flip else 1
    affine[:3, 3] = -30, 11, 7
    return affine


def field(tensors, shape=None, affine=None):
    """A dataset from matrices (z, y, x, 3, 3), or from one matrix and a shape (z, y, x)."""
    tensors = np.broadcast_to(tensors, (*(shape or np.shape(tensors)[:3]), 3, 3))
    grid = Grid(tensors.shape[:3], np.eye(4) if affine is None else affine)
    six = np.moveaxis(tensors[..., UPPER[0], UPPER[1]], -1, 0).astype(np.float32)
    return xr.Dataset({"tensor": (("component", "z", "y", "x"), six)}, grid.coords() | labels_of("component"))


def matrices(tensor):
    return tensor.transpose(..., "component").values.astype(float)[..., SQUARE]


def random_tensors(shape, seed=0):
    rng = np.random.default_rng(seed)
    axes = Rotation.random(int(np.prod(shape)), rng).as_matrix()
    return (axes * rng.uniform(0.2e-3, 2e-3, (len(axes), 1, 3)) @ axes.swapaxes(1, 2)).reshape(*shape, 3, 3)


def stick(direction, along=1.7e-3, across=0.3e-3):
    unit = np.asarray(direction) / np.linalg.norm(direction, axis=-1, keepdims=True)
    return across * np.eye(3) + (along - across) * unit[..., :, None] * unit[..., None, :]


def world_points(ds):
    """(z, y, x, 3)"""
    index = np.moveaxis(np.indices([ds.sizes[d] for d in "zyx"])[::-1], 0, -1)
    return nib.affines.apply_affine(ds.dti.affine, index)


def relative_error(ours, theirs):
    return np.linalg.norm(ours - theirs, axis=(-2, -1)) / np.linalg.norm(theirs, axis=(-2, -1))


def angle(a, b):
    """Between axes, in degrees."""
    return np.degrees(np.arctan2(np.linalg.norm(np.cross(a, b), axis=-1), np.abs((a * b).sum(-1))))


def principal(ds):
    return ds.dti.eigen().eigenvectors.sel(eigen=1).transpose(..., "axis").values


def label(ds, name):
    """A phantom's structure as a boolean map."""
    return ds.labels == 1 + ds.labels.flag_meanings.split().index(name)


def tractogram(lines, like=None):
    points = np.concatenate([np.empty((0, 3)), *lines]).astype(np.float32)
    held = Streamlines(points, np.array([len(line) for line in lines], np.int32))
    return dtxr.Tractogram(LazyStreamlines.of(held.split(2), None if like is None else Grid.of(like), {}))


@contextlib.contextmanager
def no_compute():
    def refuse(*args, **kwargs):
        raise AssertionError("something was computed")

    with dask.config.set(scheduler=refuse):
        yield


def save_scan(folder, name="dwi", *, affine=None, shape=(6, 5, 4), seed=0, ending=".nii.gz"):
    """Write a noise-free scan by FSL's rules, using nothing of dtxr's but its directions.

    Returns the path and the true world tensors (i, j, k, 3, 3).
    """
    affine = oblique() if affine is None else affine
    tensors, world = random_tensors(shape, seed), np.vstack([np.zeros(3), dtxr.directions(12)])
    bvals = np.r_[0, np.full(12, 1000)]
    signal = 1000 * np.exp(-bvals * np.einsum("vi,...ij,vj->...v", world, tensors, world))
    axes = affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)
    bvecs = world @ axes * [-np.sign(np.linalg.det(axes)), 1, 1]
    folder.mkdir(parents=True, exist_ok=True)
    nib.save(nib.Nifti1Image(signal.astype(np.float32), affine), folder / (name + ending))
    np.savetxt(folder / f"{name}.bval", bvals[None], fmt="%d")
    np.savetxt(folder / f"{name}.bvec", bvecs.T, fmt="%.8f")
    return folder / (name + ending), tensors


def assert_truth(ds, tensors, affine):
    """Each voxel of *ds* holds the tensor that the source has at the same world point."""
    index = nib.affines.apply_affine(np.linalg.inv(affine), world_points(ds))
    np.testing.assert_allclose(index, index.round(), atol=2e-3)
    ours = matrices((ds if "tensor" in ds else ds.dti.fit()).tensor)
    assert ours.size == tensors.size
    assert relative_error(ours, tensors[tuple(np.moveaxis(index.round().astype(int), -1, 0))]).max() < 1e-4


def study(folder, count, broken=()):
    """Small scans of different shapes in folders s0, s1, …; those numbered in *broken* are truncated."""
    for n in range(count):
        image, _ = save_scan(folder / f"s{n}", shape=(6 + n % 3, 5, 4), seed=n)
        if n in broken:
            image.write_bytes(image.read_bytes()[:-900])
    return dtxr.open_cohort(folder / "*" / "dwi.nii.gz")


def contents(store):
    """Every file of a store, by its path within it."""
    return {str(file.relative_to(store)): file.read_bytes() for file in store.rglob("*") if file.is_file()}


def command(capsys, *arguments):
    """Run dtxr; returns its exit code, output and errors."""
    from dtxr.cli import main

    with pytest.raises(SystemExit) as exit:
        main([str(argument) for argument in arguments])
    return exit.value.code or 0, *capsys.readouterr()


def wait_for(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@contextlib.contextmanager
def running(*arguments, **options):
    """A Python process that ends with the block, and its children too."""
    options = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL, "cwd": ROOT, **options}
    with subprocess.Popen(
        [sys.executable, *map(str, arguments)], start_new_session=True, **options
    ) as process:
        try:
            yield process
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
