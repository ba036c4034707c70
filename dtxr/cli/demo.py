"""``dtxr demo``."""

import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import dtxr
from dtxr.cli.options import Overwrite, check_free
from dtxr.model.errors import ParameterError

if TYPE_CHECKING:
    import xarray as xr

_FILES = ("dwi.nii.gz", "dwi.bval", "dwi.bvec", "maps.zarr", "tracts.trk", "overview.png")


def demo(
    out: Annotated[Path, typer.Argument(help="The folder to write.")] = Path("demo"),
    overwrite: Overwrite = False,
    study: Annotated[
        bool, typer.Option("--study", help="Take twelve people to a group result instead, in a few minutes.")
    ] = False,
    effect: Annotated[
        float | None,
        typer.Option(help="With --study: the share by which the patients' FA is lower. By default 0.2."),
    ] = None,
) -> None:
    """Write a synthetic brain as NIfTI, and take it to tensors, maps, tracts and a picture."""
    from dtxr.model.progress import doing, step

    if study:
        from dtxr.cli.demo_study import run_study

        return run_study(out, 0.2 if effect is None else effect, overwrite)
    if effect is not None:
        raise ParameterError("--effect is the difference between two groups. Pass --study too.")
    image, _, _, store, trk, picture = paths = [out / name for name in _FILES]
    check_free(paths, overwrite)
    start = time.perf_counter()
    with doing("demo"):
        step("scanning a phantom")
        dtxr.save_dwi(dtxr.phantom("head", snr=25), image)
        step("fitting")
        ds = dtxr.open_dwi(image)
        ds.dti.auto_mask().dti.fit().dti.smooth(sigma=1.5).dti.shape_measures().dti.to_zarr(
            store, overwrite=overwrite
        )
        step("tracking")
        maps = dtxr.open_zarr(store).compute()
        tracts = maps.dti.track(min_length=20).compute()
        tracts.save(trk)
        step("drawing")
        _draw(maps, tracts, picture)
    white = maps["fa"] >= 0.3
    print(
        f"A synthetic brain of {int(maps['mask'].sum()):,} voxels, {int(white.sum()):,} of them white matter "
        f"with a mean FA of {float(maps['fa'].where(white).mean()):.2f}.\n"
        f"{len(tracts):,} streamlines, {tracts.lengths().mean():.0f} mm long on average. "
        f"It took {time.perf_counter() - start:.0f} s.\n\n"
        f"  the scan   dtxr.open_dwi({str(image)!r})\n"
        f"  the maps   dtxr.open_zarr({str(store)!r}), or xarray.open_zarr\n"
        f"  the tracts dtxr.open_tracts({str(trk)!r}), or TrackVis, DIPY, nibabel\n"
        f"  a picture  {picture}"
    )


def _draw(maps: "xr.Dataset", tracts: "dtxr.Tractogram", path: Path) -> None:
    from dtxr.io.files import writing
    from dtxr.reports.page import new_figure

    figure = new_figure(12, 8)
    top, bottom = figure.subplots(2, 3, width_ratios=[1, 1, 1.2])
    maps.dti.plot.direction(x=-7, y=-4, z=16, ax=top)
    tracts.plot(ax=bottom)
    with writing(path) as partial:
        figure.savefig(partial, dpi=110, bbox_inches="tight")
