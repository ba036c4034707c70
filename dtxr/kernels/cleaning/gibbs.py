"""Removal of Gibbs ringing by local subvoxel shifts (Kellner et al. 2016).

Ringing vanishes where the image is sampled at the zeros of the sinc. So each line is shifted by many parts
of a voxel, each voxel takes the shift under which its neighbours oscillate least, and is interpolated back.
"""

import functools

import numpy as np
from scipy import fft

from dtxr.kernels.fields import nearest_known
from dtxr.kernels.jit import Array, aligned, f32, inline, kernel

#: In voxels. Of two that are equally good, the earlier is taken.
SHIFTS = np.r_[0:21, -1:-21:-1] / 40
#: Oscillation is summed over the three steps from the first to the fourth neighbour, on either side.
WIDTH = 9

# A band-limited line is so smooth a function of its shift that seven shifts give all others to 1e-4.
_NODES = np.cos(np.pi * (np.arange(7) + 0.5) / 7) / 2
# Lines that are searched at once. Their steps at each node, least sum and chosen shift lie at fixed places
# in one array, so that the compiler knows them apart and vectorises.
_TILE = 32
_LEAST, _CHOSEN = 8 * _TILE, 9 * _TILE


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
        # The nearest known value in each hole makes no new edge.
        spectrum = fft.rfft2(image if finite.all() else image[nearest_known(finite)])
        first, second = (fft.irfft2(spectrum * share, image.shape) for share in shares)
        np.copyto(image, down.unrung(first) + along.unrung(second.T).T, where=measured)
    return out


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
        frequencies = fft.rfftfreq(length)[:, None]
        ramps = np.exp(2j * np.pi * _NODES * frequencies) * (frequencies < 0.5)
        self.ramps = ramps[..., None].astype(np.complex64)
        self.shifted = aligned((length, len(_NODES) + 1, count), np.float32)
        self.work = aligned((_CHOSEN + _TILE,), np.float32)
        self.sizes = aligned((len(SHIFTS), 2 * _TILE), np.float32)
        self.least = np.empty((length, count), np.float32)
        self.best = np.empty((length, count), np.uint8)
        self.out = np.empty((length, count), np.float32)

    def unrung(self, image: Array) -> Array:
        self.shifted[:, :-1] = fft.irfft(self.ramps * fft.rfft(image, axis=0)[:, None], len(image), axis=0)
        self.shifted[:, -1] = image
        _find_calmest(self.shifted, _weights(), self.work, self.sizes, self.least, self.best)
        _shift_back(self.shifted, _weights(), SHIFTS, self.least, self.best, self.out)
        return self.out


@inline
def _try_shift(shift: float, weights: Array, work: Array, sizes: Array) -> None:
    """*sizes* holds those of the last two steps under this shift."""
    w = weights[0], weights[1], weights[2], weights[3], weights[4], weights[5], weights[6], weights[7]
    for i in range(_TILE):
        step = w[0] * work[i] + w[1] * work[_TILE + i] + w[2] * work[2 * _TILE + i]
        step = step + w[3] * work[3 * _TILE + i] + w[4] * work[4 * _TILE + i] + w[5] * work[5 * _TILE + i]
        size = abs(step + w[6] * work[6 * _TILE + i] + w[7] * work[7 * _TILE + i])
        total = sizes[i] + sizes[_TILE + i] + size
        sizes[i], sizes[_TILE + i] = sizes[_TILE + i], size
        least, chosen = work[_LEAST + i], work[_CHOSEN + i]
        # Without abs(), these compile to masked stores, which are very slow on AMD's processors.
        work[_CHOSEN + i] = abs(shift if total < least else chosen)
        work[_LEAST + i] = abs(min(least, total))


@kernel
def _find_calmest(
    shifted: Array, weights: Array, work: Array, sizes: Array, least: Array, best: Array
) -> None:
    """For the three steps from each voxel onwards: the least sum of their sizes, and its shift."""
    length, nodes, count = shifted.shape
    for start in range(0, count, _TILE):
        lines = min(_TILE, count - start)
        for position in range(length + 2):
            for node in range(nodes):
                here = shifted[position % length, node, start:]
                after, steps = shifted[(position + 1) % length, node, start:], work[node * _TILE :]
                for i in range(lines):
                    steps[i] = after[i] - here[i]
            for i in range(_TILE):
                work[_LEAST + i], work[_CHOSEN + i] = np.inf, 0
            for shift in range(len(weights)):
                _try_shift(f32(shift), weights[shift], work, sizes[shift])
            for i in range(lines if position >= 2 else 0):
                least[position - 2, start + i] = work[_LEAST + i]
                best[position - 2, start + i] = work[_CHOSEN + i]


@kernel
def _shift_back(shifted: Array, weights: Array, shifts: Array, least: Array, best: Array, out: Array) -> None:
    """Take the shift of each voxel's calmer side, and interpolate linearly to the voxel's own place."""
    length, _, count = shifted.shape
    for here in range(length):
        left, before, right = (here - 4) % length, (here - 1) % length, (here + 1) % length
        for i in range(count):
            on_left, on_right = best[left, i], best[right, i]
            shift = on_left if least[left, i] <= least[right, i] else on_right
            backward, forward = f32(max(shifts[shift], 0)), f32(max(-shifts[shift], 0))
            total = f32(0)
            for node in range(8):
                own = shifted[here, node, i]
                own += backward * (shifted[before, node, i] - own) + forward * (shifted[right, node, i] - own)
                total += weights[shift, node] * own
            out[here, i] = total
