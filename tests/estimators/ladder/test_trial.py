"""When a rival score may replace the scout's."""

from types import SimpleNamespace

import numpy as np
import pytest

from torchfv.engine.score import Score
from torchfv.estimators.ladder.climb import Generation
from torchfv.estimators.ladder.levels import Levels
from torchfv.estimators.ladder.plan import Plan, Rung
from torchfv.estimators.ladder.trial import Trial, better

PLAN = Plan(Score.plain(np.ones(1), 1), (Rung(ceiling=0.5), Rung(floor=0.5)))


def trial(spread, mass=1e-5, straying=0):
    """In `straying` replicas, all value descends from a start that `PLAN` leaves in its base."""
    starts = [
        Generation(np.array([[1.0 * (k >= straying)]]), np.array([1e-6]), np.ones(1)) for k in range(16)
    ]
    climbs = [SimpleNamespace(lineage=[start], events=np.full(2, 3e4)) for start in starts]
    amounts = np.exp(spread * np.resize([1.0, -1], 16))[:, None]
    return Trial(Levels(PLAN, np.zeros(3), np.array([1.0, mass])), None, climbs, amounts)


@pytest.mark.parametrize(
    ("mass", "straying", "many_counters", "wins"),
    [
        (1e-5, 0, False, True),
        (1e-5, 1, False, False),
        (1e-5, 1, True, True),
        (1e-5, 4, True, False),
        (1e-2, 4, False, False),
        (1e-2, 4, True, True),
    ],
)
def test_a_steadier_rival_wins_unless_it_loses_a_path(mass, straying, many_counters, wins):
    first, rival = trial(0.5, mass, straying), trial(0.05, 1e-6)
    assert (better(first, rival, first, -many_counters) is rival) == wins
