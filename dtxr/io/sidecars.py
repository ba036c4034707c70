"""Which gradient table belongs to an image."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from dtxr.io.bids import inherited
from dtxr.io.folders import starting_with
from dtxr.io.formats import is_image, stem_of
from dtxr.io.formats.header import Header
from dtxr.io.tables import RawTable, TableLike, read_combined, read_fsl
from dtxr.kernels.jit import Array
from dtxr.model.errors import DtxrError, GradientError, warn


def beside(image: Path) -> dict[str, Path]:
    """The table files that an image has or inherits, by the argument of `open_dwi` that each would be."""
    stem = stem_of(image.name)
    try:
        listed = starting_with(image.parent, [stem + ".", stem + "_b", "bval", "bvec"])
    except OSError:  # a folder that may be entered but not listed
        listed = [stem + end for end in (".bval", ".bvec", ".b") if image.with_name(stem + end).exists()]
    files = {name: image.with_name(name) for name in listed}
    folded = {name.lower(): file for name, file in files.items()}

    def first(names: Iterable[str]) -> Path | None:
        return next(filter(None, (files.get(name) or folded.get(name.lower()) for name in names)), None)

    found = {"grad": first(stem + ending for ending in (".b", ".scheme", ".bmat", ".bmtxt"))}
    for kind in ("bval", "bvec"):
        spellings = [kind + plural + text for text in ("", ".txt") for plural in ("", "s")]
        found[kind] = first(stem + joint + spelling for joint in "._" for spelling in spellings) or first(
            spellings
        )
        found[kind] = found[kind] or next(reversed(inherited(image, f".{kind}")), None)
    return {kind: file for kind, file in found.items() if file is not None and not is_image(file)}


def find_table(
    header: Header, bval: TableLike | None, bvec: TableLike | None, grad: TableLike | None, frame: str | None
) -> RawTable:
    """The table that the user named; or else the image's own, a `.b` beside it, or a `.bvec`, in
    that order. *frame* is what the user said of its axes.
    """
    volumes, image = header.n_volumes, str(header.path)
    if grad is not None:
        return read_combined(grad, volumes, image)
    if bval is None and bvec is None and header.gradients is not None:
        bvals, bvecs = header.gradients
        if len(bvals) != volumes:
            raise GradientError(
                f"{image} has {volumes} volumes but {len(bvals)} gradients in its header. "
                "Pass the matching table with grad=."
            )
        if frame not in (None, "world"):
            warn(f"{image} has its own table, in known axes, so bvec_frame={frame!r} is not applied.")
        return RawTable(bvals, bvecs, "world", image, certain=True)

    files = beside(header.path)
    has_fsl = (bval is not None or "bval" in files) and (bvec is not None or "bvec" in files)
    if (
        bval is None
        and bvec is None
        and "grad" in files
        and (not has_fsl or files["grad"].suffix.lower() == ".b")
    ):
        table = read_combined(files["grad"], volumes, image)
        if not has_fsl:
            return table
        # With both beside the image, a stated frame is that of the .bvec: a .b is in world axes.
        compare(
            table,
            files["bval"],
            files["bvec"],
            header.grid.frame("voxel" if frame == "voxel" else "fsl"),
            image,
        )
        return table._replace(certain=table.frame == "world")
    if volumes < 7 and bvec is None and "bvec" not in files and (bval is not None or "bval" in files):
        bvec, has_fsl = np.zeros((3, volumes)), True  # too few for a tensor: trace images
    if not has_fsl:
        missing = " and ".join(
            f"{stem_of(header.path.name)}.{kind}"
            for kind, given in (("bval", bval), ("bvec", bvec))
            if given is None and kind not in files
        )
        raise GradientError(
            f"{image} has no gradient table: {missing} not found beside it. Pass bval= and bvec=, or grad=."
        )
    return read_fsl(
        files["bval"] if bval is None else bval, files["bvec"] if bvec is None else bvec, volumes, image
    )


def compare(table: RawTable, bval: Path, bvec: Path, frame: Array, image: str) -> None:
    """Warn if the FSL files, which are not used, say something else than the world-axes *table*."""
    try:
        other = read_fsl(bval, bvec, len(table.bvals), image)
    except DtxrError as error:
        warn(f"{table.name} is used. The FSL table beside it is unusable: {error}")
        return
    ours, theirs = np.nan_to_num(table.bvecs), np.nan_to_num(other.bvecs) @ frame.T
    matrices = [
        np.einsum("k,ki,kj->kij", np.nan_to_num(b), g, g)
        for b, g in ((table.bvals, ours), (other.bvals, theirs))
    ]
    if np.abs(matrices[0] - matrices[1]).max() > 0.02 * np.abs(matrices[0]).max():
        warn(
            f"{table.name} and {bvec.name} disagree, as they do in QSIPrep's output. The .b file is used. "
            "To use the other, pass bvec= (and bvec_frame='voxel' if its first axis is not mirrored as "
            "FSL's is)."
        )
