"""What a sequence of rounds is given, keeps and returns."""

from dataclasses import dataclass, field

from torchfv.arrays import Floats, Ints
from torchfv.values.control_variates.approximation import Operator
from torchfv.values.control_variates.kernels import Returns
from torchfv.values.control_variates.pace import Pace


@dataclass(frozen=True)
class Scheme:
    """Where trajectories start, and how their returns become the next control variate."""

    starts: Ints
    trajectories: int
    rounds: int | None = None
    """Run just so many rounds, and adapt nothing."""
    smoothing: bool = False
    """Smooth the estimates of all states by one-step expectations, in place of the two operators."""
    value: Operator | None = None
    gradient: Operator | None = None
    """A missing operator leaves its part of the control variate at zero, which is plain Monte Carlo."""
    stops_early: bool = False
    """Pursue no digits beyond `rel_error`."""


@dataclass(frozen=True)
class Estimates:
    """Arrays `[start, 1 + parameter]`. It has converged if there are no warnings."""

    estimates: Floats
    half_widths: Floats
    warnings: list[str]
    history: list[dict[str, float]]


@dataclass
class Iterate:
    """All that a resumed run needs. `tally` holds returns of the residual of `control`."""

    control: Floats
    pace: Pace
    tally: Returns | None = None
    steps: int = 0
    """Taken in the last round."""
    spent: int = 0
    averaging: bool = False
    finished: bool = False
    history: list[dict[str, float]] = field(default_factory=list)
