"""Approximation operators (Munos 2006, 2.1): from values at a few states to values at all of them."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from scipy.spatial import KDTree, distance

from torchfv.arrays import Floats, Ints
from torchfv.errors import InputError

if TYPE_CHECKING:
    from torchfv.features.factory import BasisSpec

Operator = Callable[[Floats], Floats]
"""Maps `[representative state, column]` linearly to `[state, column]`."""

MAX_ENTRIES = 30_000_000
"""Of an operator's table: 240 MB."""


def projection(coordinates: Floats, starts: Ints, features: BasisSpec, weights: Floats) -> Operator:
    """Weighted least squares on a constant and `features` (equation 7)."""
    import torch

    from torchfv.features.factory import make_basis

    basis = make_basis(features, coordinates.min(0), coordinates.max(0))
    _check_entries("features", len(coordinates), basis.size)
    with torch.no_grad():
        design = np.column_stack([np.ones(len(coordinates)), basis(torch.tensor(coordinates)).numpy()])
    if not np.isfinite(design).all():
        raise InputError("critic.features: must be finite in every state")
    design /= np.where(design.any(0), abs(design).max(0), 1)
    root = np.sqrt(weights)
    fit = np.linalg.pinv(design[starts] * root[:, None], rtol=1e-13) * root
    return lambda values: design @ (fit @ values)


def nearest_neighbours(coordinates: Floats, starts: Ints, count: int) -> Operator:
    """The mean over the `count` nearest representative states."""
    points = _in_unit_cube(coordinates)
    count = min(count, len(starts))
    _check_entries("neighbours", len(points), count)
    nearest = KDTree(points[starts]).query(points, k=range(1, count + 1))[1]
    return lambda values: values[nearest].mean(1)


def kernel_regression(
    coordinates: Floats, starts: Ints, bandwidth: float | None, weights: Floats
) -> Operator:
    """A mean under a Gaussian kernel, by default half as wide as the representative states are apart."""
    points = _in_unit_cube(coordinates)
    _check_entries("approximation", len(points), len(starts))
    if bandwidth is None:
        bandwidth = float(np.median(KDTree(points[starts]).query(points[starts], k=[2])[0])) / 2 or 1.0
    squares = distance.cdist(points, points[starts], "sqeuclidean")
    kernel = np.exp((squares.min(1, keepdims=True) - squares) / bandwidth / bandwidth / 2) * weights
    kernel /= kernel.sum(1, keepdims=True)
    return lambda values: kernel @ values


def _in_unit_cube(coordinates: Floats) -> Floats:
    span = np.ptp(coordinates, axis=0)
    return (coordinates - coordinates.min(0)) / np.where(span > 0, span, 1)


def _check_entries(key: str, rows: int, columns: int) -> None:
    if rows * columns > MAX_ENTRIES:
        raise InputError(
            f"critic.{key}: needs a table of {rows:,} by {columns:,}; the limit is {MAX_ENTRIES:,}"
        )
