"""Options that several subcommands share, how a PATH is opened, and how messages name them."""

import os
import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from dtxr.model.errors import FileError, ParameterError

if TYPE_CHECKING:
    import xarray as xr

Bval = Annotated[Path | None, typer.Option(help="A scan's b-values, if they are not beside it.")]
Bvec = Annotated[Path | None, typer.Option(help="A scan's FSL directions, if they are not beside it.")]
Grad = Annotated[Path | None, typer.Option(help="A scan's table in one file, such as MRtrix's .b.")]
Mask = Annotated[Path | None, typer.Option(help="A scan's brain mask.")]
Series = Annotated[
    str | None, typer.Option(help="Which series of a DICOM folder: its number or description.")
]
Group = Annotated[str | None, typer.Option(help="A group within a store, such as a scan of a cohort.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace results that exist.")]
Output = Annotated[str, typer.Argument(help="The Zarr store: a path or a URL.")]
Scheduler = Annotated[str | None, typer.Option(help="The address of a running Dask scheduler.")]
Table = Annotated[Path | None, typer.Option(help="Save a cohort's statistics as .csv or .tsv.")]

_FLAGS = ("bval", "bvec", "grad", "group", "convention", "series")
_COMPARING = "test|data|blocks|contrast|permutations|correction|alternative|variance_by|min_share|cluster_p"


def given(**options: Path | str | None) -> dict[str, Any]:
    stated = {name: value for name, value in options.items() if value is not None}
    return {name: value.absolute() if isinstance(value, Path) else value for name, value in stated.items()}


def check_cluster(scheduler: str | None, workers: int | None) -> None:
    if scheduler is not None and workers is not None:
        raise ParameterError("--workers sizes a local cluster, so it cannot go with --scheduler.")


def check_free(paths: list[Path], overwrite: bool) -> None:
    if not overwrite and (taken := [path for path in paths if path.exists()]):
        raise FileError(f"{taken[0]} exists. Pass --overwrite to replace it, or name another folder.")


def check_quotes(arguments: list[str]) -> None:
    """The shell splits a bare formula into words, and makes its ~ the home folder."""
    is_split = arguments[:1] == ["compare"] and "~" not in "".join(arguments[2:3])
    if is_split and arguments[3:4] in (["~"], [os.path.expanduser("~")]):  # noqa: PTH111
        raise ParameterError('Put the formula in quotes, as in: dtxr compare STORE "fa ~ group + age"')


def is_dicom(path: str) -> bool:
    from dtxr.cohort.sources import is_dicom_scan

    return "://" not in path and is_dicom_scan(Path(path).expanduser())


def is_store(path: str) -> bool:
    return "://" in path or (Path(path).expanduser().is_dir() and not is_dicom(path))


def store_kind(path: str, group: str | None) -> str | None:
    """dataset, tractogram or cohort; None for a file."""
    from dtxr.cohort.bids import bids_images
    from dtxr.io.store.node import Node

    if "://" not in path and next(bids_images(Path(path).expanduser()), None):
        raise ParameterError(
            f"{path} is a BIDS study. Name one of its scans; or make a store of it first, as in: "
            "dtxr run routine STUDY study.zarr"
        )
    return Node.at(path, group).finished_kind() if is_store(path) else None


def open_any(path: str, group: str | None, **files: Any) -> "xr.Dataset":
    """A store, a tensor image that says what it is, or a scan."""
    import dtxr
    from dtxr.io.formats import is_image, read_header
    from dtxr.model.errors import collecting

    if is_store(path):
        return dtxr.open_zarr(path, group=group)
    if not is_image(path):
        return dtxr.open_dwi(path, **given(**files))
    with collecting():
        header = read_header(path)
    if header.tensor_convention is not None and header.gradients is None and header.n_volumes <= 9:
        return dtxr.open_tensor(path, mask=files.get("mask"))
    return dtxr.open_dwi(path, **given(**files))


def for_the_shell(message: Any, flags: bool = True) -> str:
    """A message on one line, with its advice in the command's terms. A cohort takes no *flags* for a scan."""
    text = " ".join(str(message).splitlines())
    for name in ("overwrite=True", *(f"{key}=" for key in _FLAGS if flags)):
        text = text.replace(f" {name}", f" --{name.partition('=')[0]}")
    if not flags and re.search(r" (bval|bvec|grad|series)=", text):
        text += " For a cohort, that is a column of a manifest, or goes under open: in the recipe."
    text = re.sub(rf"(?<![^ ])({_COMPARING})=(?:'([^']*)')?", _as_flag, text)
    text = text.replace("select one scan of each.", "select one scan of each, as with --only session=pre.")
    text = re.sub(r"use Recipe\(\.\.\., (template|atlas|names|response)=\.\.\.\)", r"pass --\1", text)
    if found := re.search(r" (b0_threshold|b_scaling|bvec_frame|phase_encoding|readout_time)=", text):
        text += f" With dtxr run, {found[1]} goes under open: in a recipe."
    return text


def _as_flag(found: re.Match[str]) -> str:
    return f"--{found[1].replace('_', '-')} {found[2] or ''}".rstrip()
