import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torchfv import ParticleBuffer, Population

quick = settings(derandomize=True, max_examples=40, deadline=None)


@quick
@given(st.integers(0, 2**32), st.integers(1, 40), st.integers(1, 6))
def test_whole_targets_are_met_and_each_cell_keeps_its_weight(seed, size, count):
    rng = np.random.default_rng(seed)
    cells = torch.from_numpy(np.unique(rng.integers(count, size=size), return_inverse=True)[1])
    before = Population(cells[:, None].double(), torch.from_numpy(10 ** rng.uniform(-200, 0, size)))
    targets = torch.from_numpy(rng.integers(1, 5, int(cells.max()) + 1)).double()
    after = before.regroup(cells, targets, rng)
    places = after.states[:, 0].long()
    assert places.bincount().tolist() == targets.tolist()
    assert after.masses(places).numpy() == pytest.approx(before.masses(cells).numpy(), rel=1e-9, abs=0)


def test_each_weight_keeps_its_expectation_and_its_replica():
    replicas, weights = 20_000, torch.tensor([0.5, 0.0, 0.3, 1e-9, 0.2], dtype=torch.float64)
    before = Population(torch.arange(5.0).repeat(replicas, 1)[..., None], weights.repeat(replicas, 1))
    copies = torch.tensor([0.3, 0, 1.2, 2.4, 0.5], dtype=torch.float64).repeat(replicas, 1)
    after, parents = before.resample(
        copies, np.random.default_rng(0), torch.tensor([3, 0, 4, 1, 2]).repeat(replicas, 1)
    )
    masses = after.masses(after.states[..., 0].long())
    assert after.weights.shape == (replicas, 4) and (parents // 5 == torch.arange(replicas)[:, None]).all()
    assert ((masses.mean(0) - weights).abs() <= 4 * masses.std(0) / replicas**0.5).all()


def test_a_buffer_has_each_state_once_and_weighs_it_by_time():
    particles = Population(torch.tensor([[1.0], [0], [1]]).double(), torch.tensor([0.25, 0.5, 0.25]).double())
    buffer = particles.buffer(torch.tensor([3.0, 1, 3]))
    assert buffer.states.tolist() == [[0], [1]] and buffer.weights.tolist() == [0.25, 0.75]
    assert buffer.visits.tolist() == [0.25, 0.25]


@quick
@given(st.integers(1, 50), st.integers(0, 2**32))
def test_levels_are_decades_of_the_tail_however_many_particles_stand_for_each(each, seed):
    noise = np.random.default_rng(seed).uniform(0.9, 1.1, 8 * each)
    visits = torch.from_numpy(np.repeat([1, *(3 * 0.01 ** np.arange(1, 8))], each) * noise)
    levels = ParticleBuffer(visits[:, None], visits / visits.sum(), visits).levels
    assert levels.tolist() == np.repeat([0, *range(1, 15, 2)], each).tolist()
