import pytest
import torch

from benchmarks import criss_cross_exact
from benchmarks.labyrinth_exact import best_reward_rate, reward_rate
from tests.learners.improvement.test_iteration import Ring
from torchfv import InputError
from torchfv.critics.exact import ExactCritic
from torchfv.critics.fitted import Fitted
from torchfv.engine.factory import make_engine
from torchfv.envs import Labyrinth, criss_cross, loss_network
from torchfv.estimators.cells import Cells
from torchfv.estimators.cells.episodes import chain_cost
from torchfv.estimators.exact import Exact
from torchfv.estimators.fv import FlemingViot
from torchfv.estimators.mc import MonteCarlo
from torchfv.exact.network import optimum, solve
from torchfv.learners.actor_critic import ActorCritic, actor
from torchfv.policies import Linear
from torchfv.runtime import Runtime


@pytest.fixture(autouse=True)
def short_trials(monkeypatch):
    monkeypatch.setattr(actor, "_TRIAL_STEPS", 16)


def learn(system, policy, estimator, critic=None, **options):
    learner = ActorCritic(**{"batch": 512} | options)
    return learner.learn(system, policy, estimator, critic or Fitted(capacity=4096), Runtime(threads=1))


@pytest.mark.parametrize(
    ("maze", "estimator", "updates"),
    [
        (Labyrinth(6, 16), Cells(512), 15),
        (Labyrinth(maze=[".....#E", ".###.#.", ".#S#.#.", ".#.#.#.", "...#..."], wind=0.3), Cells(256), 15),
        (Labyrinth(3, 4), FlemingViot(), 3),
    ],
)
def test_a_maze_is_learned_from_its_one_reward(maze, estimator, updates):
    policy = learn(maze, Linear(maze), estimator, updates=updates).policy
    assert reward_rate(maze, lambda cells: policy(torch.tensor(cells))) > 0.95 * best_reward_rate(maze)


def test_a_neural_value_function_stays_stable_against_the_wind():
    maze = Labyrinth(4, 6)
    learning = learn(maze, Linear(maze), Cells(64), Fitted("mlp", capacity=64), updates=5, batch=32)
    assert learning.particles["values"].abs().max() < 1
    assert reward_rate(maze, lambda cells: learning.policy(torch.tensor(cells))) > 0.95 * best_reward_rate(
        maze
    )


def test_steps_of_unequal_length_are_weighed_per_unit_time():
    policy = learn(Ring(), Linear(Ring()), Cells(64), updates=8).policy
    first, *others = policy(torch.arange(3.0)[:, None]).argmax(1).tolist()
    assert first != 0 and others == [1, 2]


def test_a_queueing_network_is_scheduled():
    network = criss_cross("BM")
    policy = learn(network, Linear(network, "scaled"), MonteCarlo(30_000), updates=16, batch=256).policy
    assert criss_cross_exact.excess("BM", policy, *criss_cross_exact.optimum("BM"), 10**6) < 0.01


def test_admission_is_learned_with_any_critic():
    network = loss_network(8, [2, 1], [1, 1], [1, 100])
    policy = learn(network, Linear(network), Exact(), ExactCritic(), updates=20).policy
    assert solve(network, policy).cost_rate < 1.01 * optimum(network).cost_rate


def test_a_trial_does_not_lose_the_unfinished_lap():
    corridor, runtime = Labyrinth(maze=["S" + "." * 48 + "E"], wind=0), Runtime()
    policy = Linear(corridor)
    policy.bias.data[corridor.action_names.index("right")] = 100
    cost = chain_cost(make_engine(corridor, policy, runtime), 64, 128, runtime)
    assert cost.low < -1 / 50 < cost.high < -2 / 128


def test_a_reward_out_of_reach_is_reported():
    maze = Labyrinth(maze=["S.#E"])
    assert "nothing was learned" in learn(maze, Linear(maze), Cells(16), search=3).warnings[0]


@pytest.mark.parametrize("options", [{"updates": 0}, {"batch": 1.5}, {"step_size": 0}])
def test_bad_options_are_refused(options):
    with pytest.raises(InputError, match=f"^learner.{next(iter(options))}: "):
        ActorCritic(**options)
