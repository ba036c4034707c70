"""One head in several poses and sizes, whose headers nibabel has moved."""

import contextlib
import functools
from unittest import mock

import nibabel as nib
import numpy as np

import dtxr
from dtxr.cohort import cluster, driver
from tests.cohort.tools import _in_turn
from tests.registration.known import pose


@functools.cache
def head():
    return dtxr.phantom("head", shape=(30, 34, 26), bvecs=6).compute()


@functools.cache
def truth():
    ds = head()
    return (
        ds.assign(mask=ds.labels > 0)
        .dti.fit()
        .dti.shape_measures(["fa", "md"])[["tensor", "mask", "fa", "md"]]
    )


def placed(degrees=(0, 0, 0), shift=(0, 0, 0), size=1.0):
    return pose(degrees, shift) @ np.diag([size, size, size, 1])


def put_person(folder, name, matrix, *, diffusivity=1.0, slices=slice(None), signal=None):
    """FSL's directions lie in the voxels' axes, so they turn with the header."""
    ds, path = head().isel(z=slices), folder / f"{name}.nii"
    dtxr.save_dwi(ds, path)
    image = nib.load(path, mmap=False)
    values = np.asarray(image.dataobj)
    nib.save(nib.Nifti1Image(values if signal is None else signal(values), matrix @ image.affine), path)
    np.savetxt(path.with_suffix(".bval"), ds.bval.values[None] / diffusivity, fmt="%g")
    return path


def put_image(path, array, matrix=None):
    affine = array.dti.affine if matrix is None else matrix @ array.dti.affine
    nib.save(nib.Nifti1Image(np.nan_to_num(array.values.T).astype(np.float32), affine), path)
    return path


def scrambled(values):
    """A brain of the right outline, with nothing in its place."""
    inside, values = values[..., 0] > 0, values.copy()
    values[inside] = np.random.default_rng(0).permutation(values[inside])
    return values


@contextlib.contextmanager
def in_this_process():
    with (
        mock.patch.object(
            cluster, "connected", lambda *_: contextlib.nullcontext((mock.Mock(nthreads=dict), 1))
        ),
        mock.patch.object(driver._Batch, "side_by_side", _in_turn),
    ):
        yield
