from types import SimpleNamespace

import numpy as np
import torch

from torchfv import Interval, Update
from torchfv.app.reporting.figures.learning import draw_learning_curve, draw_particles
from torchfv.envs import Labyrinth, criss_cross
from torchfv.policies import Linear


def test_the_curve_of_a_reward_task_shows_reward_against_steps():
    history = [Update(Interval(), events=10), Update(Interval(-2, -3, -1), events=5)]
    (axis,) = draw_learning_curve(
        Labyrinth(), SimpleNamespace(history=history, cost_rate=Interval(-4), constraints={})
    ).axes
    assert axis.get_ylabel() == "reward rate" and axis.lines[0].get_xydata()[1].tolist() == [15, 2]


def test_particles_are_drawn_over_the_coordinates_that_decide():
    network = criss_cross()
    policy, states = Linear(network, "scaled"), torch.from_numpy(np.indices((4, 4, 4)).reshape(3, -1).T + 1.0)
    policy.weight.data[0] = torch.tensor([1.0, 0.0, -1.0])
    particles = {"states": states, "weights": torch.full((64,), 1 / 64), "values": states[:, 2]}
    values, *_ = draw_particles(network, SimpleNamespace(particles=particles, policy=policy)).axes
    assert (values.get_xlabel(), values.get_ylabel()) == ("class_1", "class_3")
    assert values.collections[0].get_array()[:, 0].tolist() == [1, 2, 3, 4]
