"""Extrapolation from exact inputs, for a small hazard that changes once."""

import math

import numpy as np
import pytest

from torchfv import Network
from torchfv.engine.factory import make_engine
from torchfv.estimators.reach.hazard import RESTARTS, extrapolated
from torchfv.estimators.reach.passage import passages
from torchfv.estimators.reach.paths import POINTS, REPLICAS
from torchfv.estimators.reach.rounds import PathRounds, Tally
from torchfv.policies import AcceptAll
from torchfv.results import Interval
from torchfv.runtime import Runtime

HAZARD, SPAN = 1e-6, 1e-3


def by_time_one(change, when, seen=HAZARD):
    """The hazard rises by the share `change` at the time `when`; the span's paths show the hazard `seen`."""
    system = Network({"n": 0}, {"tick": {"rate": 1, "change": {"n": 1}}}, targets={"t": {"when": "n > 0"}})
    policy, runtime = AcceptAll(system), Runtime(backend="torch")
    hits = np.outer(np.resize([0.99, 1.01], REPLICAS), np.full(POINTS, seen * SPAN / POINTS))
    tally = Tally(SPAN, 1, hits=hits, paths=REPLICAS)
    engine, passage = make_engine(system, policy, runtime), passages(system, policy)["t"]
    waits = [1 / (HAZARD * (1 + change * math.exp(-rate * when))) for rate in RESTARTS]
    waits = [Interval(wait, 0.999 * wait, 1.001 * wait) for wait in waits]
    curve = extrapolated(PathRounds("t", engine, passage, None, runtime, lambda _: 0.1, tally), waits, 1.0)
    return None if curve is None else Interval(*curve[1:, -1])


@pytest.mark.parametrize("change", [-0.03, 0, 0.03])
@pytest.mark.parametrize("when", [0.3, 0.9, 1, 2])
def test_the_interval_holds_whenever_the_hazard_changes(change, when):
    found = by_time_one(change, when, seen=HAZARD * (1 + change * math.exp(-1.5 * when)))
    assert found.low < HAZARD * (1 + change * max(1 - when, 0)) < found.high
    assert found.rel_error < 0.002 + abs(change) / 4


def test_a_hazard_that_the_paths_gainsay_is_refused():
    assert by_time_one(0, 1, seen=HAZARD / 2) is None
