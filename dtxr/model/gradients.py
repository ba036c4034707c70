"""The gradient table: b-values in s/mm² and unit directions in world axes."""

import contextlib
from dataclasses import dataclass
from typing import Self

import numpy as np
import xarray as xr

from dtxr.kernels.fitting.model import design_matrix
from dtxr.kernels.jit import Array
from dtxr.model import checks
from dtxr.model.conform import in_order
from dtxr.model.errors import GradientError, warn
from dtxr.model.variables import labels_of

B_SCALINGS = ("auto", "always", "never")
#: The coordinate that keeps the directions as the scanner applied them, once ``bvec`` follows the head.
NOMINAL = "nominal_bvec"


def awaits_motion(ds: xr.Dataset) -> bool:
    """Whether ``bvec`` is known only once the head's motion has been computed."""
    return NOMINAL in ds and "bvec" in ds and ds["bvec"].chunks is not None


@dataclass(frozen=True, eq=False)
class GradientTable:
    bvals: Array
    bvecs: Array  # (volumes, 3); zero where there is no direction
    b0_threshold: float

    @classmethod
    def of(cls, ds: xr.Dataset) -> Self:
        """The table in a dataset's coordinates."""
        if "bval" not in ds or "bvec" not in ds:
            raise GradientError("The dataset has no bval and bvec. Open the scan with dtxr.open_dwi().")
        if ds["bval"].dims != ("volume",) or set(ds["bvec"].dims) != {"volume", "axis"}:
            raise GradientError(
                f"bval and bvec must run along 'volume' alone, but have {ds['bval'].dims} and "
                f"{ds['bvec'].dims}. Fit scans with different tables one by one, and join the results."
            )
        bvec = in_order(ds["bvec"], "axis", "The gradient table needs 'bvec'")
        # ds.chunk() and xarray.open_zarr() make even these few numbers lazy; no cluster is needed for them.
        small = ds["bval"].variable, bvec.variable.transpose("volume", "axis")
        bvals, bvecs = (variable.compute(scheduler="synchronous").values.astype(float) for variable in small)
        if not (len(bvals) and np.isfinite(bvals).all() and np.isfinite(bvecs).all() and bvals.min() >= 0):
            raise GradientError("bval and bvec must be finite and not empty, and no b-value may be negative.")
        threshold = float(ds["bval"].attrs.get("b0_threshold", _default_threshold(bvals)))
        lengths = np.linalg.norm(bvecs[bvals > threshold], axis=1)
        if (odd := lengths[(lengths > 0) & (np.abs(lengths - 1) > 0.02)]).size:
            raise GradientError(
                f"bvec must hold unit vectors, but one has the length {odd[0]:.3g}. Volumes of different "
                "directions cannot be averaged. For a table that encodes b in its lengths, use "
                "dtxr.from_arrays(), which scales the b-values."
            )
        return cls(bvals, bvecs, threshold)

    @classmethod
    def nominal(cls, ds: xr.Dataset) -> Self:
        """The table for whatever does not depend on how the head turned. It never waits for ``correct``."""
        return cls.of(ds.assign_coords(bvec=ds[NOMINAL].variable) if awaits_motion(ds) else ds)

    @classmethod
    def joined(cls, tables: list[Self], b0_threshold: float | None) -> Self:
        bvals = np.concatenate([table.bvals for table in tables])
        threshold = _default_threshold(bvals) if b0_threshold is None else float(b0_threshold)
        return cls(bvals, np.concatenate([table.bvecs for table in tables]), threshold)

    def take(self, volumes: Array) -> Self:
        """Some of the rows, by index or by condition."""
        return type(self)(self.bvals[volumes], self.bvecs[volumes], self.b0_threshold)

    def coords(self) -> dict[str, xr.Variable]:
        attrs = {"long_name": "b-value", "units": "s/mm2", "b0_threshold": self.b0_threshold}
        return {
            "bval": xr.Variable("volume", self.bvals, attrs),
            "bvec": xr.Variable(
                ("volume", "axis"), self.bvecs, {"long_name": "gradient direction in world axes"}
            ),
            **labels_of("axis"),
        }

    @property
    def baseline(self) -> Array:
        """The volumes that count as b0; with none under the threshold, the lowest shell."""
        low = self.bvals <= self.b0_threshold
        return low if low.any() else np.asarray(self.shell_index == 0)

    @property
    def shell_index(self) -> Array:
        """Each volume's shell, counted upwards. A gap of over 5% between b-values starts a new shell."""
        b = np.where(self.bvals <= self.b0_threshold, 0, self.bvals)
        ordered = np.unique(b)
        starts = ordered[np.diff(ordered, prepend=-np.inf) > 0.05 * ordered]
        return np.asarray(np.searchsorted(starts, b, side="right") - 1)

    def shells(self) -> list[tuple[float, int]]:
        """The mean b-value and the number of volumes of each shell."""
        index = self.shell_index
        return [
            (float(self.bvals[index == i].mean()), int((index == i).sum())) for i in range(index.max() + 1)
        ]

    def describe(self) -> str:
        shells = self.shells()
        if len(shells) > 8:
            return f"{len(self.bvals)} volumes on {len(shells)} shells up to b={self.bvals.max():.4g}"
        return ", ".join(
            f"{count} at b={round(b, 1 if self.bvals.max() > 50 else 4):g}" for b, count in shells
        )

    @property
    def directions(self) -> Array:
        """The directions of the diffusion-weighted volumes."""
        return np.asarray(self.bvecs[(self.bvals > self.b0_threshold) & self.bvecs.any(axis=1)])

    def singular_values(self) -> Array:
        """Of the directions' outer products, in a basis that makes them independent of rotation."""
        rows = design_matrix(np.ones(len(self.directions)), self.directions)[:, :6] / np.sqrt(
            [1, 2, 2, 1, 2, 1]
        )
        return np.asarray(np.linalg.svd(np.vstack([rows, np.zeros((6, 6))]), compute_uv=False))

    def check_determines_tensor(self) -> None:
        """Refuse a table from which no tensor can be fitted."""
        weighted, directed = self.bvals > self.b0_threshold, self.bvecs.any(axis=1)
        if weighted.any() and not len(self.directions):
            raise GradientError(
                "The gradient table cannot determine a tensor: no volume has a direction, as in a "
                "trace-weighted scan. Use .dti.adc() for such a scan."
            )
        if (
            weighted.any()
            and (self.bvals[weighted & ~directed] > self.bvals[weighted & directed].min() / 2).any()
        ):
            raise GradientError(
                f"Volume(s) {np.flatnonzero(weighted & ~directed).tolist()} have a b-value but no direction, "
                "as trace images have, and would be fitted as b0. Drop them with .drop_isel(volume=[…])."
            )
        values = self.singular_values()
        rank = int((values > 2e-3 * values[0]).sum())
        if rank < 6:
            raise GradientError(
                "The gradient table cannot determine a tensor: "
                f"its {len(self.directions)} diffusion-weighted volumes have rank {rank}, and 6 independent "
                "directions are needed. Use .dti.adc() for such a scan."
            )
        design = design_matrix(self.bvals / self.bvals.max(), self.bvecs)
        unexplained = design[:, 6] - design[:, :6] @ np.linalg.lstsq(design[:, :6], design[:, 6])[0]
        if (unexplained**2).mean() <= 3e-4:
            raise GradientError(
                "The gradient table cannot determine a tensor: "
                f"with {self.describe()}, S0 and the diffusivity cannot be told apart. "
                "Include a b0 volume or a second shell."
            )

    def up_to(self, max_b: object) -> Array:
        """The volumes of the shells up to a b-value, give or take 5%; ``"auto"`` is for a tensor."""
        is_auto = isinstance(max_b, str) and max_b == "auto"
        top = self.highest_for_a_tensor() if is_auto else checks.number("max_b", max_b)
        return np.asarray(np.array([b for b, _ in self.shells()])[self.shell_index] <= 1.05 * top)

    def highest_for_a_tensor(self) -> float:
        """The b-value up to which shells suit a tensor: 1500, or else the first that determines one."""
        shell_b = np.array([b for b, _ in self.shells()])[self.shell_index]
        for top in np.unique([1500.0, *shell_b[shell_b > 1500]]).tolist():
            low = shell_b <= 1.05 * top
            if low.any() and self.bvals[low].max() >= 500:
                with contextlib.suppress(GradientError):
                    self.take(low).check_determines_tensor()
                    return top
        return float(self.bvals.max())


