"""A batch of independent runs of TD(lambda)."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from torchfv.errors import InputError
from torchfv.values.td import kernels
from torchfv.values.td.kernels import Rows, Rule, Split, Weights
from torchfv.values.td.options import Options, TiltedOptions

if TYPE_CHECKING:
    from torchfv.arrays import Floats
    from torchfv.runtime import Runtime, State

FORGETTING = 4.0
"""With the default delay the error of the start falls like the visits to this power, or faster."""


@dataclass(frozen=True)
class Control:
    """A second estimate of the values, free of the biases of start, step size and features."""

    values: Floats
    half_widths: Floats
    gross: Floats
    """What the values would be if rewards of opposite sign did not cancel."""
    warning: str | None
    """What the samples have missed, which is in `half_widths` as far as it can be bounded."""
    saw_no_event: bool = False
    """Whether the warning stands even if the wanted precision is reached."""


class Runs(ABC):
    """Runs that learn side by side. `states` are those whose values are reported."""

    states: Any
    first_round: int
    """Steps of each run in the first round."""
    patience: float
    """The events after which to give up if the user has set no budget."""
    events_per_step: int
    """The events that one step of all runs costs, with its share of the check."""
    approximates: bool
    """Whether features stand between the runs and the true values."""
    corrects = False
    """Whether the check's values are reported in place of the learned ones."""
    pilot_events = 0

    def __init__(
        self, critic: Options, runtime: Runtime, discount: float, horizon: float, features: int, cells: int
    ) -> None:
        self.critic, self.runtime, count = critic, runtime, critic.runs
        reach = horizon * (1 - critic.trace_decay) + critic.trace_decay
        self.rule = Rule(
            discount=float(discount),
            trace_decay=float(critic.trace_decay),
            step_size=float(critic.step_size),
            step_delay=float(critic.step_delay or FORGETTING * reach / critic.step_size),
            trajectory_weight=isinstance(critic, TiltedOptions) and critic.trajectory_weight,
            floor=float(critic.floor) if isinstance(critic, TiltedOptions) else 0.0,
        )
        self.learner = Weights(
            weights=np.zeros((count, features)),
            traces=np.zeros((count, features)),
            visits=np.zeros((count, features)),
            traced=np.zeros((count, features), dtype=np.int64),
            traced_count=np.zeros(count, dtype=np.int64),
            norm=np.zeros(count),
            trajectory_weight=np.ones(count),
        )
        self.split = Split(np.zeros((count, cells, 2)), np.zeros((count, cells, 2)))

    @abstractmethod
    def advance(self, steps: int) -> None:
        """Let every run take `steps` steps."""

    @abstractmethod
    def values(self, weights: Floats) -> Floats:
        """`[run, state]`: the values that `weights` `[run, feature]` stand for."""

    @abstractmethod
    def sampling_probabilities(self) -> Floats | None:
        """`[run, state]`: the learned probabilities of drawing the rare event, if there are any."""

    @abstractmethod
    def check(self, weights: Floats, steps: int) -> Control:
        """Judge `weights` `[feature]`, the mean over the runs and over their last `steps` steps."""

    @abstractmethod
    def _memory(self) -> list[NamedTuple]:
        """The tuples of arrays that change as the runs go on."""

    def snapshot(self) -> State:
        return {type(part).__name__: part._asdict() for part in self._memory()}

    def resume(self, snapshot: State) -> None:
        for part, saved in zip(self._memory(), snapshot.values(), strict=True):
            for name, array in part._asdict().items():
                array[...] = saved[name]

    def _chances(self, true: Floats) -> Floats:
        chances = np.empty_like(true)
        kernels.rare_chances(self.split, self.rule, true, chances)
        return chances


def bias_for(features: Floats) -> float:
    """The constant feature to add to `features` `[state, feature]`: 1, or 0 if they add up to a constant.

    A weight that all states share lets the huge values of rare states drown those of the normal ones.
    """
    if not np.isfinite(features).all():
        raise InputError("critic.features: must be finite in every state")
    sums = features.sum(1)
    return float(not sums[0] or np.ptp(sums) > 1e-9 * abs(sums[0]))


def compressed(features: Floats, bias: float) -> Rows:
    """The rows of `features` `[state, feature]`, with the constant `bias` as one more feature."""
    room = features.size + len(features)
    rows = Rows(np.zeros(len(features) + 1, dtype=np.int64), np.empty(room, dtype=np.int64), np.empty(room))
    kernels.compress(np.ascontiguousarray(features), bias, rows)
    return rows
