"""``ds.dti``: every operation as a method, for chaining."""

import functools
from typing import TYPE_CHECKING, Any

from dtxr import functions, warping
from dtxr.io import export
from dtxr.io.arguments import opening
from dtxr.io.store import maps
from dtxr.kernels.jit import Array
from dtxr.model.grid import Grid
from dtxr.model.methods import OnDataset, OnFirstUse, method
from dtxr.model.progress import shown, shown_methods
from dtxr.ops import colors, eigenvalues, fit, gradients, macrostructure, mask, measures
from dtxr.ops.cleaning import denoise, unring
from dtxr.ops.fibers import mixtures, peaks, regularize

if TYPE_CHECKING:
    from dtxr.plot.views import Views


@functools.cache
def _views() -> "type[Views]":
    """The views, taking image files where they want maps. matplotlib takes a while to import."""
    from dtxr.plot import alignment
    from dtxr.plot import maps as views
    from dtxr.plot import significance as findings
    from dtxr.plot.views import Views

    @shown_methods("plot.")
    class FileViews(Views):
        __doc__ = Views.__doc__
        slices = method(opening(views.slices, "map", "over"))
        mosaic = method(opening(views.mosaic, "map"))
        edges = method(opening(alignment.edges, "map", anywhere=("target",)))
        significance = method(opening(findings.significance, anywhere=("over",)))

    return FileViews


@shown_methods()
class DtiAccessor(OnDataset):
    """dtxr's operations on a dataset. Each is also a plain function of the same name in `dtxr`."""

    @property
    def affine(self) -> Array:
        """The 4×4 matrix from indices along x, y, z to world RAS+ millimetres. It follows any selection."""
        return Grid.of(self._ds).affine

    denoise = method(denoise.denoise)
    unring = method(unring.unring)
    correct = method(functions.correct)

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

    odf = method(functions.odf)
    peaks = method(peaks.peaks)

    warp = method(warping.warp, takes_arrays=True)
    resample = method(warping.resample, takes_arrays=True)
    register = method(functions.register)
    normalize = method(functions.normalize)

    multi_tensor = method(mixtures.multi_tensor)
    ball_and_sticks = method(mixtures.ball_and_sticks)
    regularize_directions = method(regularize.regularize_directions)

    track = method(functions.track)

    connectivity = method(functions.connectivity)
    paths = method(functions.paths)

    glm = method(functions.glm)
    clusters = method(functions.clusters)

    to_zarr = method(maps.to_zarr)
    export = method(export.export)

    @property
    def plot(self) -> "Views":
        """Pictures, as in ``ds.dti.plot.direction()``."""
        return _views()(self._ds)

    @OnFirstUse
    @staticmethod
    def report() -> Any:
        from dtxr.reports.scan import report

        return shown(method(report))
