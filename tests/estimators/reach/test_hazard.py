"""Extrapolation from exact inputs, for a small hazard that changes once."""

import math

import numpy as np
import pytest

from torchfv.estimators.guided.particles import POINTS
from torchfv.estimators.reach.hazard import RESTARTS, extrapolated
from torchfv.estimators.reach.hits import Hits
from torchfv.results import Interval

HAZARD, SPAN = 1e-6, 1e-3


def by_time_one(change, when, seen=HAZARD):
    """The hazard rises by the share `change` at the time `when`; the span's paths show the hazard `seen`."""
    hits = np.outer(np.resize([0.99, 1.01], 32), np.full(POINTS, seen * SPAN / POINTS))
    waits = [1 / (HAZARD * (1 + change * math.exp(-rate * when))) for rate in RESTARTS]
    waits = [Interval(wait, 0.999 * wait, 1.001 * wait) for wait in waits]
    curve = extrapolated(Hits(SPAN, hits, 1), waits, 1.0)
    return None if curve is None else Interval(*curve[1:, -1])


@pytest.mark.parametrize("change", [-0.03, 0, 0.03])
@pytest.mark.parametrize("when", [0.3, 0.9, 1, 2])
def test_the_interval_holds_whenever_the_hazard_changes(change, when):
    found = by_time_one(change, when, seen=HAZARD * (1 + change * math.exp(-1.5 * when)))
    assert found.low < HAZARD * (1 + change * max(1 - when, 0)) < found.high
    assert found.rel_error < 0.002 + abs(change) / 4


def test_a_hazard_that_the_paths_gainsay_is_refused():
    assert by_time_one(0, 1, seen=HAZARD / 2) is None
