"""The bases themselves."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchfv.arrays import Floats
from torchfv.errors import InputError, check_integer, check_number
from torchfv.features.basis import Basis
from torchfv.imports import locate

_RIDGE_COORDINATES = 3
"""Each ridge reads so many: a queue interacts mostly with its neighbours. Reading all fits far worse."""
_RIDGE_SLOPE = 8.0
"""A ridge rises over about half of the box. Flatter ones are too nearly alike to be told apart."""
_RIDGES_A_COORDINATE, _RIDGES = 128, (384, 640)
"""Each coordinate bends the values in ways of its own. A fit's time grows with the square of the ridges."""


class Scaled(Basis):
    """The coordinates themselves, scaled so that the box runs from 0 to 1."""

    name = "scaled"

    def __init__(self, lower: ArrayLike, upper: ArrayLike) -> None:
        super().__init__(lower, upper)
        self._set_size(len(self.lower))

    def forward(self, states: Tensor) -> Tensor:
        return self._unit(states)

    def affine(self) -> tuple[Floats, Floats]:
        scale = 1 / self._span.double().cpu()
        return torch.diag(scale).numpy(), (-self.lower.cpu() * scale).numpy()


class Logs(Basis):
    """The scaled coordinates and their logarithms, which tell 0 from 1 as well as 10 from 20."""

    name = "logs"

    def __init__(self, lower: ArrayLike, upper: ArrayLike) -> None:
        super().__init__(lower, upper)
        self._set_size(2 * len(self.lower))

    def forward(self, states: Tensor) -> Tensor:
        return torch.cat([self._unit(states), self._log_unit(states) - 0.5], dim=1)


