import numpy as np
import pytest
from scipy.linalg import expm

from torchfv.engine.columns import COST, TIME
from torchfv.engine.factory import make_engine
from torchfv.envs import mm1k
from torchfv.estimators.fv import particles as fv_particles
from torchfv.estimators.fv.movers import SteppingMover, make_mover
from torchfv.estimators.fv.occupation import Occupation, OccupationSum
from torchfv.estimators.fv.particles import ParticleSystem, Unfinished
from torchfv.policies import AcceptAll
from torchfv.runtime import Runtime

LOAD, FLOOR, CAPACITY = 0.6, 3, 7
SIZE = CAPACITY - FLOOR + 1
KILLED = np.diag(np.full(SIZE - 1, LOAD), 1) + np.diag(np.ones(SIZE - 1), -1)
KILLED -= np.diag(np.r_[np.full(SIZE - 1, 1 + LOAD), 1])
"""The generator of the queue from FLOOR up, killed below it."""


def replicate(run, particles, count, stepping=False, load=LOAD, capacity=CAPACITY):
    """The time and the cost `[replica, 2]` that one excursion gathers."""
    network, runtime = mm1k(load, 1, capacity), Runtime(threads=1)
    engine = make_engine(network, AcceptAll(network), runtime)
    mover, rows = SteppingMover(engine) if stepping else make_mover(engine, runtime), []
    for _ in range(count):
        tally, starts = (
            OccupationSum(lambda states: states[0], runtime.rng),
            np.full((1, particles), float(FLOOR)),
        )
        run(ParticleSystem(mover, starts, lambda states: states[0] >= FLOOR, runtime.rng, runtime), tally)
        rows.append(tally.totals[[TIME, COST]])
    return np.array(rows)


def assert_mean(rows, times):
    expected = [times.sum(), LOAD * times[-1]]
    assert (np.abs(rows.mean(0) - expected) <= 4 * rows.std(0) / np.sqrt(len(rows)) + 1e-9).all()


@pytest.mark.parametrize(
    ("particles", "count", "stepping", "window"),
    [(2, 3000, False, 2**17), (50, 300, False, 1), (4000, 20, False, 2**17), (300, 30, True, 1)],
)
def test_weights_are_unbiased_for_any_size_and_window(particles, count, stepping, window, monkeypatch):
    monkeypatch.setattr(fv_particles, "WINDOW_STAYS", window)
    rows = replicate(
        lambda system, tally: system.by_killings(tally, weighted=True), particles, count, stepping
    )
    assert_mean(rows, np.linalg.inv(-KILLED)[0])


def test_first_killings_converge():
    rows = replicate(lambda system, tally: system.by_killings(tally, weighted=False), 4000, 20)
    assert_mean(rows, np.linalg.inv(-KILLED)[0])


def test_particles_follow_the_law_conditioned_on_survival():
    rows = replicate(lambda system, tally: system.by_cycles(np.array([3.0, 9.0]), tally), 5000, 20)
    times = (np.arange(900) + 0.5) / 100
    laws = expm(KILLED * times[:, None, None])[:, 0]
    assert_mean(rows, np.where(times < 3, 0.01, 0.005) @ (laws / laws.sum(1, keepdims=True)))


def test_particles_that_never_return_are_given_up():
    with pytest.raises(Unfinished, match="hardly ever come back"):
        replicate(lambda system, tally: system.by_killings(tally, weighted=True), 8, 1, load=3, capacity=60)


def test_a_tally_stays_small_and_keeps_its_tail():
    rng = np.random.default_rng(0)
    tally, heights = OccupationSum(lambda states: states[0], rng), rng.random((12, 1, 50_000)) * 40
    for states in heights:
        tally.add(Occupation(states, np.exp(-states[0]), np.exp(-states)))
    sample = tally.sample
    assert len(sample.steps) <= 2**15
    assert tally.steps == pytest.approx(np.exp(-heights).sum())
    tail = sample.steps[sample.states[0] > 35].sum()
    assert tail == pytest.approx(np.exp(-heights[heights > 35]).sum(), rel=0.25)
