"""Bellman's equation as a judge of scores."""

import numpy as np
import pytest

from torchfv import Network
from torchfv.engine.columns import COST
from torchfv.engine.factory import make_engine
from torchfv.engine.score import Score
from torchfv.estimators.ladder.imbalance import Imbalance
from torchfv.policies import AcceptAll
from torchfv.runtime import Runtime

IDEAL = np.log([2.5, 2.5])
"""While the server is busy, 2.5^(stage + queue) does not drift."""


@pytest.fixture(scope="module")
def imbalance():
    events = {
        "arrive": {"rate": 0.4, "change": {"stage": 1}},
        "pass": {"rate": 3, "per": "stage", "change": {"stage": -1, "queue": 1}},
        "serve": {"rate": 1, "change": {"queue": -1}},
    }
    network = Network({"stage": 0, "queue": 0}, events, targets={"long": {"when": "queue > 30", "cost": 1}})
    engine, rng = make_engine(network, AcceptAll(network), Runtime()), np.random.default_rng(0)
    states = np.array([rng.integers(0, 4, 600), rng.integers(1, 40, 600)], float)
    found = Imbalance.at(engine, [COST], Score.plain(np.ones(2), 2), np.eye(9)[2:4], states, np.ones(600))
    assert ((found.weights == 0) == (states[1] > 30)).all()
    return found.in_units_of(IDEAL, np.zeros(600, int))


def test_only_the_ideal_score_is_in_balance(imbalance):
    assert imbalance.loss(IDEAL) < 1e-25
    assert min(imbalance.loss(IDEAL * factors) for factors in ([0, 1], [1.2, 1.2], [1, 0.9])) > 1e-3


def test_the_gradient_is_that_of_the_loss(imbalance):
    point = np.array([0.5, 1.1])
    slopes = [
        (imbalance.loss(point + step) - imbalance.loss(point - step)) / 2e-6 for step in 1e-6 * np.eye(2)
    ]
    assert imbalance.slopes(point)[0] == pytest.approx(slopes, rel=1e-5)
