"""Short names for the types of NumPy arrays."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Indices = NDArray[np.uint32]
"""Unsigned, which spares compiled loops a test for counting from the end."""


def unique_rows(rows: Floats) -> tuple[Floats, Ints]:
    """The distinct rows, and where each row stands among them; much quicker than `np.unique` with an axis."""
    rows = np.ascontiguousarray(rows + 0.0)  # Adding zero removes the sign of -0.0.
    packed = rows.view(f"V{rows.shape[1] * rows.itemsize}")[:, 0]
    _, firsts, places = np.unique(packed, return_index=True, return_inverse=True)
    return rows[firsts], places
