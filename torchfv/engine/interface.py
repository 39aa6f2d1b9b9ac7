"""What the backends offer to the algorithms above them.

An engine holds one system under one fixed policy, and counts the events that it simulates on its runtime.
`step` is public, and takes tensors. The other calls pass NumPy float64, with states as `[counter, particle]`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

from torchfv.arrays import Bools, Floats, Ints
from torchfv.engine.columns import COST, TIME
from torchfv.errors import InputError

if TYPE_CHECKING:
    from torch import Tensor, nn

    from torchfv.engine.columns import Columns
    from torchfv.engine.segment import Moved, Segment
    from torchfv.engine.walk import Band, Trace, Walk
    from torchfv.model.model import Model
    from torchfv.model.network import Network
    from torchfv.model.simulator import Simulator
    from torchfv.runtime import Item, Outcome


@dataclass(frozen=True)
class Step:
    """One jump of each particle, as float64 tensors on the CPU."""

    states: Tensor
    """`[particle, coordinate]`: where it led."""
    totals: Tensor
    """`[particle, column]`: the time before the jump, its cost, and all else that accrued meanwhile."""

    @property
    def durations(self) -> Tensor:
        """`[particle]`. A network's is the mean of an exponential time, and a simulator's is as it says."""
        return self.totals[:, TIME]

    @property
    def costs(self) -> Tensor:
        """`[particle]`."""
        return self.totals[:, COST]


@dataclass(frozen=True)
class Jumps:
    """Every jump that some particles could make."""

    sources: Ints
    """`[jump]`: the particle that makes it."""
    states: Floats
    """`[counter, jump]`: where it leads."""
    chances: Floats
    totals: Floats
    """`[column, particle]`: those of a `Step`."""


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


def refuse_actions(actions: Tensor | None) -> None:
    """For the `step` of a network."""
    if actions is not None:
        raise InputError("actions: only a simulator's step takes them; a network follows its policy")


class Engine(Protocol):
    """Moves batches of particles."""

    system: Network | Simulator
    policy: nn.Module
    model: Model | None
    """The rates and the structure of the system, if it offers them. A simulator does not."""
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

    def step(self, states: Tensor, seed: int, actions: Tensor | None = None, brief: bool = False) -> Step:
        """Move each particle by one jump. A blocked event that changes nothing is none, and costs as a rate.

        Args:
            states: `[particle, coordinate]`.
            seed: calls with the same seed and as many particles share their random numbers.
            actions: `[particle]`, for a simulator, in place of those that the policy would draw.
            brief: whether the totals may be cut to the time and the cost, which is quicker.
        """

    def branch(self, states: Floats) -> Jumps | None:
        """List the jumps from each state, or return None if the rates are not known."""

    def couple(
        self, left: Floats, right: Floats, seed: int, max_steps: int, actions: tuple[Ints, Ints] | None = None
    ) -> Gap:
        """Run pairs of copies on common random numbers until they meet, or for `max_steps`.

        For a black box, `actions` fixes the first action of the left and of the right copies.
        """
