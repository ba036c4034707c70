"""The store through which the zarr library reads a snapshot: it has every chunk checked."""

import asyncio
import json
from typing import TYPE_CHECKING, Any, Self

from zarr.storage import WrapperStore

from dtxr.io.store.node import METADATA

if TYPE_CHECKING:
    from dtxr.io.store.snapshot import Snapshot


class Guarded(WrapperStore[Any]):
    def __init__(self, store: Any, snapshot: "Snapshot") -> None:
        super().__init__(store)
        self._snapshot = snapshot

    def _with_store(self, store: Any) -> Self:
        return type(self)(store, self._snapshot)

    def __str__(self) -> str:
        return str(self._store)

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        if key == METADATA:
            return prototype.buffer.from_bytes(json.dumps(self._snapshot.document).encode())
        value = await self._store.get(key, prototype, byte_range)
        if "/" in key and not key.endswith(METADATA):
            data = None if value is None else value.as_numpy_array()
            if self._snapshot.node.is_local:
                self._snapshot.check(key, data)
            else:
                await asyncio.to_thread(self._snapshot.check, key, data)
        return value
