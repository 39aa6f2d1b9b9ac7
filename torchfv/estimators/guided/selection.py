"""Says how many copies each particle of a weighted ensemble (Huber and Kim 1996) is due.

Most copies go to bins of the value, and some go by weight alone. The rest explore: they keep particles
wherever a single counter is far out, and so find causes that no term names.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torchfv.estimators.guided.value import Look
from torchfv.particles.population import sums

_WIDTH, _FLATTENING, _BY_WEIGHT = 0.7, 0.4, 0.15
"""Bins span a factor of two in the value. If that were exact they should get particles by weight x value;
this power of it leaves some where the value is underrated. The last share goes by weight alone."""
_LOWEST = -12.0
"""All states whose log value is lower share a bin."""
_WINDOW = 2.0
"""A split or a roulette adds noise, which mounts up over a long way. So neither is done for less."""
_REACH, _EVEN = 63, 16
"""An axis has so many cells either side of its mean, which widen after about so many."""


@dataclass(frozen=True)
class Marginals:
    """Cuts up each of some inputs, their distance from typical states, and the directions `across`."""

    centre: Tensor
    spreads: Tensor
    """`[input]`: typical means and deviations."""
    axes: Tensor
    widths: Tensor
    across: Tensor
    """`[input, direction]`, in typical deviations."""
    floor: float = 0.0
    """Lighter particles cannot matter, and are not kept."""

    @classmethod
    def around(cls, typical: Tensor, axes: list[int]) -> Marginals:
        """Marginals of half a deviation of the `typical` inputs, or of whole numbers."""
        whole, spreads = (typical == typical.round()).all(0), typical.std(0)
        spreads = torch.where(whole, spreads.clamp(min=0.3), torch.where(spreads > 0, spreads, 1.0))
        widths = torch.where(whole, (spreads / 2).floor().clamp(min=1), spreads / 2)
        chosen = torch.tensor(axes, dtype=torch.int64, device=typical.device)
        return cls(typical.mean(0), spreads, chosen, widths[chosen], typical.T[:, :0])

    def evened(self, shares: Tensor, inputs: Tensor) -> Tensor:
        """Shares that give the same to each axis, and within it to each cell that has any `shares`."""
        centred = inputs - self.centre
        own = (centred.index_select(1, self.axes) / self.widths).float()
        offsets = torch.cat([own, own.norm(dim=1, keepdim=True), (2 * centred @ self.across).float()], 1)
        places = (offsets * offsets.abs().div_(_EVEN).add_(1).rsqrt_()).clamp_(-_REACH, _REACH)
        cells = places.add_(_REACH + 0.5).long().view(*shares.shape, -1).transpose(1, 2)
        masses = shares.new_zeros(*cells.shape[:2], 2 * _REACH + 1)
        filled = masses.scatter_add_(2, cells, shares[:, None].expand_as(cells)) > 0
        scales = filled / (masses * filled.sum(2, keepdim=True)).clamp(min=1e-300)
        return shares * scales.gather(2, cells).mean(1)


def due_copies(
    weights: Tensor, look: Look, cells: Marginals, exploring: float, size: int
) -> tuple[Tensor, Tensor]:
    """Each particle's part of the `size` of its replica, and whether that is mostly for it to explore."""
    logs = look.logs.view_as(weights).clamp(_LOWEST, 700)
    bins = ((logs - _LOWEST) / _WIDTH).long()
    masses, shares = sums(bins, weights), _normalised(sums(bins, weights * logs.exp()) ** _FLATTENING)
    guided = weights / masses.gather(1, bins).clamp(min=1e-305) * shares.gather(1, bins)
    guided = guided.lerp_(_normalised(weights), _BY_WEIGHT)
    rare = exploring * cells.evened(guided * (weights > cells.floor), look.inputs)
    return _windowed(_normalised(guided + rare) * size), rare > guided


def _windowed(copies: Tensor) -> Tensor:
    """Leave alone each particle that is due about one copy, if the others can make up the difference."""
    near = (copies > 1 / _WINDOW) & (copies < _WINDOW)
    scales = (copies.sum(1, True) - near.sum(1, True)) / (copies * ~near).sum(1, True)
    return torch.where((scales > 1 / 2) & (scales < 2), torch.where(near, 1.0, copies * scales), copies)


def _normalised(amounts: Tensor) -> Tensor:
    return amounts / amounts.sum(1, keepdim=True).clamp(min=1e-305)
