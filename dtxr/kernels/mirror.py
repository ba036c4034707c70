"""Turn 16-bit integers into float32 while reversing each row, as most scans need when they are read.

NumPy does not vectorise a reversed copy, and takes three times as long.
"""

import numpy as np

from dtxr.kernels.jit import Array, f32, kernel


def can_mirror(source: Array, target: Array) -> bool:
    return (
        source.dtype in (np.int16, np.uint16)
        and target.dtype == np.float32
        and source.shape == target.shape
        and all(array.flags.c_contiguous and array.flags.aligned for array in (source, target))
    )


@kernel
def _mirror(source: Array, bits: int, scale: float, target: Array) -> None:
    width = source.shape[1]
    for row in range(source.shape[0]):
        for i in range(width):
            target[row, i] = f32(np.int32(source[row, np.uint64(width - 1 - i)] & bits)) * scale


def mirror(source: Array, scale: float, target: Array) -> None:
    """``target[...] = source[..., ::-1] * scale`` in float32, for arrays that `can_mirror`."""
    # Signed or not, and writable or not, the rows have one type, so the kernel is compiled once.
    rows = source.view(np.int16).reshape(-1, source.shape[-1])
    rows.flags.writeable = False
    _mirror(rows, 0xFFFF if source.dtype == np.uint16 else -1, f32(scale), target.reshape(rows.shape))
