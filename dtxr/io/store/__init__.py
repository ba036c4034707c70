"""Zarr stores. `node` knows where a group is and what it holds, `staging` replaces one safely,
`maps` and `streamlines` fill them, and read them through a `snapshot`. `sharing` lets many write to one.
"""
