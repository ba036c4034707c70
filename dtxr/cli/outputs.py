"""``dtxr export`` and ``dtxr report``."""

from pathlib import Path
from typing import Annotated, Any

import typer

import dtxr
from dtxr.cli.options import (
    Bval,
    Bvec,
    Grad,
    Group,
    Mask,
    Overwrite,
    Series,
    check_free,
    given,
    is_dicom,
    open_any,
    store_kind,
)
from dtxr.model.errors import collecting, warn


def export(
    path: Annotated[str, typer.Argument(help="A store; or a scan, which is masked and fitted first.")],
    folder: Annotated[Path, typer.Argument(help="Where the files go.")],
    convention: Annotated[str, typer.Option(help="fsl, mrtrix, ants, dipy, nrrd or bids.")] = "fsl",
    format: Annotated[
        str | None,
        typer.Option(help="mif, in place of NIfTI, for mrtrix. For streamlines: tck, trk, trx or vtk."),
    ] = None,
    prefix: Annotated[str, typer.Option(help="How each file name starts.")] = "dti",
    group: Group = None,
    bval: Bval = None,
    bvec: Bvec = None,
    grad: Grad = None,
    mask: Mask = None,
    overwrite: Overwrite = False,
    series: Series = None,
) -> None:
    """Write maps, vectors, tensors or streamlines as another program would."""
    from dtxr.model.gradients import GradientTable
    from dtxr.model.progress import doing

    options: dict[str, Any] = {"convention": convention, "prefix": prefix, "overwrite": overwrite}
    if store_kind(path, group) == "tractogram":
        return _export_tracts(
            dtxr.open_tracts(path, group=group), folder / f"{prefix}.{format or 'tck'}", overwrite
        )
    with doing("export"):
        ds = open_any(path, group, bval=bval, bvec=bvec, grad=grad, mask=mask, series=series)
        if "dwi" in ds:
            ds, directed = dtxr.auto_mask(ds, replace=False), GradientTable.nominal(ds).bvecs.any()
            ds = dtxr.eigen(dtxr.shape_measures(dtxr.fit(ds))) if directed else dtxr.adc(ds)
        written = dtxr.export(ds, folder, **options, **given(format=format))
    print(*written, sep="\n")


def _export_tracts(tracts: "dtxr.Tractogram", file: Path, overwrite: bool) -> None:
    check_free([file], overwrite)
    tracts.save(file)
    print(file)


def report(
    path: Annotated[str, typer.Argument(help="A scan, or the store of one scan or of a cohort.")],
    output: Annotated[Path, typer.Argument(help="The HTML page to write.")] = Path("report.html"),
    group: Group = None,
    bval: Bval = None,
    bvec: Bvec = None,
    grad: Grad = None,
    mask: Mask = None,
    series: Series = None,
) -> None:
    """Write a quality report as one self-contained HTML page."""
    from dtxr.model.progress import doing

    with doing("report"):
        if store_kind(path, group) == "cohort":
            page = dtxr.cohort_report(path, output)
        else:
            with collecting() as notes:
                ds = open_any(path, group, bval=bval, bvec=bvec, grad=grad, mask=mask, series=series)
            for note in notes:
                warn(note)
            notes += _warnings_of_the_run(path, group)
            title = None if is_dicom(path) else group or Path(path).name
            page = dtxr.report(ds, output, title=title, notes=notes)
    print(page)


def _warnings_of_the_run(path: str, group: str | None) -> list[str]:
    """Those of the scan that a stored result belongs to."""
    from dtxr.cohort.bookkeeping import record_of
    from dtxr.io.store.node import Node

    if store_kind(path, group) is None:
        return []
    node = Node.at(path, group).in_its_hierarchy()
    records = filter(None, map(record_of, (node, *reversed(node.ancestors))))
    return next((list(record["warnings"]) for record in records), [])
