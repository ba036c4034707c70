"""``ds.dti.plot``."""

from typing import Any

from dtxr.model.methods import OnDataset, method
from dtxr.model.progress import shown_methods
from dtxr.ops.statistics.findings import statistic_in
from dtxr.plot import alignment, charts, fibers, fibers3d, maps, profiles, scenes, significance, tensors


@shown_methods("plot.")
class Views(OnDataset):
    """Pictures of a dataset. Each computes only what it shows."""

    def __call__(self, **options: Any) -> Any:
        """The view that suits the data: colour FA, fibres, a profile, a connectome, findings, or a map."""
        if statistic_in(self._ds):
            return self.significance(**options)
        views: dict[str, Any] = {
            "tensor": self.direction,
            "odf": self.odfs,
            "peak_direction": self.peaks,
            "centroid": self.profile,
            "source": self.connectome,
        }
        other = self.profile if "position" in self._ds.dims else self.slices
        return next((view for name, view in views.items() if name in self._ds), other)(**options)

    direction = method(maps.direction)
    shape = method(maps.shape)
    mosaic = method(maps.mosaic)
    scales = method(maps.scales)
    slices = method(maps.slices)
    edges = method(alignment.edges)
    jacobian = method(alignment.jacobian)
    arrows = method(tensors.arrows)
    glyphs = method(tensors.glyphs)
    odfs = method(fibers.odfs)
    peaks = method(fibers.peaks)
    triangle = method(charts.triangle)
    mountain = method(charts.mountain)
    gradients = method(charts.gradients)
    residuals = method(charts.residuals)
    profile = method(profiles.profile)
    connectome = method(charts.connectome)
    significance = method(significance.significance)
    glyphs3d = method(scenes.glyphs3d)
    odfs3d = method(fibers3d.odfs3d)
    peaks3d = method(fibers3d.peaks3d)
    isosurface = method(scenes.isosurface)
