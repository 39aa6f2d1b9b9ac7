"""Work that is shared among forked processes."""

import os
import signal
import sys
import threading
import time

import numpy as np
import pytest
import torch

import torchfv
from examples.routing import Routing
from torchfv import InputError
from torchfv.engine import forks
from torchfv.engine.factory import make_engine
from torchfv.engine.torch import engine as tensor
from torchfv.envs import loss_network, mm1k
from torchfv.policies import AcceptAll
from torchfv.runtime import Runtime

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")
STRAY = np.random.default_rng(0)


class Counting(Routing):
    steps = 0

    def step(self, states, actions, generator):
        self.steps += len(states)
        return super().step(states, actions, generator)


class Stray(Routing):
    """Takes its randomness from a generator that is not the one it is given."""

    def step(self, states, actions, generator):
        return super().step(states, actions, torch.Generator().manual_seed(int(STRAY.integers(2**62))))


class Locked(Routing):
    def __init__(self):
        super().__init__()
        self.lock = threading.Lock()


def forked(work, system=None, tasks=range(5), **settings):
    system, runtime = system or Routing(), Runtime(threads=2, **settings)
    engine = make_engine(system, AcceptAll(system), runtime)
    return forks.forked(engine, runtime, lambda task: work(task, runtime), tasks), runtime


def test_tasks_alternate_between_processes_and_their_events_add_up():
    def work(task, runtime):
        runtime.spend(10**task)
        return task, os.getpid() == parent

    parent = os.getpid()
    outcomes, runtime = forked(work)
    assert outcomes == [(task, task % 2 == 0) for task in range(5)] and runtime.events == 11111


def test_each_process_gets_its_part_of_the_events():
    assert forked(lambda _, runtime: runtime.events_left, max_events=1000)[0] == [600, 400, 600, 400, 600]


@pytest.mark.parametrize("kind", [Counting, Stray, Locked])
def test_a_simulator_with_a_life_of_its_own_stays_in_one_process(kind):
    assert set(forked(lambda *_: os.getpid(), kind())[0]) == {os.getpid()}


@pytest.mark.parametrize("mishap", [lambda: os.kill(os.getpid(), signal.SIGKILL), lambda: time.sleep(600)])
def test_the_work_of_a_fork_that_dies_or_hangs_is_done_again(mishap, monkeypatch):
    monkeypatch.setattr(forks, "_LEAST_PATIENCE", 0.3)
    parent = os.getpid()
    assert forked(lambda task, _: task if os.getpid() == parent else mishap())[0] == list(range(5))


def test_an_error_in_a_fork_is_raised_as_it_is():
    def work(task, _):
        if task == 3:
            raise InputError("simulator.step: broken")

    with pytest.raises(InputError, match="broken"):
        forked(work)


def test_an_open_file_is_written_once(tmp_path):
    with (tmp_path / "log").open("wb", buffering=0) as log:
        forked(lambda task, _: log.write(b"%d" % task))
    assert sorted((tmp_path / "log").read_text()) == list("01234")


def test_a_fork_hears_the_alarm():
    def work(_, runtime):
        alarm = runtime.alarm
        while not alarm[0]:
            time.sleep(0.01)
        return os.getpid()

    assert len(set(forked(work, tasks=range(2), max_seconds=0.5)[0])) == 2


@pytest.mark.parametrize(
    ("system", "settings"),
    [
        (mm1k(capacity=12), {"backend": "torch", "rel_error": 0.2}),
        (loss_network(14, [1] * 8, [1] * 8, [1] * 8), {"estimator": "fv", "rel_error": 0.5}),
    ],
)
def test_an_estimate_does_not_depend_on_the_processes(system, settings, monkeypatch):
    monkeypatch.setattr(tensor, "_BATCHES", ((1, 2), (0, 1)))
    started = []
    monkeypatch.setattr(Runtime, "fork", lambda self, fork=Runtime.fork: started.append(1) or fork(self))
    one, three = (torchfv.estimate(system, threads=count, **settings) for count in (1, 3))
    assert started and one.converged and (one.cost_rate, one.events) == (three.cost_rate, three.events)
