import numpy as np
import pytest
import torch

from torchfv import InputError
from torchfv.envs.planning import network_planning
from torchfv.model.simulator import RareEventSimulator


def one_day(model, states, rare):
    return model.step(states, torch.full((len(states),), rare), torch.Generator().manual_seed(0))


def test_the_first_day():
    model = network_planning()
    states = model.initial_state()[None]
    assert isinstance(model, RareEventSimulator)
    assert (states[0, :45].min(), states[0, :45].max()) == (3, 60)
    assert model.rare_probability(states).item() == pytest.approx(1 - (1 - 1 / 1460) ** 9)
    assert model.miles[0] == pytest.approx(2446, abs=5)
    assert (model.routes[model.links] == np.eye(9)).all()
    assert model.features(states).reshape(6, 45).sum(1).tolist() == [9, 0, 36, 0, 9, 0]


def test_links_fail_independently_given_that_one_does():
    model, count = network_planning(failure_probability=0.1), 20_000
    states, _ = one_day(model, model.initial_state().repeat(count, 1), True)
    hours = states[:, -9:]
    assert (hours > 0).any(1).all()
    assert (hours > 0).double().mean(0).numpy() == pytest.approx(
        0.1 / (1 - 0.9**9), abs=4 * 0.37 / count**0.5
    )
    assert hours[hours > 0].mean() == pytest.approx(12, abs=4 * 2 / count**0.5)
    assert torch.equal(model.features(states)[:, 45 + model.links], (hours > 0).double())


def test_an_outage_costs_the_traffic_that_it_cuts():
    model = network_planning(failure_probability=1e-9, growth=0)
    start = model.initial_state().repeat(50, 1)
    states, rewards = one_day(model, start, True)
    traffic = start[0, :45].numpy() * model.miles
    cut = states[:, -9:].numpy() @ (traffic @ model.routes)
    assert rewards.numpy() == pytest.approx(traffic.sum() - (200 + 1 / 24) * cut)
    assert not one_day(model, states, False)[0][:, -9:].any()


def test_a_full_link_gets_a_fibre_and_pays_for_it():
    model = network_planning(growth=0)
    start, short = model.initial_state()[None], model.initial_state()[None]
    short[0, 45] -= 1
    states, rewards = one_day(model, short, False)
    assert torch.equal(states, start)
    assert one_day(model, start, False)[1] - rewards == pytest.approx(30 * model.miles[model.links[0]])


def test_demand_grows_by_three_percent_a_year():
    model, generator = network_planning(), torch.Generator().manual_seed(0)
    states = model.initial_state().repeat(100, 1)
    for _ in range(365):
        states, _ = model.step(states, torch.zeros(100, dtype=torch.bool), generator)
    growth = states[:, :45] / model.initial_state()[:45]
    assert abs(growth.mean() - 1.03) < 4 * growth.std() / growth.numel() ** 0.5


@pytest.mark.parametrize("key", ["failure_probability", "growth", "years", "discount"])
def test_bad_settings_are_named(key):
    with pytest.raises(InputError, match=key):
        network_planning(**{key: -1})
