import gymnasium
import numpy as np
import pytest
import torch

import torchfv
from torchfv import InputError
from torchfv.envs import GymnasiumTask

BY_NAME = ["Acrobot-v1", "CartPole-v1", "MountainCar-v0", "Blackjack-v1", "CliffWalking-v1", "FrozenLake-v1"]
TAXI = next(name for name in gymnasium.registry if name.startswith("Taxi"))


class Countdown(gymnasium.Env):
    """Shows only whether its count is odd. Action 6 counts down by one, and action 5 pays 1."""

    action_space = gymnasium.spaces.Discrete(2, start=5)
    observation_space = gymnasium.spaces.Dict({"odd": gymnasium.spaces.Discrete(2)})

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.count = int(self.np_random.integers(1, 4))
        return {"odd": self.count % 2}, {}

    def step(self, action):
        self.count -= action == 6
        return {"odd": self.count % 2}, float(action == 5), self.count == 0, False, {}


def countdown(env=None, **options):
    def restore(env, state):
        env.count = int(state[0])

    return GymnasiumTask(env or Countdown(), lambda env: env.count, restore, **options)


def always(*chances):
    policy = torch.nn.Sequential(torch.nn.Linear(1, len(chances)))
    policy[0].weight.data.zero_()
    policy[0].bias.data = torch.tensor(chances)
    return policy


@pytest.mark.parametrize("name", [*BY_NAME, TAXI])
def test_a_particle_steps_as_the_environment_would(name):
    """Other particles use the same environment in between, and must leave no trace."""
    task, twin, rng = GymnasiumTask(name), gymnasium.make(name), np.random.default_rng(0)
    states, generator = task.initial_state().repeat(2, 1), torch.Generator().manual_seed(0)
    twin.reset(seed=0)
    for _ in range(210):
        actions, peek = torch.tensor(rng.integers(task.num_actions, size=2)), generator.clone_state()
        twin.unwrapped.np_random = np.random.default_rng(torch.randint(2**62, (), generator=peek).item())
        seen, reward, terminated, truncated, _ = twin.step(int(actions[0]))
        seen = twin.reset()[0] if (ended := terminated or truncated) else seen
        states, costs, times = task.step(states, actions, generator)
        assert task.observe(states)[0].tolist() == pytest.approx(np.ravel(seen))
        assert (costs[0], times[0]) == (-reward, ended)


@pytest.mark.parametrize("estimator", [None, "mc"])
def test_the_cost_is_minus_the_mean_return(estimator):
    """A count of two on average, and one paying step for each that counts down."""
    estimate = torchfv.estimate(countdown(), always(0.5, 0.5), estimator=estimator, rel_error=0.1)
    cost = estimate.cost_rate
    assert abs(cost.value + 2) < cost.high - cost.low and estimate.events < 10_000


def test_wrappers_and_their_time_limit_hold():
    env = gymnasium.wrappers.TransformReward(
        gymnasium.wrappers.TimeLimit(Countdown(), 7), lambda reward: 3 * reward
    )
    assert torchfv.estimate(countdown(env), always(1.0, 0.0)).cost_rate.value == -21
    cost = torchfv.estimate(countdown(env, time_limit=9), always(1.0, 0.0)).cost_rate
    assert cost.low < cost.value == -27 < cost.high


def test_a_return_that_is_never_seen_has_no_estimate():
    estimate = torchfv.estimate(countdown(), always(0.0, 1.0))
    assert not estimate.converged and np.isnan(estimate.cost_rate.value)


def test_an_environment_is_trained_as_it_is():
    env = gymnasium.make("FrozenLake-v1", is_slippery=False)
    options = {"learner_options": {"updates": 6, "batch": 64}, "estimator_options": {"particles": 64}}
    training = torchfv.train(env, rel_error=0.2, **options)
    assert training.reward.value == 1 and training.converged
    assert training.policy(torch.tensor([[14.0]])).argmax() == 2


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: GymnasiumTask("CartPole-v1", score="nowhere:f"), "^score: "),
        (lambda: GymnasiumTask("Nowhere-v0"), "^id: cannot make"),
        (lambda: GymnasiumTask("CartPole-v1", colour=3), "^id: cannot make"),
        (lambda: GymnasiumTask(Countdown(), get_state=len), "^set_state: "),
        (lambda: GymnasiumTask(Countdown(), lambda env: "three", print), "^get_state: must return numbers"),
        (lambda: countdown(time_limit=0), "^time_limit: "),
    ],
)
def test_what_is_missing_is_named(make, message):
    with pytest.raises(InputError, match=message):
        make()
