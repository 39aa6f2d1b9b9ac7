"""Carries the probability of a target from the end of a simulated span to a far horizon.

A system that restarts at a rate r meets its target before the next restart with the chance E exp(-r time),
which a steady-state estimator finds from the mean wait between hits. Less what the span accounts for, that
gives the hazard, averaged over ages of about 1 / r. It is the true hazard if that is constant. Two rates
show whether it is, and the interval holds the answers of both.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import product

import numpy as np

from torchfv.arrays import Floats
from torchfv.estimators.guided.particles import POINTS
from torchfv.estimators.reach.hits import Hits
from torchfv.results import Interval

RESTARTS = (1, 2)
"""In a horizon. The first feels all that happens within it, and the second is exact for a steady drift."""
_BEYOND = 1 / (math.e - 1)
"""If a small hazard only rises or only falls, the truth lies between the two answers, or at most this share
of their gap beyond the second. The worst case is a step at the horizon."""
_AGREEMENT = 2.0
"""Two estimates agree within this many of their joint half-widths: four standard errors, since a false alarm
costs a span that is four times as long."""


def extrapolated(seen: Hits, waits: Sequence[Interval], horizon: float) -> Floats | None:
    """Return `[time or value or low or high, point]`, or None if the late hits that were `seen` gainsay it.

    Args:
        waits: the mean time between hits, for each of `RESTARTS`.
    """
    span, hits, curve = seen.span, seen.weights.sum(0), seen.curve()
    early, times = curve[:, -1], np.linspace(span, horizon, POINTS + 1)[1:]

    def onward(so_far: float, hazard: float) -> Floats:
        return so_far - (1 - so_far) * np.expm1(-hazard * (times - span))

    def implied(rate: float, so_far: float, wait: float) -> Floats:
        discount = hits @ np.exp(-rate * (seen.times - span / POINTS / 2)) / hits.sum()
        # The chance that the target comes before a restart, given that neither has come within the span.
        later = (1 / (1 + rate * wait) - so_far * discount) / max(
            (1 - so_far) * math.exp(-rate * span), 1e-12
        )
        later = min(max(later, 0.0), 1 - 1e-12)
        return onward(so_far, rate * later / (1 - later))

    pairs = [(count / horizon, wait) for count, wait in zip(RESTARTS, waits, strict=True)]
    first, second = (implied(rate, early[0], wait.value) for rate, wait in pairs)
    corners = np.array(
        [[implied(rate, *ends) for ends in product(early[1:], (wait.low, wait.high))] for rate, wait in pairs]
    )
    corners = np.vstack([*corners, corners[1] + _BEYOND * (second - first)]).clip(early[1], 1)
    rest = np.array([(first + second) / 2, corners.min(0), corners.max(0)])
    late = seen.curve(POINTS // 2)[:, -1]
    hazards = late / max(1 - early[0] + late[0] / 2, 1e-12) / (span / 2)
    own = Interval(*(onward(*pair)[-1] for pair in zip(early, hazards, strict=True)))
    found = Interval(*rest[:, -1])
    # Paths that nearly all hit early, or never, say nothing of the hazard; `own` is then NaN, or wide.
    if Interval(*late).rel_error < 0.5 and not _agree(own, found):
        return None
    return np.hstack([np.vstack([seen.times, curve]), np.vstack([times, rest])])


def _agree(first: Interval, second: Interval) -> bool:
    return abs(math.log(first.value / second.value)) <= _AGREEMENT * math.hypot(
        first.rel_error, second.rel_error
    )
