import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torchfv import Network
from torchfv.engine.factory import make_engine
from torchfv.envs import loss_network, mm1k, mm1k_control
from torchfv.estimators.fv import kernels as paths
from torchfv.estimators.fv.movers import ListedMover, SteppingMover, blocking_sizes, make_mover
from torchfv.exact.network import solve
from torchfv.policies import AcceptAll, Threshold
from torchfv.runtime import Runtime

TANDEM = Network(
    {"first": 0, "second": 0},
    {
        "arrive": {"rate": 1, "change": {"first": 1}, "block_cost": 1, "controlled": True},
        "forward": {
            "rate": 2,
            "change": {"first": -1, "second": 1},
            "on_block": {"first": -1},
            "block_cost": 3,
        },
        "leave": {"rate": 0.8, "per": "second", "servers": 2, "change": {"second": -1}},
    },
    {"second": {"usage": {"second": 1}, "capacity": 3}},
    holding_costs={"first": 0.5},
)


def mover_for(network, policy, backend="auto"):
    runtime = Runtime(backend=backend, threads=1)
    return make_mover(make_engine(network, policy, runtime), runtime)


def test_jumps_are_listed_only_for_a_closed_box_on_the_compiled_backend():
    queue, endless = mm1k(), mm1k_control()
    assert isinstance(mover_for(queue, AcceptAll(queue)), ListedMover)
    assert isinstance(mover_for(endless, Threshold(endless, 4.5)), ListedMover)
    assert isinstance(mover_for(queue, AcceptAll(queue), "torch"), SteppingMover)
    assert isinstance(mover_for(endless, AcceptAll(endless)), SteppingMover)
    events = {
        "asked": {"rate": 0.2, "change": {"jobs": 1}, "controlled": True},
        "forced": {"rate": 0.2, "change": {"jobs": 1}},
        "leave": {"rate": 1, "change": {"jobs": -1}},
    }
    leaky = Network({"jobs": 0}, events)
    assert isinstance(mover_for(leaky, Threshold(leaky, 3)), SteppingMover)


def test_blocking_sizes_take_the_lower_of_limit_and_threshold():
    network = loss_network(6, [1, 5], [2, 20], [1, 1])
    assert blocking_sizes(network.model, Threshold(network, [2.1, 9])).tolist() == [4, 6]


@pytest.mark.parametrize("backend", ["numba", "torch"])
def test_both_movers_follow_the_exact_law(backend):
    policy = Threshold(TANDEM, 2.4)
    stretch = mover_for(TANDEM, policy, backend).wander(np.zeros((2, 400)), 400, seed=1)
    totals = stretch.sites.totals[:, stretch.index[100:-1]].sum(1)
    excess = totals - solve(TANDEM, policy).totals[:, None] * totals[0]
    assert (np.abs(excess.mean(1)) <= 4 * excess.std(1) / 20 + 1e-9).all()


@settings(derandomize=True, deadline=None, max_examples=30)
@given(*[st.lists(st.floats(0, 1), min_size=size, max_size=20) for size in (1, 0)])
def test_stays_are_integrated_against_a_step_function(ends, steps):
    ends, edges = np.sort(ends) + 5, np.r_[0, np.sort(steps), 1] + 5
    heights = 0.8 ** np.arange(len(edges) - 1)
    log = np.zeros((len(ends), 4))
    log[:, paths.END], log[:, paths.PREVIOUS] = ends, np.arange(len(ends)) - 1
    overlaps = np.diff(np.r_[5, ends][:, None].clip(edges[:-1], edges[1:]), axis=0)
    assert paths.integrate(log, edges, heights) == pytest.approx(overlaps @ heights, abs=1e-12)
