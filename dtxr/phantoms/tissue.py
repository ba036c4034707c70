"""What a phantom is made of, and how it is painted."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np

from dtxr.kernels.fields import UPPER
from dtxr.kernels.jit import Array

IDENTITY = np.eye(3)[UPPER]

#: Diffusivities in mm²/s, along and across a fibre.
WHITE = (1.7e-3, 0.3e-3)
GREY, FLUID = 0.8e-3, 3.0e-3


def fibre(direction: Array, along: float = WHITE[0], across: float = WHITE[1]) -> Array:
    """Cylindrical tensors (n, 6) about directions (n, 3) of any length."""
    unit = direction / np.linalg.norm(direction, axis=-1, keepdims=True).clip(1e-12)
    return np.asarray(across * IDENTITY + (along - across) * unit[..., UPPER[0]] * unit[..., UPPER[1]])


def edge(depth: Array, softness: float) -> Array:
    """The share of a voxel inside a surface that its centre lies *depth* within."""
    return np.asarray(np.clip(0.5 + depth / softness, 0, 1))


class Crossings(NamedTuple):
    """The points where bundles meet, and the tissues whose mean is the tensor there."""

    points: Array  # their numbers
    shares: list[Array]
    tensors: list[Array]

    def attenuation(self, design: Array, chosen: Array) -> Array:
        """(volumes, points): the sum of the tissues' own signals, at the *chosen* ones."""
        parts = zip(self.shares, self.tensors, strict=True)
        return np.asarray(
            sum(s[chosen] * np.exp(np.einsum("vc,nc->vn", design, t[chosen])) for s, t in parts)
        )


@dataclass
class Tissue:
    """The truth at a list of points."""

    tensor: Array  # (n, 6)
    s0: Array
    labels: Array
    names: dict[int, str] = field(default_factory=dict)
    facts: dict[str, Any] = field(default_factory=dict)  # sizes in mm, for measuring against
    crossings: Crossings | None = None

    @classmethod
    def uniform(cls, n: int, s0: float = 1000, diffusivity: float = GREY) -> Self:
        return cls(np.tile(diffusivity * IDENTITY, (n, 1)), np.full(n, float(s0)), np.zeros(n, np.uint8))

    def paint(self, name: str, share: Array, tensor: Array, s0: float = 1000) -> None:
        """Mix in a tissue. It gets the next label, wherever it fills over half of a voxel."""
        if self.crossings is not None:
            at, shares, tensors = self.crossings
            shares = [*(old * (1 - share[at]) for old in shares), share[at]]
            self.crossings = Crossings(at, shares, [*tensors, np.broadcast_to(tensor, self.tensor.shape)[at]])
        self.tensor += share[:, None] * (tensor - self.tensor)
        self.s0 += share * (s0 - self.s0)
        self.label(name, share > 0.5)

    def label(self, name: str, where: Any) -> None:
        self.names[len(self.names) + 1] = name
        self.labels[where] = len(self.names)

    def paint_bundles(self, bundles: dict[str, tuple[Array, Array]], s0: float = 1000) -> None:
        """Mix in fibre bundles, each a share and directions. Where they meet, their tensors are averaged."""
        total = np.asarray(sum(share for share, _ in bundles.values()))
        mean = (
            sum(share[:, None] * fibre(direction) for share, direction in bundles.values())
            / np.maximum(total, 1e-9)[:, None]
        )
        filled = np.minimum(total, 1)
        at = np.flatnonzero(sum(share > 0 for share, _ in bundles.values()) > 1)
        self.crossings = Crossings(
            at,
            [1 - filled[at], *(share[at] * filled[at] / total[at] for share, _ in bundles.values())],
            [self.tensor[at], *(fibre(np.broadcast_to(d, (len(total), 3))[at]) for _, d in bundles.values())],
        )
        self.tensor += filled[:, None] * (mean - self.tensor)
        self.s0 += filled * (s0 - self.s0)
        for name, (share, _) in bundles.items():
            self.label(name, share > 0.5)
        if len(bundles) > 1:
            self.label("crossing", sum(share > 0.5 for share, _ in bundles.values()) > 1)
