"""Fits, eigensystems and smoothing."""

from functools import partial

import dask
import numpy as np
from dipy.core.gradients import gradient_table
from dipy.reconst.dti import TensorModel
from scipy import ndimage

import dtxr
from benchmarks.harness import agree, in_turns, mrtrix, rate, speed_up, tensor_error, timed
from dtxr.kernels.fields import SQUARE, UPPER
from dtxr.kernels.formulas import PACK


def _dipy(bench, signal, method, **options):
    model = TensorModel(
        gradient_table(bench.scan.bval.values, bvecs=bench.scan.bvec.values), fit_method=method, **options
    )
    return model.fit(signal)


def fits(bench):
    file = bench.scratch / "tensor.nii"
    ours, theirs, maps, _ = in_turns(
        lambda: dtxr.open_dwi(bench.plain, **bench.table).dti.fit("iwls").compute(),
        lambda: mrtrix("dwi2tensor", *bench.fslgrad, bench.plain, file),
        repeats=3,
    )
    reference = dtxr.open_tensor(file, convention="mrtrix").tensor.values
    agree("iwls and dwi2tensor", tensor_error(maps.tensor.values, reference, bench.sound), 1e-3)
    yield speed_up(
        "`iwls`, every voxel, file to memory", ours, "`dwi2tensor`", theirs, 15 if PACK > 16 else 11
    )  # AVX-512

    inside, signal = bench.scan["mask"].values, np.moveaxis(bench.scan.dwi.values, 0, -1)
    for method, count, target, limit in (
        ("wls", None, 50, 1e-3),
        ("nlls", 20_000, 30, 1e-3),
        ("restore", 4_000, 30, 1e-3),
    ):
        voxels = np.flatnonzero(inside)[:: 1 if count is None else inside.sum() // count]
        samples = signal.reshape(-1, signal.shape[-1])[voxels]
        ours, theirs, maps, fitted = in_turns(
            lambda method=method: bench.scan.dti.fit(method).compute(),
            lambda method=method, samples=samples: _dipy(bench, samples, method.upper()),
            repeats=3 if method == "wls" else 1,
        )
        reference, valid = (
            fitted.quadratic_form[:, *UPPER].T,
            bench.sound.ravel()[voxels] & (fitted.evals[:, 2] > 1e-6),
        )
        # The two RESTOREs differ on samples near the threshold, and DIPY's NLLS stops early in a few voxels.
        error = tensor_error(
            maps.tensor.values.reshape(6, -1)[:, voxels], reference, valid, 99 if method == "wls" else 50
        )
        agree(f"{method} and DIPY", error, limit)
        yield rate(
            f"`{method}` in memory",
            inside.sum() / ours,
            "DIPY's `TensorModel`",
            len(voxels) / theirs,
            "voxels",
            target,
        )


def measures(bench):
    maps = bench.scan.drop_vars("mask").dti.fit()[["tensor"]].persist()
    six = maps.tensor.values
    found = np.nan_to_num(six).any(axis=0)
    matrices = np.ascontiguousarray(six[:, found].T[:, SQUARE])
    ours, theirs, result, (values, _) = in_turns(
        lambda: maps.dti.eigen().dti.shape_measures().persist(), lambda: np.linalg.eigh(matrices), repeats=3
    )
    agree(
        "The eigenvalues", tensor_error(result.eigenvalues.values[:, found], values.T[::-1], ..., 99.9), 1e-5
    )
    yield speed_up("eigensystem and nine measures", ours, "`numpy.linalg.eigh` alone", theirs, 10)

    maps = bench.maps[["tensor", "mask"]]
    six, sigma = np.nan_to_num(maps.tensor.values), 2 / np.linalg.norm(maps.dti.affine[:3, 2::-1], axis=0)
    each = [dask.delayed(ndimage.gaussian_filter)(component, sigma) for component in six]
    ours, theirs, result, plain = in_turns(
        lambda: maps.dti.smooth(2.0).persist(), lambda: dask.compute(*each), 15
    )
    deep = ndimage.minimum_filter(np.isfinite(maps.tensor.values[0]), 11, mode="constant")
    agree("The smoothed tensors", tensor_error(result.tensor.values, np.stack(plain), deep, 100), 1e-4)
    yield speed_up("`smooth`, masked", ours, "`scipy.ndimage.gaussian_filter`", theirs, 1.5)
    held = maps.compute()
    ours, _ = timed(lambda: held.dti.smooth(2.0), 9)
    yield speed_up("the same without Dask, on one thread", ours, "the same, on two", theirs)


def scaling(bench):
    whole = bench.scan.drop_vars("mask")
    for work, lazy in (
        ("`iwls`", whole.dti.fit("iwls")),
        ("tracking", bench.maps.dti.track(integrator="euler", n_seeds=200_000).lengths()),
    ):
        one, two, *_ = in_turns(*(partial(dask.persist, lazy, num_workers=n) for n in (1, 2)), rounds=7)
        yield speed_up(f"{work} on two threads", two, "one thread", one, 1.7)
    empty = bench.scan.assign(mask=bench.scan["mask"] & False).persist()
    nothing, full = (timed(lambda ds=ds: ds.dti.fit("iwls").persist(), 9)[0] for ds in (empty, whole))
    yield speed_up("`iwls` when all is background", nothing, "every voxel", full)
