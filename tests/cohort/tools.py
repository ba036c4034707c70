"""Runs without a cluster, on scans that say who they are, and kills at any write."""

import contextlib
import itertools
import warnings
from pathlib import Path
from unittest import mock

import nibabel as nib
import numpy as np
import xarray as xr

import dtxr
from dtxr.cohort import cluster, driver
from dtxr.cohort.job import Job
from dtxr.io.store import disk
from dtxr.io.store.node import Node
from dtxr.io.store.sharing import ledger, owner, work

NO_PROCESS = 2**22 + 1  # above any number that Linux gives out


def put_scan(path, value, shape=(2, 2, 2)):
    """A scan whose every sample is *value*."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    nib.save(nib.Nifti1Image(np.full((*shape, 7), value, np.float32), np.eye(4)), path)
    np.savetxt(path.with_suffix(".bval"), [[0] + [1000] * 6], fmt="%d")
    vectors = [[0, 0, 0], *np.eye(3), *((1 - np.eye(3)) / np.sqrt(2))]
    np.savetxt(path.with_suffix(".bvec"), np.transpose(vectors))
    return path


def save_labels(image, path):
    nib.save(nib.Nifti1Image(image.values.T.astype(np.int16), image.dti.affine), path)


def cohort_of(folder, **values):
    return dtxr.open_cohort([put_scan(folder / f"{name}.nii", value) for name, value in values.items()])


def times(factor, part=None):
    """A pipeline whose map ``v`` is the scan's value times *factor*; also in a group, if *part* names one."""

    def scaled(ds):
        maps = (ds.dwi.isel(volume=0, drop=True) * factor).to_dataset(name="v").assign_attrs(ds.attrs)
        return {"maps": maps, **({part: maps} if part else {})}

    return scaled


def value(store, group=None):
    with warnings.catch_warnings(action="ignore"):
        return float(dtxr.open_zarr(store, group=group).v.mean())


def kept_values(store, unless_damaged=False):
    found = []
    for row in dtxr.list_kept(store).itertuples():
        with contextlib.suppress(dtxr.StoreError if unless_damaged else ()):
            found.append((row.scan, value(row.path)))
    return sorted(found)


def table(store):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* mixes the results")
        return dtxr.cohort_table(store)


def add_own(store, group, number=-1.0):
    dtxr.to_zarr(xr.Dataset({"v": ("own", [number])}), store, group=group, overwrite=True)


def tree(store):
    with warnings.catch_warnings(action="ignore"):  # of a root that is not listed
        return xr.open_datatree(store, engine="zarr")


def files(store):
    node = Node.at(store)
    return {file[len(node.path) + 1 :]: node.fs.cat_file(file) for file in node.fs.find(node.path)}


def traces(store, text):
    return [name for name, data in files(store).items() if text in name or text.encode() in data]


def _in_turn(batch, plans):
    for plan in plans:
        job = Job(plan.scan, batch.pipeline, batch.publisher.new_stage(plan), 1)
        batch._finish(plan, job, job())


def run(cohort, pipeline, store, **options):
    """The first letters of the statuses."""
    return "".join(status[0] for status in run_table(cohort, pipeline, store, **options).status)


def run_table(cohort, pipeline, store, **options):
    with (
        mock.patch.object(cluster, "connected", lambda *_: contextlib.nullcontext((None, 1))),
        mock.patch.object(driver._Batch, "side_by_side", _in_turn),
    ):
        return cohort.run(pipeline, store, spread=False, progress=False, **options)


class Killed(BaseException):
    pass


def survives(writes, action):
    """Call *action* in a process that dies after so many *writes*: from then on it can change nothing."""
    count = itertools.count()

    def mortal(function):
        def call(*arguments, **options):
            if next(count) >= writes:
                raise Killed
            return function(*arguments, **options)

        return call

    def dead_owner():
        return f"{owner.machine()}-{NO_PROCESS}-{disk.unique()}"

    with contextlib.ExitStack() as stack, contextlib.suppress(Killed):
        for name in ("write", "rename", "delete", "copy"):
            stack.enter_context(mock.patch.object(disk, name, mortal(getattr(disk, name))))
        for module in (work, ledger):
            stack.enter_context(mock.patch.object(module, "new_owner", dead_owner))
        action()
        return True
    return False
