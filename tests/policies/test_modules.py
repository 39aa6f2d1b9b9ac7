"""Modules as people have them."""

import gymnasium
import numpy as np
import pytest
import torch
from torch import nn
from torch.distributions import Bernoulli, Categorical, Independent

import torchfv
from torchfv.api.arguments import checked_policy
from torchfv.envs import GymnasiumTask
from torchfv.policies.call import probabilities

STATES = torch.tensor([[0.0], [2.0], [1.0]], dtype=torch.float64)
TABLE = torch.tensor([[0.1, 0.9], [0.5, 0.5], [0.7, 0.3]])


class Function(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.forward = function


@pytest.mark.parametrize(
    "policy",
    [
        nn.Embedding.from_pretrained(TABLE),
        nn.Sequential(nn.Embedding.from_pretrained(TABLE.log()), nn.Softmax(1)),
        Function(lambda states: TABLE[states[:, 0]]),
        Function(lambda states: Categorical(logits=TABLE.log()[states])),
        Function(lambda states: Independent(Bernoulli(TABLE[states]), 1)),
    ],
)
def test_whole_numbers_go_in_and_a_distribution_comes_out(policy):
    assert torch.allclose(probabilities(policy, STATES, 2), TABLE[[0, 2, 1]].double())


@pytest.mark.parametrize("logits", [[-1.0, 2.0], [0.1, 0.2]])
def test_logits_are_told_the_cure(logits):
    policy = Function(lambda states: torch.tensor(logits).repeat(len(states), 1))
    with pytest.raises(torchfv.InputError, match="if these are logits, end the module with Softmax"):
        torchfv.estimate(gymnasium.make("CartPole-v1"), policy)


class Guess:
    """Pays for saying whether a number near a million is above its mean."""

    num_actions, rewards = 2, True

    def initial_state(self):
        return torch.tensor([1e6])

    def step(self, states, actions, generator):
        after = 1e6 + 2e3 * (torch.rand(states.shape, generator=generator, dtype=states.dtype) - 0.5)
        return after, -(actions == (states[:, 0] > 1e6)).double(), torch.ones(len(states))


def test_a_module_learns_from_unscaled_observations():
    torch.manual_seed(0)
    policy = nn.Sequential(nn.Linear(1, 8), nn.Tanh(), nn.Linear(8, 2), nn.Softmax(1))
    options = {"learner_options": {"updates": 4, "batch": 256}, "estimator_options": {"events": 4000}}
    training = torchfv.train(Guess(), policy, estimator="mc", rel_error=0.2, **options)
    assert training.policy(torch.tensor([[1e6 - 200], [1e6 + 200]])).argmax(1).tolist() == [0, 1]


@pytest.mark.parametrize(("algorithm", "name"), [("PPO", "FrozenLake-v1"), ("SAC", "Pendulum-v1")])
def test_a_model_of_stable_baselines_acts_as_it_predicts(algorithm, name, tmp_path):
    import stable_baselines3

    from torchfv.policies.baselines3 import load_model

    model, task = getattr(stable_baselines3, algorithm)("MlpPolicy", name, seed=0), GymnasiumTask(name)
    model.save(tmp_path / "model.zip")
    seen = np.array([model.observation_space.sample() for _ in range(20)])
    for policy in checked_policy(task, model), load_model(str(tmp_path / "model.zip"), algorithm):
        outputs = policy(torch.tensor(seen).double().view(20, -1))
        actions = outputs.argmax(1) if algorithm == "PPO" else outputs
        assert np.allclose(actions, model.predict(seen, deterministic=True)[0])
    assert torchfv.reach(GymnasiumTask(name, time_limit=3), model, estimator="mc", max_events=3000).events
    with pytest.raises(torchfv.InputError, match="evaluated, but not trained"):
        torchfv.train(task, model)
