"""The wild bootstrap of the weighted fit.

A replicate gives each residual a random sign and fits again with the same weights. That fit is linear, so
the tensor changes by A⁻¹·Xᵀ·(signs ∘ W·r), with A the normal matrix. A voxel's *record* holds the first six
rows of A⁻¹, then W·r with each residual scaled up by its leverage.
"""

import math

import numpy as np

from dtxr.kernels.algebra import Tensor, Vector, as_tensor, blend, dot
from dtxr.kernels.dense import factorise, normal_matrix, substitute
from dtxr.kernels.eigen import clipped, eigenvalues, eigenvector, eigenvectors
from dtxr.kernels.fitting.model import Model
from dtxr.kernels.fitting.voxel import Voxel, load, new_voxel, predict
from dtxr.kernels.formulas import PACK, ROW, filled, formula, run
from dtxr.kernels.jit import LANES, Array, inner, kernel
from dtxr.kernels.measures import fractional_anisotropy

#: Where the residuals start in a record.
RESIDUALS = 42
#: The fit passes through a sample of more leverage, such as a lone b0. It gets the others' typical residual.
_MAX_LEVERAGE = 0.95


@inner
def _record(design: Array, b_max: float, v: Voxel, inverse: Array, out: Array) -> None:
    predict(design, v.x, v.predicted)
    for k in range(len(design)):
        v.weight[k] = v.usable[k] * math.exp(2.0 * min(v.predicted[k], 50.0))
    normal_matrix(design, v.weight, v.normal)
    if not factorise(v.normal):
        return
    for i in range(7):
        for j in range(7):
            inverse[i, j] = i == j
        substitute(v.normal, inverse[i])
    total, count = 0.0, 0
    for k in range(len(design)):
        leverage = 0.0
        for i in range(7):
            for j in range(7):
                leverage += v.weight[k] * design[k, i] * inverse[i, j] * design[k, j]
        v.work[k] = math.nan
        if v.usable[k] and leverage < _MAX_LEVERAGE:
            v.work[k] = (v.log[k] - v.predicted[k]) * math.sqrt(v.weight[k] / (1.0 - leverage))
            total, count = total + v.work[k] ** 2, count + 1
    if count:
        for i in range(RESIDUALS):
            out[i] = inverse[i // 7, i % 7] / b_max
        for k in range(len(design)):
            residual = math.sqrt(total / count) if math.isnan(v.work[k]) else v.work[k]
            out[RESIDUALS + k] = math.sqrt(v.weight[k]) * residual


@kernel
def _records(signal: Array, fitted: Array, model: Model, v: Voxel, inverse: Array, out: Array) -> None:
    for n in range(len(out)):
        peak = load(signal[n], v)
        for i in range(6):
            v.x[i] = fitted[n, i] * model.b_max
        v.x[6] = math.log(fitted[n, 6] / peak)
        _record(model.design, model.b_max, v, inverse, out[n])


def records(dwi: Array, tensor: Array, s0: Array, model: Model) -> tuple[Array, Array]:
    """Where there is a fit, and those voxels' records. One without a spare sample is all zeros."""
    inside = np.isfinite(s0)
    signal, fitted = (
        np.ascontiguousarray(a.T, np.float32)
        for a in (dwi[:, inside], np.vstack([tensor[:, inside], s0[inside]]))
    )
    out = np.zeros((len(signal), RESIDUALS + len(dwi)), np.float32)
    _records(signal, fitted, model, new_voxel(len(dwi)), np.zeros((7, 7)), out)
    return inside, out


@formula
def _everywhere(t: Tensor) -> Tensor:
    xx, xy, xz, yy, yz, zz = map(filled, t)
    return xx, xy, xz, yy, yz, zz


@formula
def _moved(t: Tensor, influence: Array, k: int, signs: Array, block: int) -> Tensor:
    """Each lane's replicate, after sample *k* has had its sign."""
    xx, xy, xz, yy, yz, zz = (influence[k, i] for i in range(6))
    return blend(t, signs[block, k, ROW], (xx, xy, xz, yy, yz, zz))


@formula
def _compare(t: Tensor, e1: Vector, out: Array, n: int, start: int) -> None:
    values = eigenvalues(t)
    v, cosine = clipped(values), dot(eigenvector(t, values[0]), e1)
    out[0, n, run(start)] = 1.0 - cosine * cosine
    out[1, n, run(start)] = fractional_anisotropy(v)
    out[2, n, run(start)] = (v[0] + v[1] + v[2]) * (1.0 / 3.0)


@kernel
def _resample(tensors: Array, held: Array, design: Array, signs: Array, influence: Array, out: Array) -> None:
    for n in range(len(tensors)):
        fitted, record = as_tensor(tensors[n]), held[n]
        e1 = eigenvectors(fitted, eigenvalues(fitted))[0]
        for k in range(len(design)):
            for i in range(6):
                total = 0.0
                for j in range(7):
                    total += record[7 * i + j] * design[k, j]
                influence[k, i] = total * record[RESIDUALS + k]
        for block in range(len(signs)):
            t = _everywhere(fitted)
            for k in range(len(design)):
                t = _moved(t, influence, k, signs, block)
            _compare(t, e1, out, n, block * PACK)


def uncertainty(
    dwi: Array, tensor: Array, s0: Array, *, model: Model, count: int, random_seed: int
) -> tuple[Array, Array, Array]:
    """The 95% cone of the principal direction in degrees, and the standard errors of FA and MD.

    All voxels share one table of signs, so that the result does not depend on chunking.
    """
    inside, held = records(dwi, tensor, s0, model)
    tensors, blocks = np.ascontiguousarray(tensor[:, inside].T, np.float32), math.ceil(count / LANES)
    signs = np.random.default_rng(random_seed).choice([-1.0, 1.0], (blocks, len(dwi), LANES))
    signs = np.ascontiguousarray(signs.reshape(blocks, len(dwi), -1, PACK).swapaxes(1, 2))
    signs = signs.reshape(-1, len(dwi), PACK)[: math.ceil(count / PACK)]
    found, batch = np.empty((3, len(held)), np.float32), max(1, 512 // blocks)
    for start in range(0, len(held), batch):
        part = slice(start, start + batch)
        draws = np.empty((3, len(held[part]), len(signs) * PACK), np.float32)
        _resample(tensors[part], held[part], model.design, signs, np.empty((len(dwi), 6)), draws)
        sine = np.sqrt(np.sort(draws[0, :, :count], axis=1)[:, round(0.95 * (count - 1))].clip(0, 1))
        found[0, part], found[1:, part] = (
            np.degrees(np.arcsin(sine)),
            draws[1:, :, :count].std(axis=2, ddof=1),
        )
    maps = np.full((3, *s0.shape), np.nan, np.float32)
    maps[:, inside] = np.where(held[:, 0] > 0, found, np.nan)
    return maps[0], maps[1], maps[2]
