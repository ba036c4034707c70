"""Short packs of neighbouring values that are treated alike, as a voxel's channels are.

A kernel may add, subtract and multiply them itself. Arrays are indexed as if flat.
"""

from typing import Any

from dtxr.kernels.formulas.bridge import formula
from dtxr.kernels.formulas.functions import single
from dtxr.kernels.formulas.memory import run
from dtxr.kernels.formulas.numbers import shuffled


@formula
def four(array: Any, at: int) -> Any:
    return array.flat[run(at, 4)]


@formula
def eight(array: Any, at: int) -> Any:
    return array.flat[run(at, 8)]


@formula
def store(array: Any, at: int, pack: Any) -> None:
    array.flat[run(at, pack.lanes)] = pack


@formula
def unpacked(pack: Any) -> tuple[Any, ...]:
    return tuple(pack[lane] for lane in range(pack.lanes))


@formula
def total(pack: Any) -> Any:
    """In float32. A single number is its own sum."""
    while (half := pack.lanes // 2) > 0:
        pack = shuffled(pack, pack, range(half)) + shuffled(pack, pack, range(half, 2 * half))
    return single(pack[0] if pack.lanes else pack)
