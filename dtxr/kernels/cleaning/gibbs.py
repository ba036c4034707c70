"""Removal of Gibbs ringing by local subvoxel shifts (Kellner et al. 2016).

Ringing vanishes where the image is sampled at the zeros of the sinc. So each line is shifted by many parts
of a voxel, each voxel takes the shift under which its neighbours oscillate least, and is interpolated back.
"""

import functools

import numpy as np
from scipy import fft, ndimage

from dtxr.kernels.jit import Array, aligned, f32, inline, kernel

#: In voxels. Of two that are equally good, the earlier is taken.
SHIFTS = np.r_[0:21, -1:-21:-1] / 40
#: Oscillation is summed over the three steps from the first to the fourth neighbour, on either side.
WIDTH = 9

# A band-limited line is so smooth a function of its shift that seven shifts give all others to 1e-4.
_NODES = np.cos(np.pi * (np.arange(7) + 0.5) / 7) / 2


def unring(signal: Array, across: int) -> Array:
    """(volume, z, y, x), slice by slice along the spatial axis *across*. Zeros and non-finite values stay."""
    out = signal.copy()
    slices = np.moveaxis(out, 1 + across, 1)
    rows, columns = slices.shape[2:]
    down, along = _Lines(rows, columns), _Lines(columns, rows)
    shares = _shares(rows, columns)
    for index in np.ndindex(slices.shape[:2]):
        image = slices[index]
        finite = np.isfinite(image)
        measured = finite & (image != 0)
        if not measured.any():
            continue
        spectrum = fft.rfft2(image if finite.all() else _filled(image, finite))
        first, second = (fft.irfft2(spectrum * share, image.shape) for share in shares)
        np.copyto(image, down.unrung(first) + along.unrung(second.T).T, where=measured)
    return out


def _filled(image: Array, known: Array) -> Array:
    """With the nearest known value in each hole, which makes no new edge."""
    nearest = ndimage.distance_transform_edt(~known, return_distances=False, return_indices=True)
    return np.asarray(image[tuple(nearest)])


def _shares(rows: int, columns: int) -> Array:
    """Two filters that split an image into what rings down its columns and what rings along its rows."""
    low = np.broadcast_arrays(
        1 + np.cos(2 * np.pi * fft.rfftfreq(columns)), 1 + np.cos(2 * np.pi * fft.fftfreq(rows))[:, None]
    )
    return np.asarray(np.array(low) / np.maximum(low[0] + low[1], 1e-12), np.float32)


@functools.cache
def _weights() -> Array:
    """Each shift as a sum of those at the nodes and, last, of the line as it is."""
    weights = np.zeros((len(SHIFTS), len(_NODES) + 1), np.float32)
    weights[1:, :-1] = np.vander(SHIFTS[1:], len(_NODES)) @ np.linalg.inv(np.vander(_NODES))
    weights[0, -1] = 1
    return weights


class _Lines:
    """Room to unring the columns of images of one shape."""

    def __init__(self, length: int, count: int) -> None:
        frequencies = fft.rfftfreq(length)
        ramps = np.exp(2j * np.pi * _NODES[:, None] * frequencies) * (frequencies < 0.5)
        self.ramps = ramps[..., None].astype(np.complex64)
        self.shifted = aligned((len(_NODES) + 1, length, count), np.float32)
        self.steps = aligned((len(_NODES) + 1, count), np.float32)
        self.sizes = aligned((3, len(SHIFTS), count), np.float32)
        self.least = aligned((length, count), np.float32)
        self.best = aligned((length, count), np.int32)
        self.out = np.empty((length, count), np.float32)

    def unrung(self, image: Array) -> Array:
        self.shifted[:-1] = fft.irfft(self.ramps * fft.rfft(image, axis=0), len(image), axis=1)
        self.shifted[-1] = image
        _find_calmest(self.shifted, _weights(), self.steps, self.sizes, self.least, self.best)
        _shift_back(self.shifted, _weights(), SHIFTS, self.least, self.best, self.out)
        return self.out


@inline
def _blend(weights: Array, shift: int, nodes: Array, i: int) -> float:
    total: float = f32(0)
    for node in range(8):
        total += weights[shift, node] * nodes[node, i]
    return total


@kernel
def _find_calmest(
    shifted: Array, weights: Array, steps: Array, sizes: Array, least: Array, best: Array
) -> None:
    """For the three steps from each voxel onwards: the least sum of their sizes, and its shift."""
    nodes, length, count = shifted.shape
    for position in range(length + 2):
        here, after = position % length, (position + 1) % length
        for node in range(nodes):
            for i in range(count):
                steps[node, i] = shifted[node, after, i] - shifted[node, here, i]
        newest = sizes[position % 3]
        for shift in range(len(weights)):
            for i in range(count):
                newest[shift, i] = abs(_blend(weights, shift, steps, i))
        if position < 2:
            continue
        low, chosen = least[position - 2], best[position - 2]
        for i in range(count):
            low[i], chosen[i] = np.inf, 0
        for shift in range(len(weights)):
            for i in range(count):
                total = sizes[0, shift, i] + sizes[1, shift, i] + sizes[2, shift, i]
                so_far, its_shift = low[i], chosen[i]
                chosen[i] = np.int32(shift) if total < so_far else its_shift
                low[i] = total if total < so_far else so_far


@kernel
def _shift_back(shifted: Array, weights: Array, shifts: Array, least: Array, best: Array, out: Array) -> None:
    """Take the shift of each voxel's calmer side, and interpolate linearly to the voxel's own place."""
    nodes, length, count = shifted.shape
    for here in range(length):
        left, right = (here - 4) % length, (here + 1) % length
        before = (here - 1) % length
        for i in range(count):
            shift = best[left if least[left, i] <= least[right, i] else right, i]
            other, part = before if shifts[shift] > 0 else right, f32(abs(shifts[shift]))
            own, beside = f32(0), f32(0)
            for node in range(nodes):
                own += weights[shift, node] * shifted[node, here, i]
                beside += weights[shift, node] * shifted[node, other, i]
            out[here, i] = own + part * (beside - own)
