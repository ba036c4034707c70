"""Synthetic scans with known truth."""

from dtxr.phantoms.scan import phantom

__all__ = ["phantom"]
