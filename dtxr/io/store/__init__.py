"""Zarr stores. `node` knows where a group is and what it holds, `staging` replaces one safely,
`maps` and `streamlines` fill and read them.
"""
