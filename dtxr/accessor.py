"""``ds.dti``: every operation as a method, for chaining."""

from typing import TYPE_CHECKING, Any

from dtxr import functions
from dtxr.io import export
from dtxr.io.store import maps
from dtxr.kernels.jit import Array
from dtxr.model.grid import Grid
from dtxr.model.methods import OnDataset, OnFirstUse, method
from dtxr.ops import colors, eigenvalues, fit, gradients, macrostructure, mask, measures

if TYPE_CHECKING:
    from dtxr.plot.views import Views


class DtiAccessor(OnDataset):
    """dtxr's operations on a dataset. Each is also a plain function of the same name in `dtxr`."""

    @property
    def affine(self) -> Array:
        """The 4×4 matrix from indices along x, y, z to world RAS+ millimetres. It follows any selection."""
        return Grid.of(self._ds).affine

    auto_mask = method(mask.auto_mask)
    select_shells = method(gradients.select_shells)
    check_gradients = method(gradients.check_gradients)
    adc = method(fit.adc)
    fit = method(functions.fit)

    eigen = method(measures.eigen)
    shape_measures = method(measures.shape_measures)
    smooth = method(functions.smooth)
    map_eigenvalues = method(eigenvalues.map_eigenvalues)
    macrostructure = method(macrostructure.macrostructure)
    colors = method(colors.colors)
    region_stats = method(functions.region_stats)

    track = method(functions.track)

    connectivity = method(functions.connectivity)
    paths = method(functions.paths)
    to_zarr = method(maps.to_zarr)
    export = method(export.export)

    @property
    def plot(self) -> "Views":
        """Pictures, as in ``ds.dti.plot.direction()``."""
        from dtxr.plot.views import Views

        return Views(self._ds)

    @OnFirstUse
    @staticmethod
    def report() -> Any:
        from dtxr.reports.scan import report

        return method(report)
