"""Tensor estimation.

The model is ln S = X·x, where x holds the six tensor components and ln S0 (Westin (13)). `linear`,
`nonlinear` and `robust` work across many voxels in float32, with the arithmetic of `lanes`. `voxel` and
`positive` take the hard cases one by one in float64. `driver` decides which voxel goes where.
"""
