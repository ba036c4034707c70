"""More than one fibre in a voxel: orientation distributions, their peaks, and mixture models."""
