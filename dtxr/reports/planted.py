"""The page on a synthetic study: where its effect was put, beside where the test found one."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure
from scipy import ndimage

from dtxr.io.files import PathLike
from dtxr.model.variables import SPACE
from dtxr.plot.maps import slices
from dtxr.plot.significance import significance
from dtxr.reports import page
from dtxr.reports.comparison import table_of

_ALPHA = 0.05


def what_was_put(name: str, effect: float) -> str:
    if not effect:
        return "Patients and controls differ only by chance."
    return f"In the patients, FA is {100 * effect:g}% lower in the tract {name}."


def save(
    path: PathLike,
    result: xr.Dataset,
    table: pd.DataFrame,
    tract: xr.DataArray,
    name: str,
    effect: float,
    commands: Sequence[str],
    pages: Mapping[str, str],
) -> str:
    """*tract* is a mask on the result's grid, and *pages* are relative links. Returns the verdict."""
    verdict = _verdict(result, tract, name)
    parts = [
        page.paragraph(f"{result.attrs['sample']} Each head has its own shape, pose, motion and noise."),
        page.paragraph(what_was_put(name, effect), "level"),
        page.paragraph(verdict, "level"),
        page.picture(figure_of(result, tract, name), "the tract, and the findings on the same slices"),
        *[page.heading("Findings"), table_of(table.reset_index())] * bool(len(table)),
        page.heading("The commands"),
        page.paragraph("A real study takes the same ones."),
        "<pre>" + page.text("\n".join(commands)) + "</pre>",
        page.heading("Their reports"),
        *(f'<p><a href="{page.text(file)}">{page.text(title)}</a></p>' for title, file in pages.items()),
    ]
    page.save(path, "A synthetic study", parts)
    return verdict


def _verdict(result: xr.Dataset, tract: xr.DataArray, name: str) -> str:
    inside = tract.transpose(*SPACE).values
    p, effect = (result[key].transpose(*SPACE).values for key in ("p_corrected", "effect"))
    if not (found := p <= _ALPHA).any():
        return f"The test found nothing: the lowest corrected p is {np.nanmin(p):.2g}."
    near = ndimage.binary_dilation(inside, np.ones((3, 3, 3), bool))
    return (
        f"The test found {found.sum():,} voxels, {near[found].mean():.0%} of them in or beside {name}. "
        f"It found lower FA in {(found & (effect < 0))[inside].mean():.0%} of that tract."
    )


def figure_of(result: xr.Dataset, tract: xr.DataArray, name: str) -> Figure:
    """Both rows cut through the tract's voxel that is nearest to its centre."""
    voxels = np.argwhere(tract.transpose(*SPACE).values)
    middle = voxels[np.linalg.norm(voxels - voxels.mean(axis=0), axis=1).argmin()]
    z, y, x = (float(result[dim][index]) for dim, index in zip(SPACE, middle, strict=True))
    figure = page.new_figure(12, 8.4)
    legend = {"long_name": "the tract", "flag_values": [1], "flag_meanings": name}
    above, below = figure.subplots(2, 3, width_ratios=[1, 1, 1.3])
    slices(result, tract.astype(np.uint8).assign_attrs(legend), over="average", x=x, y=y, z=z, ax=above)
    significance(result, x=x, y=y, z=z, ax=below)
    return figure
