"""ITK's linear transforms. Each is y = A(x − c) + c + t, with its own parameters for A."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from dtxr.kernels.jit import Array


class Model(NamedTuple):
    size: int  # the number of its parameters
    linear: Callable[[Array, Array], Array]  # A, from the parameters and the fixed parameters
    shift: int | None  # where t starts among the parameters
    fixed: tuple[int, ...] = (3,)  # how many fixed parameters it may have; the first three are c

    def matrix(self, parameters: Array, fixed: Array) -> Array:
        """3×4"""
        linear, centre = self.linear(parameters, fixed), fixed[:3] if len(fixed) else np.zeros(3)
        shift = 0 if self.shift is None else parameters[self.shift : self.shift + 3]
        return np.column_stack([linear, shift + (centre - linear @ centre)])


def _rows(parameters: Array, fixed: Array) -> Array:
    return parameters[:9].reshape(3, 3)


def _euler(parameters: Array, fixed: Array) -> Array:
    """A fourth fixed parameter chooses the order."""
    x, y, z = Rotation.from_rotvec(np.diag(parameters[:3])).as_matrix()
    return np.asarray(z @ y @ x if fixed[3:].any() else z @ x @ y)


def _versor(parameters: Array, fixed: Array) -> Array:
    vector = parameters[:3]
    if vector @ vector > 1.001:
        raise ValueError(f"its versor {vector.tolist()} is longer than 1")
    return np.asarray(Rotation.from_quat([*vector, np.sqrt(max(1 - vector @ vector, 0))]).as_matrix())


def _scaled_versor(parameters: Array, fixed: Array) -> Array:
    """ITK adds the scales and any skews to the rotation; it does not multiply."""
    added = np.diag(parameters[6:9] - 1)
    added[~np.eye(3, dtype=bool)] = parameters[9:] if len(parameters) > 9 else 0
    return np.asarray(_versor(parameters, fixed) + added)


MODELS = {
    "AffineTransform": Model(12, _rows, 9),
    "MatrixOffsetTransformBase": Model(12, _rows, 9),
    "Euler3DTransform": Model(6, _euler, 3, (3, 4)),
    "VersorTransform": Model(3, _versor, None),
    "VersorRigid3DTransform": Model(6, _versor, 3),
    "Similarity3DTransform": Model(7, lambda p, fixed: p[6] * _versor(p, fixed), 3),
    "ScaleVersor3DTransform": Model(9, _scaled_versor, 3),
    "ScaleSkewVersor3DTransform": Model(15, _scaled_versor, 3),
    "ScaleTransform": Model(3, lambda p, _: np.diag(p), None),
    "TranslationTransform": Model(3, lambda *_: np.eye(3), 0, (0,)),
    "IdentityTransform": Model(0, lambda *_: np.eye(3), None, (0,)),
}
