"""The options that TD, ASA and REASA share."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

from torchfv.errors import check_integer, check_number
from torchfv.model.readers.description import check_flag

if TYPE_CHECKING:
    from torchfv.features.factory import BasisSpec


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options of TD(lambda).

    Args:
        runs: the number of independent runs.
        trace_decay: lambda.
        step_size: the first step, as a share of the one that would cancel the error.
        step_delay: the visits after which a state's or feature's step has halved; it then falls like
            1 / visits. By default it is long enough to forget the start.
        episode_length: the steps between restarts. Episodes on a chain start from each state in turn.
        features: a basis. By default a table for a chain, and for a simulator its own features.
        correct: add to a simulator's learned value the error that fresh trajectories measure in it.
    """

    tilts_every_transition: ClassVar[bool] = False

    runs: int = 8
    trace_decay: float = 0.0
    step_size: float = 0.5
    step_delay: float | None = None
    episode_length: int | None = None
    features: BasisSpec | None = None
    correct: bool = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "runs", check_integer("critic.runs", self.runs, 2, 10_000))
        check_number("critic.trace_decay", self.trace_decay, 0, 1)
        check_number("critic.step_size", self.step_size, 0, strict=True)
        check_number("critic.step_size", self.step_size, high=1)
        if self.step_delay is not None:
            check_number("critic.step_delay", self.step_delay, 0, strict=True)
        if self.episode_length is not None:
            check_integer("critic.episode_length", self.episode_length, 1, 2**62)
        check_flag("critic.correct", self.correct)


@dataclass(frozen=True, kw_only=True)
class TiltedOptions(Options):
    """The further options of importance sampling (Frank, Mannor and Precup 2008).

    Args:
        floor: the paper's delta, which keeps the sampling probabilities away from 0 and 1.
        trajectory_weight: also correct for how often each state is visited (Algorithm 2, step i).
    """

    floor: float = 0.01
    trajectory_weight: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("critic.floor", self.floor, 0, 0.5, strict=True)
        check_flag("critic.trajectory_weight", self.trajectory_weight)