class Smooth(Basis):
    """All quadratics, and `functions` random ridges in the logarithms of the coordinates.

    The value function of a queueing network is quadratic far out, and bends where a queue is nearly empty.
    """

    name = "smooth"
    options = ("functions",)
    slopes: Tensor
    shifts: Tensor
    pairs: Tensor

    def __init__(self, lower: ArrayLike, upper: ArrayLike, functions: int | None = None) -> None:
        super().__init__(lower, upper)
        if functions is None:
            functions = int(np.clip(_RIDGES_A_COORDINATE * len(self.lower), *_RIDGES))
        self.functions, count = check_integer("features.functions", functions, 0), len(self.lower)
        self._set_size(count * (count + 3) // 2 + self.functions)
        generator = torch.Generator().manual_seed(0)
        read = torch.rand(count, self.functions, generator=generator).argsort(0) < _RIDGE_COORDINATES
        slopes = (
            torch.randn(read.shape, generator=generator).double() * read * _RIDGE_SLOPE / read.sum(0).sqrt()
        )
        centres = 0.8 * torch.rand(read.shape, generator=generator) ** 1.5  # Mostly near the lower corner.
        self._keep("slopes", slopes)
        self._keep("shifts", -(slopes * centres).sum(0))
        self._keep("pairs", torch.triu_indices(count, count))

    def forward(self, states: Tensor) -> Tensor:
        unit = self._unit(states)
        ridges = torch.addmm(
            self.shifts.to(states), self._log_unit(states), self.slopes.to(states)
        ).sigmoid_()
        return torch.cat([unit, unit[:, self.pairs[0]] * unit[:, self.pairs[1]], ridges], dim=1)


class Polynomial(Basis):
    """All polynomials up to a total `degree`, as products of Chebyshev polynomials, which stay well apart."""

    name = "polynomial"
    options = ("degree",)
    orders: Tensor

    def __init__(self, lower: ArrayLike, upper: ArrayLike, degree: int = 3) -> None:
        super().__init__(lower, upper)
        self.degree = check_integer("features.degree", degree, 1, 200)
        count = len(self.lower)
        self._set_size(math.comb(count + self.degree, count) - 1)
        terms = (
            torch.bincount(torch.tensor(factors), minlength=count)
            for total in range(1, self.degree + 1)
            for factors in itertools.combinations_with_replacement(range(count), total)
        )
        self._keep("orders", torch.stack(list(terms), dim=1))

    def forward(self, states: Tensor) -> Tensor:
        centred = 2 * self._unit(states) - 1
        chebyshev = [torch.ones_like(centred), centred]
        for _ in range(self.degree - 1):
            chebyshev.append(2 * centred * chebyshev[-1] - chebyshev[-2])
        table = torch.stack(chebyshev, dim=2)
        features = table[:, 0, self.orders[0]]
        for coordinate in range(1, len(self.orders)):
            features = features * table[:, coordinate, self.orders[coordinate]]
        return features


class Radial(Basis):
    """Gaussian bumps on a grid of `centres` a coordinate, `width` grid steps wide."""

    name = "radial"
    options = ("centres", "width")

    def __init__(self, lower: ArrayLike, upper: ArrayLike, centres: int = 7, width: float = 1.0) -> None:
        super().__init__(lower, upper)
        self.centres = check_integer("features.centres", centres, 2)
        self.width = check_number("features.width", width, 0, strict=True)
        self._set_size(self.centres ** len(self.lower))

    def forward(self, states: Tensor) -> Tensor:
        position = self._unit(states).clamp(0, 1) * (self.centres - 1)
        distance = (position[:, :, None] - torch.arange(self.centres).to(states)) / self.width
        features, *others = torch.exp(-distance.square() / 2).unbind(1)
        for bumps in others:
            features = (features[:, :, None] * bumps[:, None, :]).flatten(1)
        return features


class Tiles(Basis):
    """Indicators of the cells of `tilings` shifted grids, each `tiles` cells across the box."""

    name = "tiles"
    options = ("tiles", "tilings")

    def __init__(self, lower: ArrayLike, upper: ArrayLike, tiles: int = 6, tilings: int = 4) -> None:
        super().__init__(lower, upper)
        self.tiles = check_integer("features.tiles", tiles, 1)
        self.tilings = check_integer("features.tilings", tilings, 1)
        self._set_size(self.tilings * (self.tiles + 1) ** len(self.lower))

    def forward(self, states: Tensor) -> Tensor:
        coordinate = torch.arange(len(self.lower), device=states.device)
        tiling = torch.arange(self.tilings, device=states.device)
        # Odd multiples keep the shifts of the grids off the diagonal.
        shifts = (tiling[:, None] * (2 * coordinate + 1) % self.tilings).to(states) / self.tilings
        cells = (self._unit(states).clamp(0, 1)[:, None] * self.tiles + shifts).long()
        index = (cells * (self.tiles + 1) ** coordinate).sum(2) + tiling * (self.size // self.tilings)
        return states.new_zeros(len(states), self.size).scatter_(1, index, 1.0)


class OneHot(Basis):
    """An indicator for each whole-numbered point of the box; other states count as the nearest point."""

    name = "one_hot"
    strides: Tensor

    def __init__(self, lower: ArrayLike, upper: ArrayLike) -> None:
        super().__init__(lower, upper)
        counts = [round(span) + 1 for span in (self.upper - self.lower).tolist()]
        self._set_size(math.prod(counts))
        self._keep("strides", torch.tensor([math.prod(counts[k + 1 :]) for k in range(len(counts))]))

    def forward(self, states: Tensor) -> Tensor:
        lower, upper = self.lower.to(states), self.upper.to(states)
        cells = (states.clamp(lower, upper) - lower).round().long()
        index = (cells * self.strides.to(states.device)).sum(1, keepdim=True)
        return states.new_zeros(len(states), self.size).scatter_(1, index, 1.0)


class Exponential(Basis):
    """x^k ratio^x for k up to `degree`, in each coordinate x: the bases of Munos (2006), 2.6 and 3.3.

    At a ratio of 1 they become x^(k + 1), which is the limit of the space that they span with a constant.
    """

    name = "exponential"
    options = ("ratio", "degree")

    def __init__(
        self, lower: ArrayLike, upper: ArrayLike, ratio: float | None = None, degree: int = 0
    ) -> None:
        super().__init__(lower, upper)
        self.ratio = check_number("features.ratio", ratio, 0, strict=True)
        self.degree = check_integer("features.degree", degree, 0, 200)
        self._set_size(len(self.lower) * (self.degree + 1))

    def forward(self, states: Tensor) -> Tensor:
        unit = self._unit(states)
        peak = (self.upper if self.ratio > 1 else self.lower).to(states)
        growth = unit if self.ratio == 1 else self.ratio ** (states - peak)
        return torch.cat([growth * unit**power for power in range(self.degree + 1)], dim=1)


class Custom(Basis):
    """A user's `function` of the unscaled states, or its import path as "module:name"."""

    name = "custom"
    options = ("function",)

    def __init__(
        self, lower: ArrayLike, upper: ArrayLike, function: Callable[[Tensor], Tensor] | str | None = None
    ) -> None:
        super().__init__(lower, upper)
        found = locate("features", function) if isinstance(function, str) else function
        if not callable(found):
            raise InputError(f"features: must be a function or the path of one, got {function!r:.60}")
        self.function = found
        self._path = function if isinstance(function, str) else None
        self._set_size(self(torch.stack([self.lower, (self.lower + self.upper) / 2, self.upper])).shape[1])

    def forward(self, states: Tensor) -> Tensor:
        features = torch.as_tensor(self.function(states)).to(states)
        if features.ndim != 2 or len(features) != len(states):
            raise InputError(
                f"features: must return shape [{len(states)}, feature], got {list(features.shape)}"
            )
        return features

    def spec(self) -> dict[str, Any]:
        module, name = self.function.__module__, getattr(self.function, "__qualname__", "<object>")
        if self._path is None and "<" in name:
            raise InputError("features: only a function defined at the top of a module can be stored")
        return {"name": self.name, "function": self._path or f"{module}:{name}"}
