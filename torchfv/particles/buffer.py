"""The weighted sample of states that estimators hand to critics and learners."""

from dataclasses import dataclass

import numpy as np
import torch

from torchfv.arrays import Floats, Ints


@dataclass(frozen=True)
class ParticleBuffer:
    """A bounded sample that stands for the stationary distribution, in relative terms in its tail too.

    All tensors are on the CPU, and all but `levels` are float64. A buffer without rows means that the
    estimator has no estimate.
    """

    states: torch.Tensor
    """`[particle, counter]`, without repeats."""
    weights: torch.Tensor
    """`[particle]`: the share of time spent in each state; they sum to one."""
    visits: torch.Tensor
    """`[particle]`: steps taken from each state per unit time; a black box decides once a step."""
    levels: torch.Tensor = None  # type: ignore[assignment]
    """`[particle]`, int64: the band of rarity of each state. Leave it out, and it is `levels_of(visits)`."""

    def __post_init__(self) -> None:
        if self.levels is None:
            object.__setattr__(self, "levels", torch.from_numpy(levels_of(self.visits.numpy())))

    def __len__(self) -> int:
        return len(self.weights)


def levels_of(visits: Floats) -> Ints:
    """A state is on level k if a share of 10^-k to 10^-(k + 1) of all steps is taken from states as light.

    States up to twice as heavy count as alike, so that noise among equal weights makes no levels.
    """
    order, levels = np.argsort(visits), np.empty(len(visits), np.int64)
    rising = visits[order]
    tails = np.cumsum(rising)[np.searchsorted(rising, 2 * rising, side="right") - 1]
    levels[order] = -np.log10(np.maximum(tails / tails.max(initial=1e-300), 1e-300))
    return levels
