"""The mathematics: NumPy arrays in, NumPy arrays out.

A tensor field is ``(6, ...)`` in the order xx, xy, xz, yy, yz, zz. Each module pairs compiled loops with
the plain functions that allocate for them; only the plain functions are called from outside.
"""
