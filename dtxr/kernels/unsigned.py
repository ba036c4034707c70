"""Casts for indices in compiled code. An unsigned index is not tested for counting from the end.

numba makes a float of the sum of a signed and an unsigned number, so cast both.
"""

from typing import Any

import numpy as np

u32: Any = np.uint32
u64: Any = np.uint64
