"""What the backends offer to the algorithms above them.

Arrays are NumPy float64, and states are `[counter, particle]`. An engine holds one system under one fixed
policy, and counts the events it simulates on its runtime.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

from torchfv.arrays import Bools, Floats, Ints

if TYPE_CHECKING:
    from torch import nn

    from torchfv.engine.columns import Columns
    from torchfv.engine.segment import Moved, Segment
    from torchfv.engine.walk import Band, Trace, Walk
    from torchfv.model.network import Network
    from torchfv.model.simulator import Simulator
    from torchfv.runtime import Item, Outcome


@dataclass(frozen=True)
class Step:
    """One jump of each particle."""

    states: Floats
    totals: Floats
    """`[column, particle]` in the layout of `Columns`: the mean holding time, and what accrues during it."""
    weights: Floats
    """`[particle]`: the chance of the jump that was made, over the chance with which it was drawn."""


@dataclass(frozen=True)
class Branches:
    """Every jump that some particles could make."""

    sources: Ints
    """`[jump]`: the particle that makes it."""
    states: Floats
    """`[counter, jump]`: where it leads."""
    chances: Floats
    totals: Floats
    """`[column, particle]`, as in a `Step`."""


@dataclass(frozen=True)
class Gap:
    """What each left copy gathered beyond its right copy until they met: arrays `[pair]`."""

    cost: Floats
    time: Floats
    """Zero for networks, whose copies share a clock. A value difference is cost - cost rate * time."""
    met: Bools
    left: Floats
    right: Floats
    """`[counter, pair]`: where the copies stand, if they have not met."""


class Engine(Protocol):
    """Moves batches of particles."""

    system: Network | Simulator
    policy: nn.Module
    columns: Columns
    initial: Floats  # [counter]
    compiled: bool
    """Whether it runs without Python, and so cannot call a score that is a function."""
    fast: bool
    """Whether an event takes some nanoseconds, and not a tenth of a microsecond or more."""
    chains: int
    """How many chains a replica should run side by side to keep the backend busy."""
    patience: int
    """The most steps that are worth taking one after another."""
    sampled: float
    """The share of a rung's steps that is worth keeping, to find its exits from."""

    def spread(
        self, work: Callable[[Sequence[Item]], list[Outcome]], items: Sequence[Item], events: float = math.inf
    ) -> list[Outcome]:
        """Return `work(items)`, split into the batches and among the cores that suit the backend.

        `work` must change nothing. If it walks its items together, `events` are those of one walk of all.
        """

    def walk(self, band: Band, walks: Sequence[Walk]) -> list[Trace]:
        """Run independent sets of particles, and return what each did inside `band`.

        A walk ends early when the runtime's clock runs out, and its trace is then of no use.
        """

    def segment(self, segment: Segment) -> Moved:
        """Run each particle for a short stretch, with its steps tilted. It ends early as a walk does."""

    def step(self, states: Floats, seed: int, forced: float = 0.0, columns: list[int] | None = None) -> Step:
        """Move each particle by one jump.

        In a network a blocked event that changes nothing is no jump: its cost accrues as a rate. The true
        holding time is the mean times a unit exponential. A black box's is the time that it reports.
        Where rates are known, the unlikely jumps together are drawn at odds of at least `forced`.
        The totals are those of `columns`, by default all.
        """

    def branch(self, states: Floats) -> Branches | None:
        """List the jumps from each state, or return None if the rates are not known."""

    def couple(
        self, left: Floats, right: Floats, seed: int, max_steps: int, actions: tuple[Ints, Ints] | None = None
    ) -> Gap:
        """Run pairs of copies on common random numbers until they meet, or for `max_steps`.

        For a black box, `actions` fixes the first action of the left and of the right copies.
        """
