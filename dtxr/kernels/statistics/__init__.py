"""Permutation tests of a linear model at many elements: voxels, positions, regions or edges."""