def different(directions: Array) -> int:
    """How many directions there are, if those within 2° of an earlier one count as its repeats."""
    close = np.abs(np.einsum("vi,wi->vw", directions, directions)) > np.cos(np.radians(2))
    return int((~np.tril(close, -1).any(axis=1)).sum())


def clean_table(
    bvals: Array, bvecs: Array, frame: Array, *, name: str, b0_threshold: float | None, b_scaling: str
) -> GradientTable:
    """Turn a table as found into a sound one, saying what was assumed.

    *frame* takes the vectors to world axes; *name* is where they came from.
    """
    checks.choice("b_scaling", b_scaling, B_SCALINGS)
    if b0_threshold is not None:
        checks.number("b0_threshold", b0_threshold)
    bvals = np.where(np.isnan(bvals) & ~np.nan_to_num(bvecs).any(axis=1), 0, bvals)  # NaN for b0
    if (bad := np.flatnonzero(~np.isfinite(bvals) | (bvals < 0))).size:
        raise GradientError(f"{name}: volume {bad[0]} has the b-value {bvals[bad[0]]}; it must be 0 or more.")
    bvecs = np.where(np.isnan(bvecs).all(axis=1, keepdims=True), 0, bvecs)
    if (bad := np.flatnonzero(~np.isfinite(bvecs).all(axis=1))).size:
        raise GradientError(
            f"{name}: volume {bad[0]} has the vector {bvecs[bad[0]].tolist()}, which is not finite."
        )

    lengths = np.linalg.norm(bvecs, axis=1)
    pointed = lengths > 1e-6
    bvals = _scaled(bvals, lengths, pointed, name, b_scaling)
    world = bvecs @ frame.T
    world = np.where(pointed[:, None], world / np.maximum(np.linalg.norm(world, axis=1), 1e-30)[:, None], 0)

    threshold = _default_threshold(bvals) if pointed.any() else 50.0  # a run may be all b0
    return GradientTable(bvals, world, threshold if b0_threshold is None else float(b0_threshold))


