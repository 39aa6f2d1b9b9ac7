"""Excursions along a score, on each of the walkers."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torchfv import Network
from torchfv.engine.columns import TIME
from torchfv.engine.factory import make_engine
from torchfv.engine.numba.kernels.sampling import draw_starts
from torchfv.engine.score import Score
from torchfv.engine.walk import Band, Particles, Walk
from torchfv.envs import loss_network, mm1k
from torchfv.policies import AcceptAll
from torchfv.runtime import Runtime

LENGTH = Score(np.ones(1), landmarks=np.ones((1, 1)))


def excursions(network, backend, band, start, count=1500, steps=10**6, replicas=64):
    starts = Particles.at(np.array(start, float)[:, None])
    starts.rows[0] = band.score(starts.states)
    walks = [Walk(starts, seed, steps, count, samples=200, sampling=0.5) for seed in range(replicas)]
    return make_engine(network, AcceptAll(network), Runtime(backend=backend)).walk(band, walks)


def near(samples, exact):
    return abs(np.mean(samples) - exact) <= 4 * np.std(samples) / len(samples) ** 0.5


def stiff_pair(speed):
    """Infinite-server queues of load 2 and 3. The score is the first, and the second is the faster."""
    return loss_network(60, [2, 3 * speed], [1, speed], [1, 1])


SLOW = Score(np.array([1.0, 0]), landmarks=np.array([[4.0], [4]]))


def test_clocks_spread_the_stays_in_a_stiff_band_evenly():
    """An independent stay at 4 is exponential, with mean 1/4."""
    traces = excursions(stiff_pair(700), "numba", Band(SLOW, 3.5, 4.5, edge=1.0), [4, 3], count=100)
    assert np.var([trace.totals[TIME] for trace in traces]) < 0.25**2 / 100 / 10


def test_array_rqmc_varies_far_less_than_independent_particles():
    """An excursion's exits have a variance above their mean, which is 0.7^4."""
    traces = excursions(mm1k(capacity=200), "numba", Band(LENGTH, 9.5, 13.5, edge=4.0), [10], count=8000)
    assert np.var([trace.exits.weights.sum() for trace in traces]) < 0.7**4 / 8000 / 20


def test_so_it_does_in_a_large_network():
    """Nine events in ten are those of 120 queues that have nothing to do with the score."""
    events = {
        "arrive": {"rate": 0.7, "change": {"jobs": 1}},
        "serve": {"rate": 1, "change": {"jobs": -1}},
        **{f"in_{k}": {"rate": 0.06, "change": {f"q{k}": 1}} for k in range(120)},
        **{f"out_{k}": {"rate": 0.06, "per": f"q{k}", "change": {f"q{k}": -1}} for k in range(120)},
    }
    network = Network(dict.fromkeys(["jobs", *(f"q{k}" for k in range(120))], 0), events)
    score = Score(np.eye(121)[0], landmarks=np.ones((121, 1)))
    traces = excursions(network, "numba", Band(score, 9.5, 13.5, edge=4.0), [10] + [1] * 120, count=500)
    flows = [trace.exits.weights.sum() for trace in traces]
    assert near(flows, 0.7**4) and np.var(flows) < 0.7**4 / 500


def test_a_rung_passes_on_the_exact_flow(walker):
    """In a queue of load r, the flow into level 14 is r^4 times that into level 10."""
    traces = excursions(mm1k(capacity=200), walker, Band(LENGTH, 9.5, 13.5, edge=4.0), [10])
    assert near([trace.exits.weights.sum() for trace in traces], 0.7**4)
    assert near([trace.totals[TIME] for trace in traces], sum(0.7**k for k in range(4)))
    assert not any(len(trace.ends) for trace in traces)


@pytest.mark.parametrize("burst", [1e-12, 0.02, 0.3])
def test_likely_and_unlikely_exits_are_each_counted_once(walker, burst):
    """From level 1 the only ways up are to 2 and to 3. Both lead straight back to 0."""
    events = {
        "up": {"rate": 0.4, "when": "n <= 1", "change": {"n": 1}},
        "burst": {"rate": burst, "when": "n == 1", "change": {"n": 2}},
        "clear": {"rate": 0.6 - burst, "when": "n > 0", "change": {"n": "-n"}},
    }
    traces = excursions(Network({"n": 0}, events), walker, Band(LENGTH, 0.5, 1.5, edge=1.0), [1])
    for level, chance in ((2, 0.4), (3, burst)):
        assert near([one.exits.weights[one.exits.scores == level].sum() / chance for one in traces], 1)


@pytest.mark.parametrize("count", [1, 3, 40])
@pytest.mark.parametrize("walker", ["numba", "interpreted"], indirect=True)
def test_clocks_leave_the_flow_through_a_stiff_band_exact(walker, count):
    """The band holds 4 and 5. Stationary flows into 4 and 6, and times at 4 and 5, are Poisson's."""
    band = Band(SLOW, 3.5, 5.5, edge=2.0)
    traces = excursions(stiff_pair(700), walker, band, [4, 3], count, replicas=2400 // count)
    assert near([trace.exits.weights.sum() for trace in traces], 2 / 4 * 2 / 5)
    assert near([trace.totals[TIME] for trace in traces], (1 + 2 / 5) / 4)


def test_every_particle_carries_its_own_score(walker):
    """Some moves change this score, and the others leave it alone."""
    score = Score(np.array([1.0, 0.4, 0]), np.eye(3))
    start = [3, 3, 3]
    height = float(score(np.array(start, float)[:, None])[0])
    band = Band(score, height - 1.5, height + 1.5, edge=10.0)
    (trace,) = excursions(loss_network(30, [1, 1, 1], [1, 1, 1], [1] * 3), walker, band, start, replicas=1)
    for particles in (trace.visits, trace.exits):
        assert len(particles) and particles.scores == pytest.approx(score(particles.states))


def test_one_excursion_that_is_given_up_does_not_end_the_others(walker):
    (trace,) = excursions(mm1k(capacity=200), walker, Band(LENGTH, 9.5), [10], steps=3, replicas=1)
    assert len(trace.ends) and trace.events >= 1500


@settings(max_examples=50, deadline=None, derandomize=True)
@given(st.integers(1, 300), st.integers(1, 700), st.floats(0, 1, exclude_max=True), st.integers(0, 99))
def test_each_start_is_drawn_within_one_of_its_share(size, count, shift, seed):
    rng = np.random.default_rng(seed)
    rows, weights = rng.integers(-5, 5, (4, size)).astype(float), rng.random(size) ** 9 * 1e-200
    drawn = np.bincount(draw_starts(rows, weights, 2, count, shift), minlength=size)
    assert drawn.sum() == count and np.abs(drawn - count * weights / weights.sum()).max() < 1 + 1e-9
