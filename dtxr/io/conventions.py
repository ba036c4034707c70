"""How each program lays out a tensor image. `open_tensor` and `export` both work from this table."""

from typing import NamedTuple

import numpy as np

from dtxr.kernels.jit import Array
from dtxr.model.variables import fixed_labels


class Convention(NamedTuple):
    components: str
    frame: str  # one of the grid's frames

    @property
    def order(self) -> Array:
        """Where each of the file's volumes stands in dtxr's order."""
        return np.array([fixed_labels("component").index(name) for name in self.components.split()])


CONVENTIONS = {
    "fsl": Convention("xx xy xz yy yz zz", "fsl"),
    "mrtrix": Convention("xx yy zz xy xz yz", "world"),
    "ants": Convention("xx xy yy xz yz zz", "voxel"),
    "dipy": Convention("xx xy yy xz yz zz", "fsl"),  # the frame of its bvecs, which are mostly FSL's
    "nrrd": Convention("xx xy xz yy yz zz", "world"),  # or the file's measurement frame
    "bids": Convention("xx xy xz yy yz zz", "world"),  # or the sidecar's Reference
}
