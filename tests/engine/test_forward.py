"""A policy's forward pass, shared among threads."""

import threading

import numpy as np
import pytest
import torch
from torch import nn

from examples.routing import Routing
from torchfv import InputError
from torchfv.engine.factory import make_engine
from torchfv.engine.forward import PART, Forward
from torchfv.envs import loss_network
from torchfv.runtime import Runtime

STATES = torch.linspace(0, 1, 2 * PART, dtype=torch.float64)[:, None]


@pytest.fixture(autouse=True)
def every_policy_is_large(monkeypatch):
    monkeypatch.setattr("torchfv.engine.forward._FEWEST_WEIGHTS", 0)


def meeting(shift):
    """A module that keeps its input in an attribute and waits for a second thread, which adds `shift`."""
    barrier, main, trials = threading.Barrier(2, timeout=30), threading.get_ident(), [1, 2]

    class Scratch(nn.Module):
        def forward(self, states):
            self.kept = states
            if trials:
                trials.pop()
            else:
                barrier.wait()
            return self.kept + shift * (threading.get_ident() != main)

    return Scratch()


def test_threads_run_at_once_and_share_no_module():
    assert Forward(meeting(0), 1, 2)(STATES).equal(STATES.T)


def test_a_fault_in_another_thread_is_reported():
    with pytest.raises(InputError, match="policy: must return probabilities"):
        Forward(meeting(2), 1, 2)(STATES)


@pytest.mark.parametrize("random", [True, False])
def test_a_module_that_is_random_or_cannot_be_copied_gets_one_thread(random):
    module, callers = nn.Dropout() if random else nn.Identity(), set()
    module.handle = None if random else threading.Lock()
    module.register_forward_hook(lambda *_: callers.add(threading.get_ident()))
    Forward(module, 1, 4)(STATES.repeat(32, 1) / 2)
    assert callers == {threading.get_ident()}


@pytest.mark.parametrize(
    ("system", "inputs", "outputs"), [(loss_network(50, [1] * 8, [1] * 8, [1] * 8), 8, 8), (Routing(), 2, 3)]
)
def test_a_step_does_not_depend_on_the_threads(system, inputs, outputs):
    policy = nn.Sequential(nn.Linear(inputs, outputs), nn.Softmax(1))
    states = np.random.default_rng(0).integers(5, size=(inputs, 3 * PART + 1)).astype(float)
    one, three = (make_engine(system, policy, Runtime(threads=count)).step(states, 0) for count in (1, 3))
    assert (one.states == three.states).all() and (one.totals == three.totals).all()
