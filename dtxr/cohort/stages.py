"""What the earlier stages of a store know of its scans, and of those that never reached it."""

from typing import NamedTuple

from dtxr.cohort.bookkeeping import Record
from dtxr.cohort.states import lineages, states_of
from dtxr.io.store.node import Node
from dtxr.model.checks import listed


class Past(NamedTuple):
    """Of a scan in a later stage."""

    first: Node | None  # its result in the first stage, if that can be reached
    warnings: list[str]


def earlier_stages(root: Node) -> tuple[dict[str, Past], list[str]]:
    """The past of each finished scan that has one; and a notice, if scans were lost on the way."""
    states = states_of(root)
    later = {name: own.record for name, own in states.items() if own.record and "upstream" in own.record}
    found = lineages(root, later)
    stores = {node.root: node.ancestors[0] for line in found.values() for node, _ in line}
    undone = {name for store in stores.values() for name, own in states_of(store).items() if not own.record}
    lost = sorted(undone - set(states))
    notice = (
        f"{len(lost):,} scan(s) are missing here, since they failed or are yet to run in an earlier stage: "
        f"{listed(lost)}. That stage's report says why."
    )
    return {name: _past(line) for name, line in found.items()}, [notice] * bool(lost)


def _past(line: list[tuple[Node, Record]]) -> Past:
    first = line[-1][0] if line and "upstream" not in line[-1][1] else None
    return Past(first, [words for _, record in reversed(line) for words in record["warnings"]])
