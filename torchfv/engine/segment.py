"""What goes into `Engine.segment` and what comes out. All are tensors on the runtime's device."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

from scipy.sparse import csr_array
from torch import Tensor

from torchfv.arrays import Floats

STEEP = math.exp(2)
"""A segment ends once its likelihood ratio, or the priced rate of the state, has changed by this factor,
or its total rate by the square. The gains are then out of date, and the particle is due for selection."""
PLAIN = 0.05
"""This share of the steps is drawn without the tilt, so that none multiplies a weight by more than 20."""
UNLIKELY = 0.3
"""A move is forced if it has less than this share of the chance that each would have if all were alike."""


@dataclass(frozen=True)
class Segment:
    """A stretch of simulation for each particle, under importance sampling.

    A particle runs for its `steps`, or until its step has been steep: see `STEEP`.
    """

    states: Tensor
    """`[particle, counter]`."""
    weights: Tensor
    """`[replica, particle of the replica]`, by which the totals are summed."""
    steps: Tensor
    """`[particle]`, int64."""
    prices: Floats
    """`[column]`: what a unit of each total adds to `Moved.values`."""
    seed: int
    forced: Tensor
    """`[particle]`: the odds of a step on the unlikely moves, or on noise that is far out."""
    climbs: csr_array | None = None
    """`[move, gauge]`: a particle ends once its moves have changed any gauge by more than 1."""
    spans: Tensor | None = None
    """`[particle]`: the time allowed. With it, holding times are drawn and not taken at their means, a
    particle ends at its first step that has a value, and there are no totals."""
    gains: Tensor | None = None
    """`[particle, move]`: the factors on a network's rates."""
    potentials: Callable[[Tensor, Tensor], tuple[Tensor, Tensor]] | None = None
    """For a simulator with `noise_size`. From next states and their particles' numbers to the logarithms
    `[potential, particle]` of some functions, and `[potential]` of what each is worth once it has come to 1.
    The noise is tilted by the sum of all but the last, and `forced` up the slope of the last."""
    marks: int = 0
    """How many derivatives of the log weight to add after the counters. They start at zero."""


@dataclass(frozen=True)
class Moved:
    """What each particle did in its segment. Every amount but `elapsed` includes the likelihood ratio."""

    states: Tensor
    """`[particle, counter and mark]`: where it ended."""
    ratios: Tensor
    """The chance of its path, over the chance with which that was drawn."""
    elapsed: Tensor
    values: Tensor
    """The sizes of its totals, at the segment's prices. With `spans`, whether it had any."""
    visits: Tensor
    """`[particle, counter and mark]`: one state of its path, drawn at random."""
    times: Tensor
    counts: Tensor
    """The time and the steps that the visit stands for."""
    scenes: tuple[Tensor, ...]
    charges: Tensor
    """The value of one step, without the ratio, and the states `[particle, counter]` that may be its cause:
    a network's first state, or those before and after a simulator's last step."""
    totals: Floats
    """`[replica, column]`, weighted."""
