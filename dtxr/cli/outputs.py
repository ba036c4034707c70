"""``dtxr export`` and ``dtxr report``."""

from pathlib import Path
from typing import Annotated, Any

import typer

import dtxr
from dtxr.cli.options import Bval, Bvec, Grad, Group, Mask, Overwrite, open_any, store_kind
from dtxr.model.errors import collecting, warn


def export(
    path: Annotated[str, typer.Argument(help="A store; or a scan, which is masked and fitted first.")],
    folder: Annotated[Path, typer.Argument(help="Where the files go.")],
    convention: Annotated[str, typer.Option(help="fsl, mrtrix, ants, dipy, nrrd or bids.")] = "fsl",
    prefix: Annotated[str, typer.Option(help="How each file name starts.")] = "dti",
    group: Group = None,
    bval: Bval = None,
    bvec: Bvec = None,
    grad: Grad = None,
    mask: Mask = None,
    overwrite: Overwrite = False,
) -> None:
    """Write maps, vectors and tensors as another program would."""
    ds = open_any(path, group, bval=bval, bvec=bvec, grad=grad, mask=mask)
    if "dwi" in ds:
        ds = dtxr.eigen(dtxr.shape_measures(dtxr.fit(dtxr.auto_mask(ds, replace=False))))
    options: dict[str, Any] = {"convention": convention, "prefix": prefix, "overwrite": overwrite}
    print(*dtxr.export(ds, folder, **options), sep="\n")


def report(
    path: Annotated[str, typer.Argument(help="A scan, or the store of one scan or of a cohort.")],
    output: Annotated[Path, typer.Argument(help="The HTML page to write.")] = Path("report.html"),
    group: Group = None,
    bval: Bval = None,
    bvec: Bvec = None,
    grad: Grad = None,
    mask: Mask = None,
) -> None:
    """Write a quality report as one self-contained HTML page."""
    if store_kind(path, group) == "cohort":
        print(dtxr.cohort_report(path, output))
        return
    with collecting() as notes:
        ds = open_any(path, group, bval=bval, bvec=bvec, grad=grad, mask=mask)
    for note in notes:
        warn(note)
    print(dtxr.report(ds, output, title=group or Path(path).name, notes=notes))
