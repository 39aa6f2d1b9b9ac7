"""Intervals that hold even when the trajectories have missed a rare transition."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import stdtrit

from torchfv.arrays import Floats, Ints
from torchfv.values.control_variates.equation import Equation
from torchfv.values.control_variates.kernels import Returns

EPSILON = float(np.finfo(float).eps)
UNDERFLOW = 1e-300
"""Below this, floats lose their digits, and no precision is asked for."""
MARGIN = 1.5
"""A factor on the audit's move, for the part of it that the passes have not yet made."""
MAX_PASSES = 200
"""Each leaves a twentieth of the error, so these span nearly the whole range of floats."""


def sampling_errors(tally: Returns) -> Floats:
    """`[start, column]`: the half-widths of Student's 95% intervals."""
    count = tally.counts[:, None]
    return stdtrit(count - 1, 0.975) * np.sqrt(tally.squares / (count - 1) / count)


def is_precise(estimates: Floats, half_widths: Floats, rel_error: float, floor: Floats | float = 0.0) -> bool:
    """Whether each half-width is within `rel_error`, or below `floor`."""
    return bool((half_widths <= np.maximum(rel_error * _scale(estimates), floor + UNDERFLOW)).all())


def _scale(estimates: Floats) -> Floats:
    """Judge each value by its own size, and a derivative, which may well cross zero, by the largest."""
    scale = abs(estimates)
    scale[:, 1:] = scale[:, 1:].max(0)
    return scale


@dataclass(frozen=True)
class Errors:
    """Arrays `[start, column]`."""

    half_widths: Floats
    rounding: Floats
    missed: bool
    """Whether the sample left out enough to make its own intervals wrong."""


@dataclass(frozen=True)
class Audit:
    """Checks a sample against one-step expectations, which see every transition, however rare.

    They carry the sample's means forward until little of the start is remembered. Where that moves a mean,
    its interval is widened to take the move in. The estimate itself stays the sample's.
    """

    equation: Equation
    starts: Ints
    effort: float
    """The most transitions that one pass may visit."""

    @cached_property
    def sweeps(self) -> int | None:
        """How many sweeps leave at most a twentieth of any error; None if that is beyond the effort."""
        size = len(self.equation.leak)
        remembered, sweeps = np.ones((size, 1)), 0
        while remembered.max() > 0.05:
            more = 2 + 2 * (sweeps // 8)
            sweeps += more
            if sweeps * (self.equation.moves.nnz + size) > self.effort:
                return None
            remembered = self.equation.relax(remembered, np.zeros((size, 1)), more)
        return sweeps

    def errors(self, control: Floats, tally: Returns) -> Errors | None:
        """Bound the errors of `control` plus the means of `tally`; None if they cannot be checked."""
        if self.sweeps is None:
            return None
        residual, bulk = self.equation.residual(control)
        carried = self.equation.relax(np.zeros_like(control), bulk, self.sweeps)[self.starts]
        rounding = 4 * EPSILON * (abs(carried) + _scale(control[self.starts] + tally.mean))
        sampled = sampling_errors(tally)
        ahead = np.zeros_like(control)
        ahead[self.starts] = tally.mean
        for _ in range(MAX_PASSES):
            before, ahead = ahead, self.equation.relax(ahead, residual, self.sweeps)
            gap = abs(ahead[self.starts] - tally.mean)
            half_widths = np.maximum(sampled, MARGIN * gap) + rounding
            if (abs(ahead - before)[self.starts] <= half_widths / 4 + UNDERFLOW).all():
                return Errors(half_widths, rounding, bool((gap > 3 * sampled + rounding).any()))
        return None
