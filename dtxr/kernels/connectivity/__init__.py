"""From seeds to a map of the whole brain: the methods of Park VIII.A that need only tensors.

All work on a `lattice` of the voxels that have a tensor, in index space, where the grid's tilt and voxel
sizes are part of the tensors.
"""
