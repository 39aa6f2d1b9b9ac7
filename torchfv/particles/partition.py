"""Partitions: from states to the numbers of their cells."""

from collections import defaultdict
from itertools import count

import numpy as np
import torch
from torch import Tensor

from torchfv.arrays import Floats

_HALVINGS = 48
"""The most cuts in all; each is one bit of a point's code."""
_FINEST = 16
"""The most times that one coordinate is halved."""


class Partition:
    """The cells of a grid, numbered from 0 as they are met. A cell keeps its number, and `len` counts them.

    Args:
        widths: of a cell, along all coordinates or along each. An infinite one ignores its coordinate.
    """

    def __init__(self, widths: Tensor | float = 1.0) -> None:
        self._widths, self._factors = np.asarray(widths, float), np.zeros(0, np.int64)
        self._numbers: defaultdict[int, int] = defaultdict(count().__next__)

    def __len__(self) -> int:
        return len(self._numbers)

    def __call__(self, states: Tensor) -> Tensor:
        """`[...]`, int64, for `states` `[..., coordinate]`."""
        if not len(self._factors):  # Two of a million cells share a key with odds near 1e-7.
            self._factors = np.random.default_rng(0).integers(2**63, size=states.shape[-1])
        keys = np.floor(states.numpy(force=True) / self._widths).astype(np.int64) @ self._factors
        numbers = np.fromiter(map(self._numbers.__getitem__, keys.ravel().tolist()), np.int64, keys.size)
        return torch.from_numpy(numbers.reshape(keys.shape)).to(states.device)


def are_whole(points: Floats) -> bool:
    """Whether all the coordinates of `points` are whole numbers, so that a table can hold them."""
    return bool((points == np.rint(points)).all())


def enclosing(points: Floats, box: Floats | None = None) -> Floats:
    """`[2, coordinate]`: the lower and upper corner of the least box that holds `points` and `box`."""
    points = points if box is None else np.vstack([points, box])
    return np.stack([points.min(0), points.max(0)])


def finest_cells(points: Floats, box: Floats, most: int) -> Tensor:
    """The partition of `points` `[point, coordinate]` by the finest grid with at most `most` cells in use.

    The `box` that holds them is halved along each coordinate in turn, for as long as the occupied cells are
    few enough. A coordinate of whole numbers is cut only between them. The cuts are the bits of a Morton
    code, so that one sort counts the cells of every grid at once.
    """
    offsets, spans = points - box[0], box[1] - box[0]
    whole = (offsets == np.rint(offsets)).all(0) & (spans < 2**_FINEST)
    depths = np.where(whole, np.ceil(np.log2(spans + 1)), _FINEST).astype(int)
    scales = np.where(whole, 1, (2**_FINEST - 1) / np.where(whole, 1, spans))
    digits = (offsets * scales).astype(np.int64).T.copy()
    cuts = [
        (axis, depth - turn)
        for turn in range(1, _FINEST + 1)
        for axis, depth in enumerate(depths)
        if turn <= depth
    ]
    codes = np.zeros(len(points), np.int64)
    for axis, bit in cuts[:_HALVINGS]:
        codes = 2 * codes + (digits[axis] >> bit & 1)
    ordered = np.sort(codes)
    # Neighbours in this order part at the highest bit in which they differ.
    partings = np.sort(np.frexp((ordered[1:] ^ ordered[:-1]).astype(float))[1])
    dropped = partings[-most] if len(partings) >= most else 0
    return torch.from_numpy(np.unique(codes >> dropped, return_inverse=True)[1])
