"""Each doubt on its own, from totals made up for it."""

import math

import numpy as np
import pytest

from torchfv.engine.columns import ARRIVALS, COST, TIME
from torchfv.engine.factory import make_engine
from torchfv.envs import mm1k
from torchfv.estimators.ladder.lineage import Lineage
from torchfv.estimators.verdict import Doubt, Evidence, Reason, judge
from torchfv.policies import AcceptAll
from torchfv.runtime import Runtime

EVEN = 1 + 0.3 * np.sin(np.arange(32))


def verdict(costs, least=0.0):
    engine = make_engine(mm1k(), AcceptAll(mm1k()), Runtime())
    columns, totals = engine.columns, np.zeros((len(costs), engine.columns.size))
    totals[:, [TIME, ARRIVALS, columns.offered.start]] = 1
    totals[:, [COST, columns.blocked.start]] = 1e-9 * costs[:, None]
    return judge(Evidence(engine, totals, 0.2, "Do this.", np.eye(columns.size)[COST] * least))


def test_healthy_replicas_converge():
    assert verdict(EVEN, least=1e-9).converged and not verdict(EVEN).growth()


def test_one_stray_replica_overrules_a_narrow_interval():
    found = verdict(np.r_[EVEN[1:], 3])
    assert found.error < 0.2 and not found.converged
    assert found.doubts == [
        Doubt(Reason.SKEWED, "The replicas disagree on the cost: one stands far above the rest. Do this.")
    ]


def test_a_figure_short_of_the_scouts_gets_no_interval():
    found = verdict(EVEN, least=3e-9)
    assert found.has(Reason.MISSED) and "exploration puts it above 3e-09" in found.doubts[0].text
    assert math.isnan(found.intervals[0].high) and math.isnan(found.intervals[1].high)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"descent_squared": 0.05}, "too few ancestors, about 20"),
        ({"starved": 0.5, "descent_squared": 0.004}, "starved in 50%"),
        ({"unfinished": True}, "never came back"),
    ],
)
def test_a_ladders_own_doubts(changes, words):
    healthy = {"descent": 1.0, "descent_squared": 1e-3}
    assert not list(Lineage(**healthy).doubts(0.1, ""))
    assert words in next(Lineage(**healthy | changes).doubts(0.1, "")).text
