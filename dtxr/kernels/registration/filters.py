"""Symmetric filters of whole fields with several channels, which registration applies at every step."""

import math

import numpy as np

from dtxr.kernels.convolve import Taps
from dtxr.kernels.formulas.channels import eight, store
from dtxr.kernels.jit import Array, inline, kernel, u64

#: Values that are filtered at once. Those that end a row run past it, so every array has this to spare.
_RUN = 24


@inline
def _copy(source: Array, start: int, target: Array, at: int, count: int) -> None:
    for i in range(0, count, 8):
        store(target, at + i, eight(source, start + i))


@kernel
def _filter(
    source: Array, length: int, stride: int, taps: Array, edge: bool, padded: Array, target: Array
) -> None:
    """Rows of this *length*, along the axis whose neighbours lie *stride* apart.

    *taps* run from the middle outwards. *padded* starts as 0.
    """
    margin = (len(taps) - 1) * stride
    for row in range(0, len(source) - _RUN, length):
        for at in range(0, margin if edge else 0, stride):
            _copy(source, row, padded, at, stride)
        _copy(source, row, padded, margin, length)
        for i in range(8):
            padded[u64(margin + length + i)] = 0
        for at in range(0, margin if edge else 0, stride):
            _copy(source, row + length - stride, padded, margin + length + at, stride)
        for start in range(0, length, _RUN):
            low = high = margin + start
            w = taps[0]
            a, b, c = w * eight(padded, low), w * eight(padded, low + 8), w * eight(padded, low + 16)
            for k in range(1, len(taps)):
                low, high, w = low - stride, high + stride, taps[u64(k)]
                a = a + w * (eight(padded, low) + eight(padded, high))
                b = b + w * (eight(padded, low + 8) + eight(padded, high + 8))
                c = c + w * (eight(padded, low + 16) + eight(padded, high + 16))
            store(target, row + start, a)
            store(target, row + start + 8, b)
            store(target, row + start + 16, c)


def filtered(field: Array, taps: Taps, first: int = 0, *, edge: bool = False) -> Array:
    """Along the axes from *first* on, in float32. Beyond its ends the field is 0, or as at the *edge*."""
    source, target = (np.empty(field.size + _RUN, np.float32) for _ in range(2))
    source[: field.size].reshape(field.shape)[...], source[field.size :] = field, 0
    for axis, own in enumerate(taps, first):
        if len(own) > 1 and field.size:
            stride, length = math.prod(field.shape[axis + 1 :]), math.prod(field.shape[axis:])
            padded = np.zeros(length + len(own) * stride + _RUN, np.float32)
            _filter(source, length, stride, own[len(own) // 2 :].astype(np.float32), edge, padded, target)
            source, target = target, source
    return source[: field.size].reshape(field.shape)
