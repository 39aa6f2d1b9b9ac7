"""What all bases have in common."""

from typing import Any, ClassVar

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import nn

from torchfv.arrays import Floats
from torchfv.errors import InputError

MAX_FEATURES = 20_000
"""Features are dense: so many already take 160 MB for a thousand states."""


class Basis(nn.Module):
    """Fixed functions of the state, laid out over the box from `lower` to `upper`.

    A basis has no constant feature: whoever fits weights to it adds a bias. States may lie outside the box.
    The features have the dtype and the device of the states.

    Args:
        lower, upper: the corners of the box, with one number for each coordinate.
    """

    name: ClassVar[str]
    options: ClassVar[tuple[str, ...]] = ()
    size: int
    """The number of features."""
    lower: torch.Tensor
    upper: torch.Tensor

    def __init__(self, lower: ArrayLike, upper: ArrayLike) -> None:
        super().__init__()
        low, high = (np.array(bound, dtype=float, ndmin=1) for bound in (lower, upper))
        if low.ndim != 1 or low.shape != high.shape or not low.size:
            raise InputError(f"features: needs two bounds a coordinate, got shapes {low.shape}, {high.shape}")
        if not (np.isfinite(low).all() and np.isfinite(high).all() and (low <= high).all()):
            raise InputError("features: the bounds must be finite, and no lower bound above its upper bound")
        self._keep("lower", torch.from_numpy(low))
        self._keep("upper", torch.from_numpy(high))

    def affine(self) -> tuple[Floats, Floats] | None:
        """Return `matrix` and `offset` if the features are `matrix @ state + offset`."""
        return None

    def spec(self) -> dict[str, Any]:
        """Return plain data from which `make_basis` builds this basis again, given the same bounds."""
        return {"name": self.name} | {option: getattr(self, option) for option in self.options}

    def extra_repr(self) -> str:
        return f"size={self.size}"

    @property
    def _span(self) -> torch.Tensor:
        return torch.where(self.upper > self.lower, self.upper - self.lower, 1)

    def _unit(self, states: torch.Tensor) -> torch.Tensor:
        """Map the box onto the unit cube."""
        return (states - self.lower.to(states)) / self._span.to(states)

    def _log_unit(self, states: torch.Tensor) -> torch.Tensor:
        """Map the box onto the unit cube by log(1 + x), or below the box by its mirror image."""
        offsets = states - self.lower.to(states)
        return offsets.sign() * offsets.abs().log1p() / self._span.to(states).log1p()

    def _keep(self, name: str, tensor: torch.Tensor) -> None:
        self.register_buffer(name, tensor, persistent=False)

    def _set_size(self, size: int) -> None:
        if size > MAX_FEATURES:
            count = f"{size:,}" if size < 10**15 else "over 1e15"
            remedy = f"lower {' or '.join(self.options)}, or use scaled" if self.options else "use scaled"
            raise InputError(
                f"features: {self.name} would have {count} features on {len(self.lower)} coordinates, "
                f"and the limit is {MAX_FEATURES:,}; {remedy}"
            )
        self.size = size
