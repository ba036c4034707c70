"""Whether the scan that a run is given is the one whose result has its name."""

import functools
import itertools
import os

from dtxr.cohort.bookkeeping import Record, files_of, source_now
from dtxr.cohort.inputs import digest_now, move_of, moved, stamp_at
from dtxr.cohort.scan import DICOM, Scan, origin_of
from dtxr.cohort.store import Store
from dtxr.model.errors import FileError, StoreError

#: How many other scans are asked whether the whole study has moved.
_WITNESSES = 5


class Ownership:
    def __init__(self, store: Store, overwrite: bool) -> None:
        self._store, self._overwrite = store, overwrite
        self._has_moved = functools.cache(self._study_has_moved)

    def check(self, scan: Scan, record: Record) -> bool:
        """Raise if it is another scan. False if that cannot be told, and ``overwrite=True`` must decide."""
        old, new = record["path"], origin_of(scan)
        if self._store.alone or record["name"] == scan.name:
            if old == new or _is_same_file(old, new):
                return True
            if "source" not in record:  # format 1 knows no contents, but its result is kept in any case
                before, now = record["inputs"].get(old), stamp_at(new)
                if not os.path.lexists(old) or (before and now and _to_seconds(before) == _to_seconds(now)):
                    return True
                if digest_now(old) == digest_now(new):
                    return True
            elif (source := source_now(scan)) is None:
                raise FileError(f"{files_of(scan)['dwi']} does not exist, or cannot be read.")
            elif source == record["source"] or self._has_moved(move_of(old, new)):
                return True
        is_gone = not os.path.lexists(old) and not old.startswith(DICOM) and "://" not in old
        if is_gone and self._overwrite:
            return False
        raise taken(scan, record, is_gone)

    @functools.cached_property
    def _images(self) -> list[tuple[str, str]]:
        """The paths and digests of some stored scans."""
        ledger = self._store.ledger
        states = filter(None, map(ledger.state, ledger.groups()[:200]))
        inputs = (state.record["inputs"] for state in states if state.record and "source" in state.record)
        images = (own.get("voxels", own["dwi"]) for own in inputs)
        return [(image["path"], image["digest"]) for image in images if image["path"]]

    def _study_has_moved(self, move: tuple[str, str]) -> bool:
        """Whether another stored scan, with the same contents, lies where this move would have put it."""
        places = ((moved(path, move), digest) for path, digest in self._images if moved(path, move) != path)
        there = ((path, digest) for path, digest in places if os.path.exists(path))  # noqa: PTH110
        return any(digest_now(path) == digest for path, digest in itertools.islice(there, _WITNESSES))


def _is_same_file(old: str, new: str) -> bool:
    return not old.startswith(DICOM) and os.path.realpath(old) == os.path.realpath(new)


def _to_seconds(stamp: list[int]) -> tuple[int, int]:
    return stamp[0], stamp[1] // 10**9 if len(stamp) > 1 else 0


def taken(scan: Scan, record: Record, is_gone: bool = False) -> StoreError:
    return StoreError(
        f"The name {scan.name!r} is taken by another scan, {record['path']}. Give this one its own name, "
        "in a manifest's column 'name'; or take the other out with dtxr.remove_scans()."
        + (" If it is the same scan, moved and changed, pass overwrite=True." if is_gone else "")
    )
