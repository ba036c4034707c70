"""Counter-based random numbers: a draw depends on its keys alone, never on who drew before."""

import numpy as np

from dtxr.kernels.jit import inline

u64 = np.uint64


@inline
def mix(state: int, key: int) -> int:
    """64 random bits from two integers (the SplitMix64 finaliser)."""
    z = u64(state) + (u64(key) + u64(1)) * u64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> u64(30))) * u64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> u64(27))) * u64(0x94D049BB133111EB)
    return z ^ (z >> u64(31))  # type: ignore[return-value]


@inline
def uniform(state: int, key: int) -> float:
    """A number in (0, 1)."""
    return (np.int64(mix(state, key) >> u64(11)) + 0.5) * 2.0**-53


@inline
def sign(bits: int, k: int) -> float:
    """±1 from bit *k* mod 64."""
    return 2.0 * np.int64((u64(bits) >> u64(k & 63)) & u64(1)) - 1.0
