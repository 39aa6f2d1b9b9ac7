"""Tasks as they come: masks, parts of actions, physics engines, limits of their own, and no copies."""

import threading

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium import spaces
from torch import nn

import torchfv
from torchfv.envs import GymnasiumTask


class Constant(nn.Module):
    def __init__(self, *outputs):
        super().__init__()
        self.outputs = torch.tensor(outputs)

    def forward(self, states):
        return self.outputs.repeat(len(states), 1)


class Menu(gymnasium.Env):
    """Action a pays a, and the dearest is allowed only in state 0. Episodes have four steps."""

    action_space, observation_space = spaces.Discrete(3), spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.steps = 0
        return self._show()

    def step(self, action):
        assert action < 2 or not self.steps % 2
        self.steps += 1
        seen, info = self._show()
        return seen, float(action), False, self.steps == 4, info

    def _show(self):
        return self.steps % 2, {"action_mask": np.array([1, 1, 1 - self.steps % 2])}


class MenuByMethod(Menu):
    def action_masks(self):
        return super()._show()[1]["action_mask"]

    def _show(self):
        return self.steps % 2, {}


def within(interval, exact):
    """Four standard errors."""
    return abs(interval.value - exact) <= interval.high - interval.low


@pytest.mark.parametrize("kind", [Menu, MenuByMethod])
def test_a_policy_is_scaled_to_the_actions_that_are_allowed(kind):
    found = torchfv.estimate(kind(), Constant(0.2, 0.2, 0.6), rel_error=0.03)
    assert within(-found.cost_rate, 2 * (1.4 + 0.5))


def test_a_learned_policy_keeps_to_the_mask_without_seeing_it():
    options = {"learner_options": {"updates": 4, "batch": 64}, "estimator_options": {"particles": 64}}
    training = torchfv.train(Menu(), rel_error=0.2, **options)
    assert training.reward.value == 6
    assert training.policy(torch.tensor([[0.0], [1.0]])).argmax(1).tolist() == [2, 1]


class Long(gymnasium.Env):
    """Pays the sum of its action's parts, and truncates itself."""

    action_space, observation_space = spaces.MultiDiscrete([2, 3], start=[0, 10]), spaces.Discrete(1)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.steps = 0
        return 0, {}

    def step(self, action):
        self.steps += 1
        return 0, float(action.sum()), False, self.steps >= 1200, {}


def test_a_limit_of_the_tasks_own_and_actions_in_parts():
    task, generator = GymnasiumTask(Long()), torch.Generator()
    assert (task.time_limit, task.num_actions) == (1200, 6)
    costs = task.step(task.initial_state().repeat(6, 1), torch.arange(6), generator)[1]
    assert (-costs).tolist() == [10, 11, 12, 11, 12, 13]


def test_clipped_actions_have_the_bounds_of_what_is_wrapped():
    task = GymnasiumTask(gymnasium.wrappers.ClipAction(gymnasium.make("Pendulum-v1")))
    assert task.action_bounds.tolist() == [[-2], [2]]


@pytest.mark.parametrize("name", ["Ant-v5", "Reacher-v5"])
def test_a_mujoco_task_steps_as_it_would_alone_and_keeps_its_state(name):
    env, twin, rng = gymnasium.make(name), gymnasium.make(name), np.random.default_rng(0)
    env.reset(seed=5)
    before, task = env.unwrapped.state_vector(), GymnasiumTask(env)
    states = task.initial_state().repeat(2, 1)
    twin.reset(seed=0)
    for _ in range(8):
        actions = rng.uniform(*task.action_bounds, (2, *env.action_space.shape)).astype(np.float32)
        seen, reward, *_ = twin.step(actions[1])
        states, costs, _ = task.step(states, torch.tensor(actions), torch.Generator())
        assert task.observe(states)[1].tolist() == pytest.approx(seen, abs=1e-5)
        assert -costs[1] == pytest.approx(reward, abs=1e-5)
    assert (env.unwrapped.state_vector() == before).all()


class Locked(gymnasium.Env):
    """Holds what no particle can. Each step pays 1, and terminates with a chance of a quarter."""

    action_space, observation_space = spaces.Discrete(2), spaces.Discrete(1)

    def __init__(self):
        self.lock = threading.Lock()

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.lock = threading.Lock()
        return 0, {}

    def step(self, action):
        return 0, 1.0, self.np_random.random() < 0.25, False, {}


def test_a_task_that_cannot_be_copied_is_evaluated_by_plain_episodes():
    env = gymnasium.wrappers.TimeLimit(Locked(), 3)
    assert within(-torchfv.estimate(env, rel_error=0.1).cost_rate, 1 + 0.75 + 0.75**2)
    found = torchfv.reach(env, rel_error=0.2)
    assert within(found.reached["terminated"], 1 - 0.75**3) and found.paths
    with pytest.raises(torchfv.InputError, match=r"Locked\.lock cannot be.*only estimate and reach"):
        torchfv.train(env)
