"""Short texts that stand for contents. They tell accidents apart, and are no guard against forgery."""

from collections.abc import Iterable
from typing import IO, Any

import xxhash


def digest_of(*values: Any) -> str:
    """Of values whose ``repr`` says all about them."""
    return xxhash.xxh3_128_hexdigest(ascii(values).encode())


def bytes_digest(pieces: Iterable[Any]) -> str:
    digest = xxhash.xxh3_128()
    for piece in pieces:
        digest.update(piece)
    return digest.hexdigest()


def stream_digest(file: IO[bytes]) -> str:
    with file:
        return bytes_digest(iter(lambda: file.read(2**20), b""))
