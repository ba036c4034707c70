"""The template that ``dtxr normalize`` builds and keeps in its output, and how an atlas gets to it."""

import xarray as xr

from dtxr import functions, warping
from dtxr.cohort.bookkeeping import record_of
from dtxr.cohort.scan import group_of
from dtxr.cohort.templates.copies import Template
from dtxr.io.store.maps import read_dataset
from dtxr.io.store.node import Node
from dtxr.model.errors import warn
from dtxr.model.grid import Grid
from dtxr.ops.labels import whole_numbers

#: Its group in the store, and the attribute ``made_by`` that tells it from a group of the user's.
GROUP, MADE_BY = "template", "dtxr normalize"


def is_built(root: Node) -> bool:
    return root.child(GROUP).attrs().get("made_by") == MADE_BY


def under(root: Node, scan: str) -> xr.Dataset | None:
    """The built template, if that is the one on which this scan's maps lie."""
    note = (record_of(root.child(group_of(scan))) or {}).get("template")
    if note is None or not is_built(root):
        return None
    template = read_dataset(root.child(GROUP)).compute()
    return template if Template.of(template, "", True).digest == note["digest"] else None


def brought_to(
    own: xr.Dataset, template: xr.DataArray | None, atlas: xr.DataArray | None
) -> tuple[xr.DataArray | None, xr.DataArray | None]:
    """Another template and its atlas, in the space of a study's own. What is on its grid is there already."""
    grid = Grid.of(own)
    if template is None or Grid.of(template).matches(grid):
        if atlas is not None and not Grid.of(atlas).matches(grid):
            warn(
                "The scans lie on the study's own template, and the atlas is not on its grid, so the "
                "regions' names may be wrong. Pass the FA map that the atlas was drawn on as --template, and "
                "the atlas is brought over."
            )
        return template, atlas
    # The study's template is the source: its tensors are then taken by their FA.
    transform = functions.register(own, template).compute().inverse
    if atlas is not None and not Grid.of(atlas).matches(grid):
        whole = atlas.copy(data=whole_numbers(atlas.values))
        atlas = warping.warp(whole, transform, interpolation="nearest")
    return warping.warp(template, transform, interpolation="trilinear"), atlas
