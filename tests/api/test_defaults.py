import dataclasses
from types import SimpleNamespace

import pytest
import torch

import torchfv
from benchmarks.control import LostSales
from examples.routing import Routing
from torchfv import Network
from torchfv.api.defaults import Unprobed, default_policy, training_methods
from torchfv.envs import Labyrinth, MountainCar, criss_cross, mm1k_control
from torchfv.methods import offers

ROUTING = Network.from_file("examples/networks/routing.yaml")


class ScoredCar(MountainCar):
    bounds = None

    def score(self, states):
        return states[:, 0]


def bare(simulator, shift=0):
    """With none of the optional members, and `shift` added to each cost."""

    def step(*arguments):
        states, costs, times = simulator.step(*arguments)
        return states, costs + shift, times

    return SimpleNamespace(
        num_actions=simulator.num_actions, initial_state=simulator.initial_state, step=step
    )


@pytest.mark.parametrize(
    ("system", "given", "expected"),
    [
        (mm1k_control(), {}, "threshold Ladder Coupling PolicyGradient"),
        (ROUTING, {}, "linear Ladder ListingOrCoupling Improvement"),
        (ROUTING, {"critic": ("fitted", None)}, "linear Ladder Fitted ActorCritic"),
        (criss_cross(), {}, "mlp MonteCarlo Fitted ActorCritic"),
        (Routing(), {}, "linear Ladder Coupling Improvement"),
        (bare(Routing()), {}, "linear Ladder Coupling Improvement"),
        (bare(Labyrinth(4, 5)), {}, "linear Cells Fitted ActorCritic"),
        (bare(Labyrinth(4, 5), shift=1), {}, "linear Cells Fitted ActorCritic"),
        (ScoredCar(), {}, "mlp Cells Fitted ActorCritic"),
        (Labyrinth(), {}, "linear Cells Fitted ActorCritic"),
        (Labyrinth(), {"learner": (None, {"effort": 2})}, "linear Cells Fitted Improvement"),
        (Labyrinth(), {"critic": (None, {"pairs": 2})}, "linear Ladder Coupling Improvement"),
        (Labyrinth(), {"estimator": (None, {"fit_score": False})}, "linear Ladder Fitted ActorCritic"),
    ],
)
def test_the_defaults_suit_the_system_and_what_is_given(system, given, expected):
    policy = default_policy(system)["name"]
    choices = [given.get(kind, (None, None)) for kind in ("estimator", "critic", "learner")]
    methods = training_methods(system, policy == "threshold", *choices)
    assert " ".join([policy, *(type(method).__name__ for method in methods)]) == expected


def test_the_box_of_a_simulator_without_bounds_is_searched_for():
    (left, slowest), (right, fastest) = default_policy(ScoredCar())["box"]
    assert left < -1.1 and right > 0.3 and 0.04 < min(-slowest, fastest) <= 0.07


def test_a_running_cost_gets_a_value_function_and_particles_that_do_not_run_away():
    estimator, critic, _ = training_methods(LostSales(), False, *[(None, None)] * 3)
    assert critic.fits_values
    careful = torch.nn.Sequential(torch.nn.Linear(2, 11), torch.nn.Softmax(1))
    careful[0].weight.data.zero_()
    careful[0].bias.data = torch.eye(11)[2] * 7
    stocks = [
        torchfv.collect(LostSales(), careful, estimator=method).states[:, 0].max()
        for method in (estimator, dataclasses.replace(estimator, rarest=0))
    ]
    assert 20 < stocks[0] < 150 < stocks[1]


def test_a_run_of_an_earlier_version_keeps_the_defaults_that_it_began_with():
    assert default_policy(Unprobed(LostSales())) == {"name": "linear"}
    assert not offers(training_methods(Unprobed(LostSales()), False, *[(None, None)] * 3)[1], "fits_values")
