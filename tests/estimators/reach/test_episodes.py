"""The chance of a failure in an episode, and the ways to it."""

import gymnasium
import numpy as np
import pytest
import torch

import torchfv
from torchfv.envs import GymnasiumTask

UP, STEPS = 0.15, 24


class Walk:
    """Starts at 0 or 2, steps up or down, and ends at `top`, at random, or at its limit. The top costs 1."""

    num_actions, episodic, time_limit = 1, True, STEPS

    def __init__(self, top):
        self.top = top

    def initial_state(self):
        return torch.zeros(2)

    def observe(self, states):
        return states[:, :1]

    def step(self, states, actions, generator):
        draws = torch.rand(3, len(states), generator=generator, dtype=states.dtype)
        places, steps = (states[:, 0] + 2.0 * (draws[0] < UP) - 1).relu(), states[:, 1] + 1
        ended = (places >= self.top) | (draws[1] < 0.03) | (steps >= STEPS)
        after = torch.stack([torch.where(ended, 2.0 * (draws[2] < 0.5), places), steps * ~ended], 1)
        return after, (places >= self.top).double(), ended.double()


def exact_chance(top, steps=STEPS):
    chances = np.eye(top + 1)[top]
    for _ in range(steps):
        ahead = np.r_[0.97 * chances[:-1], 1.0]
        chances = np.r_[UP * ahead[1:] + (1 - UP) * ahead[np.r_[0, : top - 1]], 1.0]
    return (chances[0] + chances[2]) / 2


@pytest.mark.parametrize(("top", "horizon"), [(3, None), (3, 2), (9, None)])
def test_the_chance_counts_every_start_and_no_later_episode(top, horizon):
    found = torchfv.reach(Walk(top), horizon=horizon, rel_error=0.15, max_events=2e7)
    chance, paths = found.reached["cost"], found.paths["cost"]
    assert found.converged and found.horizon == (horizon or STEPS)
    assert abs(chance.value - exact_chance(top, horizon or STEPS)) < chance.high - chance.low
    assert paths.weights.sum() == pytest.approx(1)
    for times, places in zip(paths.times, paths.states[..., 0], strict=True):
        times, places = times[times.isfinite()], places[times.isfinite()]
        assert (
            times.tolist() == pytest.approx(range(len(times)))
            and places[0] in (0, 2)
            and places[-1] == top - 1
        )
        assert (places.diff().abs() <= 1).all()


def test_a_target_is_seen_in_the_last_observation_of_a_gymnasium_episode():
    """Going down from the start, each slip to the side has a third."""
    lake = gymnasium.make("FrozenLake-v1", desc=["HSG", "FFF"], max_episode_steps=1)
    down = torch.nn.Embedding.from_pretrained(torch.eye(4)[[1] * 6])
    task = GymnasiumTask(lake, targets=lambda seen: {"hole": seen[:, 0] == 0})
    for system, name, exact in ((task, "hole", 1 / 3), (lake, "terminated", 2 / 3)):
        found = torchfv.reach(system, down, rel_error=0.1)
        chance = found.reached[name]
        assert abs(chance.value - exact) < chance.high - chance.low
    assert set(found.paths[name].states[:, 1, 0].tolist()) == {0, 2}


def test_without_a_time_limit_a_horizon_is_needed():
    walk = Walk(3)
    walk.time_limit = None
    with pytest.raises(torchfv.InputError, match=r"^horizon: "):
        torchfv.reach(walk)
    chance = torchfv.reach(walk, horizon=STEPS, rel_error=0.1).reached["cost"]
    assert abs(chance.value - exact_chance(3)) < chance.high - chance.low


def test_the_ways_of_a_network_end_in_its_target():
    events = {"in": {"rate": 1, "change": {"n": 1}}, "out": {"rate": 4, "change": {"n": -1}}}
    network = torchfv.Network({"n": 0}, events, targets={"full": {"when": "n >= 10"}})
    paths = torchfv.reach(network, horizon=5, rel_error=0.3).paths["full"]
    lasts = torch.arange(len(paths.times)), paths.times.isfinite().sum(1) - 1
    assert (
        (paths.states[:, 0] == 0).all()
        and (paths.states[lasts] == 10).all()
        and (paths.times[lasts] <= 5).all()
    )


def test_events_count_every_call_of_a_simulator_whose_noise_is_tilted():
    class Jumps:
        num_actions, noise_size, calls = 1, 2, 0

        def initial_state(self):
            return torch.zeros(1)

        def step(self, states, actions, noise):
            self.calls += len(states)
            return noise[:, :1], (noise[:, 0] > 5).double(), torch.ones(len(states))

    assert torchfv.reach(jumps := Jumps(), horizon=4, threads=1, max_events=3e5).events == jumps.calls
