"""A statistic as a height that clusters are made of: close to the normal deviate of the same p."""

import math

import numpy as np

from dtxr.kernels.jit import f32, inline

#: A residual sum of squares is at least this share of the total, which keeps a perfect fit finite.
LEAST = 1e-10


@inline
def as_z(f: float, q: int, df: float) -> float:
    """Bartlett's χ², then its root or Wilson and Hilferty's."""
    chi = (df + q / 2 - 1) * math.log1p(q * f / df)
    if q == 1:
        return math.sqrt(chi)
    spread = 2 / (9 * q)
    return float(((chi / q) ** (1 / 3) - 1 + spread) / math.sqrt(spread))


@inline
def t_as_z(share: float, df: float) -> float:
    """The size of `as_z` where t² is this *share* of *df*. It is float32, and a loop over it vectorises."""
    return math.sqrt(f32(df - 0.5) * _log1p(share))


@inline
def _log1p(x: float) -> float:
    """Of a float32 that is not negative, to its last bit or two.

    1 + x is a power of two times an m near 1, and log m = 2 artanh((m − 1) / (m + 1)).
    """
    one = f32(1)
    power = np.int32(f32(one + x).view(np.int32) - 0x3F3504F3 >> 23)  # less the bits of √½
    scale = np.int32(127 - power << 23).view(np.float32)
    excess = x * scale + (scale - one)
    s = excess / (f32(2) + excess)
    z = s * s
    series = f32(2) + z * (f32(2 / 3) + z * (f32(2 / 5) + z * (f32(2 / 7) + z * f32(2 / 9))))
    return f32(power) * f32(math.log(2)) + s * series
