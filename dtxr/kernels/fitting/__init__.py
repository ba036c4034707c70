"""Tensor estimation.

The model is ln S = X·x, where x holds the six tensor components and ln S0 (Westin (13)). `lanes` solves
the common case across many voxels in float32; `voxel` solves the hard cases one by one in float64;
`nonlinear` adds the iterative estimators; `driver` decides which voxel goes where.
"""