def _default_threshold(bvals: Array) -> float:
    """50 s/mm², unless the table plainly works on another scale."""
    lowest, threshold = bvals.min(), min(50.0, 0.1 * bvals.max())
    if threshold < lowest <= 0.3 * bvals.max():  # small-animal scanners label their b0 with 150 or so
        return float(bvals[bvals <= 1.2 * lowest].max())
    return float(threshold)


def _scaled(bvals: Array, lengths: Array, pointed: Array, name: str, b_scaling: str) -> Array:
    """MRtrix's rule: if any squared length is over 1% from one, b is scaled by the squared lengths."""
    squares = np.where(pointed, lengths, 1) ** 2
    weighted = pointed & (bvals > min(50.0, 0.1 * bvals.max()))
    odd = bool((np.abs(np.log(squares[weighted])) > 0.01).any())
    if b_scaling == "never" or (b_scaling == "auto" and not odd):
        return bvals
    if b_scaling == "auto":
        warn(
            f"{name}: the gradient vectors have lengths from {lengths[weighted].min():.4g} to "
            f"{lengths[weighted].max():.4g}, so each b-value was scaled by its vector's squared length, as "
            "MRtrix3 does. Pass b_scaling='never' to keep the b-values, or 'always' to agree."
        )
    return np.asarray(bvals * squares)


def warn_if_off_axis(share: float, name: str) -> None:
    if share > 0.005:
        warn(
            f"{name}: each b-matrix was reduced to its trace and main axis; "
            f"up to {share:.1%} lies off that axis."
        )


def warn_if_odd_units(table: GradientTable, name: str) -> None:
    top = table.bvals.max()
    if 0 < top < 30 or top > 1e6:
        unit, factor = ("ms/µm²", "multiply them by 1000") if top < 30 else ("s/m²", "divide them by 1e6")
        warn(
            f"{name}: the largest b-value is {top:g}, which looks like {unit}. dtxr takes b in s/mm², "
            f"so diffusivities will be off unless you {factor}."
        )
