"""Weighted particles, and the one way in which they are split and thinned.

A particle of weight w that is due c copies gets the whole number below or above c, each of weight w / c. That
keeps the expectation of every weighted sum, whatever the c, so a method's rule for them decides only the
variance. The roundings are systematic (Kitagawa 1996): neighbours in order get their due to within one.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchfv.particles.buffer import ParticleBuffer
from torchfv.particles.sample import Sample


@dataclass(frozen=True)
class Population:
    """Particles, perhaps in independent replicas. A subclass may add tensors, which go with them.

    Attributes:
        states: `[particle, coordinate]`, or `[replica, particle, coordinate]`.
        weights: `[particle]`, or `[replica, particle]`.
    """

    states: Tensor
    weights: Tensor

    @staticmethod
    def at(states: Tensor) -> Population:
        """Particles of equal weight, which is 1 in all for each replica."""
        return Population(states, states.new_full(states.shape[:-1], 1 / states.shape[-2]))

    @classmethod
    def join(cls, parts: Sequence[Self], dim: int = 0) -> Self:
        """All the `parts`, along the particles or the replicas."""
        return cls(**{name: torch.cat([vars(part)[name] for part in parts], dim) for name in vars(parts[0])})

    def take(self, rows: Tensor) -> Self:
        """The particles `rows`, which count through all the replicas."""
        flat = {name: one.flatten(0, self.weights.ndim - 1) for name, one in vars(self).items()}
        picked = {name: _rows(one, rows.flatten()) for name, one in flat.items()}
        return type(self)(**{name: one.unflatten(0, rows.shape) for name, one in picked.items()})

    def masses(self, cells: Tensor) -> Tensor:
        """`[cell]`, or `[replica, cell]`: the weight in each cell, given each particle's."""
        return sums(cells, self.weights)

    def regroup(self, cells: Tensor, targets: Tensor, rng: np.random.Generator) -> Self:
        """Split and thin the particles within their cells, as a weighted ensemble does (Huber and Kim 1996).

        Args:
            cells: the cell of each particle, from a `Partition`.
            targets: as `masses`, how many particles each cell is to have; none only if it has no weight. All
                replicas get the same number, so theirs are scaled to their mean sum.
            rng: the source of randomness, such as `runtime.rng`.
        """
        shares = (self.weights / self.masses(cells).gather(-1, cells)).nan_to_num_(0.0)
        return self.resample(shares * targets.gather(-1, cells), rng, cells.argsort(dim=-1, stable=True))[0]

    def resample(
        self, copies: Tensor, rng: np.random.Generator, order: Tensor | None = None
    ) -> tuple[Self, Tensor]:
        """Give each particle its `copies` on average, taken in `order`. Return the parents too."""
        weights, parents = offspring(self.weights, copies, rng, order)
        if parents.ndim > 1:
            parents = parents + copies.shape[1] * torch.arange(len(parents), device=parents.device)[:, None]
        return replace(self.take(parents), weights=weights), parents

    def buffer(self, durations: Tensor) -> ParticleBuffer:
        """The particles of all replicas as a buffer, given the `durations` of their steps."""
        states = self.states.flatten(0, -2).numpy(force=True).T
        weights = self.weights.flatten().numpy(force=True)
        sample = Sample.of(weights * durations.flatten().numpy(force=True), weights, states)
        return sample.merged(len(states)).buffer(len(states))


def offspring(
    weights: Tensor, copies: Tensor, rng: np.random.Generator, order: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The weight of each copy, and its parent within its replica."""
    ends = (copies if order is None else copies.gather(-1, order)).cumsum(-1)
    size = max(round(float(ends[..., -1].mean())), 1)
    units, shifts = ends[..., -1:] / size, torch.from_numpy(rng.random(ends[..., -1:].shape)).to(ends)
    # Each particle's first copy marks its place, and a running sum then numbers the parents.
    firsts = (ends / ends[..., -1:] * size + shifts).long().clamp_(max=size)
    parents = sums(firsts, torch.ones_like(firsts), size + 1)[..., :size].cumsum(-1)
    parents = parents if order is None else order.gather(-1, parents)
    return (weights / copies).gather(-1, parents) * units, parents


def _rows(table: Tensor, rows: Tensor) -> Tensor:
    """`index_select` is up to 30 times slower on a table that is stored by columns, as the engine's are."""
    if table.ndim == 2 and not table.is_contiguous():
        return table.T.gather(1, rows.expand(table.shape[1], -1)).T
    return table.index_select(0, rows)


def sums(cells: Tensor, amounts: Tensor, size: int = 0) -> Tensor:
    """`[..., cell]`: the `amounts` `[..., particle]` in each of the `cells`."""
    return amounts.new_zeros(*cells.shape[:-1], size or int(cells.max()) + 1).scatter_add_(-1, cells, amounts)
