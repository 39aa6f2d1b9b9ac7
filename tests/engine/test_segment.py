"""A segment's weights undo its tilt, on both backends. Means must hold within four standard errors."""

import math

import numpy as np
import pytest
import torch
from scipy.sparse import csr_array
from scipy.stats import norm, poisson

from torchfv import Network
from torchfv.engine.factory import make_engine
from torchfv.engine.segment import Segment
from torchfv.engine.torch.noise import Noise
from torchfv.engine.torch.segment import tilted_noise
from torchfv.policies import AcceptAll
from torchfv.runtime import Runtime

SIZE = 20_000


def race(idle):
    """Two counts beside so many queues that never have a job, which make a network sparse."""
    events = {name: {"rate": rate, "change": {name: 1}} for name, rate in (("a", 0.2), ("b", 0.8))}
    events |= {f"q{k}": {"rate": 1, "change": {f"q{k}": -1}} for k in range(idle)}
    return Network(dict.fromkeys(events, 0), events)


def moved(backend, gain, steps, climb=0.0, **more):
    system = race(120 if backend == "sparse" else 0)
    engine = make_engine(system, AcceptAll(system), Runtime(backend=backend.replace("sparse", "numba")))
    assert backend == "torch" or bool(engine._sparse) == (backend == "sparse")
    ones, first = torch.ones(SIZE, dtype=torch.float64), torch.eye(len(engine.initial))[0]
    states, prices = torch.zeros(SIZE, len(first), dtype=torch.float64), np.zeros(engine.columns.size)
    more |= {"gains": (gain**first).repeat(SIZE, 1), "climbs": csr_array(climb * first.double()[:, None])}
    return engine.segment(Segment(states, ones[None], steps * ones.long(), prices, 0, ones / 50, **more))


def assert_mean(values, exact):
    assert abs(values.mean() - exact) <= 4 * values.std() / math.sqrt(len(values))


@pytest.mark.parametrize("backend", ["numba", "sparse", "torch"])
class TestNetworks:
    def test_tilted_moves_keep_their_chances(self, backend):
        found = moved(backend, 2.5, 3)
        every = found.states[:, 0] == 3
        assert every.double().mean() > 4 * 0.2**3
        assert_mean(found.ratios * every, 0.2**3)
        assert_mean(found.ratios, 1)

    def test_the_totals_are_those_of_plain_steps(self, backend):
        """Two steps take 2 on average, and the first count is 0.2 during the second."""
        time, *_, first, _ = moved(backend, 2.5, 2).totals[0, :5] / SIZE
        assert (time, first) == pytest.approx((2, 0.2), abs=4 * 0.5 / math.sqrt(SIZE))

    def test_tilted_times_keep_their_law(self, backend):
        found = moved(backend, 1.5, 99, spans=torch.full((SIZE,), 1.0, dtype=torch.float64))
        assert_mean(found.ratios * (found.states[:, 0] == 2), poisson.pmf(2, 0.2))

    def test_a_segment_ends_once_it_has_climbed(self, backend):
        found = moved(backend, 1.0, 99, climb=0.4)
        assert found.states[:, 0].max() == found.states[:, 0].median() == 3


def test_tilted_noise_finds_a_single_draw_of_seven_deviations():
    """The potential is exp(7 (z - 7)) in the first of two noises."""
    logs, slopes = torch.full((2, SIZE), -49.0), torch.tensor([7.0, 0.0])[:, None].repeat(2, 1, SIZE)
    forced = torch.full((SIZE,), 0.05, dtype=torch.float64)
    noise, weights = tilted_noise(logs, slopes, torch.zeros(2), forced, Noise(0, torch.device("cpu")))
    hits = weights * (noise[:, 0] > 7)
    assert hits.std() < 5 * hits.mean()
    assert_mean(hits, norm.sf(7))
    assert_mean(weights, 1)
