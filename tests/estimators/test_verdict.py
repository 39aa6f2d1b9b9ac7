"""Each doubt on its own, from tallies made up for it."""

import numpy as np
import pytest

from torchfv.engine.factory import make_engine
from torchfv.envs import mm1k
from torchfv.estimators.splitting.plan import Plan, Rung
from torchfv.estimators.splitting.tally import Tally
from torchfv.estimators.splitting.verdict import judge
from torchfv.estimators.splitting.ways import find_ways
from torchfv.policies import AcceptAll
from torchfv.runtime import Runtime

EVEN = 1 + 0.3 * np.sin(np.arange(32))


def verdict(costs, **changes):
    engine = make_engine(mm1k(), AcceptAll(mm1k()), Runtime())
    way, ones = find_ways(engine, None, np.zeros((1, 1)))[0], np.ones(len(costs))
    totals = np.column_stack([ones, 1e-9 * costs, ones, ones, 1e-9 * costs])
    healthy = {"events": 1e5, "descent": 1.0, "descent_squared": 1e-3}
    return judge(engine, [Tally(Plan(way, way.score, (Rung(), Rung())), totals, **healthy | changes)], 0.2)


def test_a_healthy_tally_converges():
    assert verdict(EVEN).converged and not verdict(EVEN).required.any()


@pytest.mark.parametrize(
    ("costs", "changes", "words"),
    [
        (EVEN, {"descent_squared": 0.05}, "too few ancestors, about 20"),
        (EVEN, {"starved": 0.5, "descent_squared": 0.004}, "starved in 50%"),
        (np.r_[EVEN[1:], 3], {}, "replicas disagree"),
        (EVEN, {"unfinished": True}, "never came back"),
    ],
)
def test_a_doubt_overrules_a_narrow_interval(costs, changes, words):
    found = verdict(costs, **changes)
    assert found.error < 0.2 and not found.converged
    assert words in found.doubts[0]
