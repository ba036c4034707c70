"""What the scans of a store were corrected for, and whether they are alike in that."""

import contextlib
from collections.abc import Iterable, Mapping

from dtxr.cohort.scan import group_of
from dtxr.io.store.node import Node
from dtxr.model.acquisition import Corrected
from dtxr.model.checks import listed
from dtxr.model.errors import DtxrError


def corrections_of(root: Node, scans: Iterable[str]) -> dict[str, Corrected]:
    """Of those finished *scans* whose results have kept a history."""
    return {name: own for name in scans if (own := _corrected(root.child(group_of(name)))) is not None}


def _corrected(node: Node) -> Corrected | None:
    with contextlib.suppress(DtxrError, OSError):
        if "history" in (attrs := node.attrs()):
            return Corrected.of(attrs)
        for name in node.groups():  # the pipeline gave no maps
            if "history" in (attrs := node.child(name).attrs()):
                return Corrected.of(attrs)
    return None


def unlike_distortion(corrections: Mapping[str, Corrected]) -> list[str]:
    """A notice if distortion was corrected in some scans and not in others; or else none."""
    done = [name for name, own in corrections.items() if own.distortion]
    undone = [name for name, own in corrections.items() if not own.distortion]
    if not (done and undone):
        return []
    return [
        f"Distortion was corrected in {len(done):,} scan(s) ({listed(done, 5)}), but not in {len(undone):,} "
        f"({listed(undone, 5)}). That can pass for a difference between people. Give the others a reversed "
        "series or a field map, or correct none, or see that each group has the same share of both."
    ]
