import dataclasses

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torchfv.api.evaluate import evaluate, run_evaluate
from torchfv.envs import MarkovChain, gamblers_ruin, mm1k
from torchfv.errors import InputError
from torchfv.exact.chains import chain_values
from torchfv.runtime import Observer, Runtime
from torchfv.values.control_variates.chain import ControlVariates

RUIN, STATES = gamblers_ruin(), [1, 7, 13, 19]
PROBLEMS = [{"discount": 0.9}, {"horizon": 5, "final_rewards": [0, 1, 2, 3]}, {"average": True}]


def random_chain(seed, **problem):
    logits, rewards = torch.tensor(np.random.default_rng(seed).normal(size=(2, 4, 4)))
    return MarkovChain(
        lambda p: torch.softmax(p[0] * logits + p[1] * rewards, 1),
        rewards + 2,
        parameters=[1, 0.5],
        **problem,
    )


def two_failures():
    rewards = np.zeros((3, 3))
    rewards[:, 0], rewards[2, 0] = 1, 1e15
    return MarkovChain([[1 - 1e-6, 1e-6, 0], [1 - 1e-6, 0, 1e-6], [1, 0, 0]], rewards, 0.9)


def errors(chain, result):
    """Return the errors and the half-widths, `[state, 1 + parameter]`."""
    table, high = np.array(result.values)[:, None], np.array(result.high)[:, None]
    if result.gradient is not None:
        table, high = np.column_stack([table, result.gradient]), np.column_stack([high, result.gradient_high])
    return abs(table - chain_values(chain)[result.states, : table.shape[1]]), high - table


@pytest.mark.parametrize("win", [0.1, 0.499999, 0.5, 0.51, 0.9])
@pytest.mark.parametrize("size", [2, 5, 20, 50])
def test_the_defaults_reach_rounding_error(size, win):
    chain = gamblers_ruin(size, win)
    result = evaluate(chain)
    error, half_width = errors(chain, result)
    assert result.converged and result.states == list(range(size + 1))
    assert (error.max(0) < [1e-13, 1e-11]).all()
    assert (error <= half_width).all()
    np.testing.assert_allclose(result.values, chain_values(chain)[:, 0], rtol=1e-11)


@settings(derandomize=True, max_examples=15, deadline=None)
@given(st.integers(0, 1000), st.sampled_from(PROBLEMS))
def test_every_kind_of_problem_is_solved_for_a_vector_of_parameters(seed, problem):
    chain = random_chain(seed, **problem)
    result = evaluate(chain, seed=seed)
    assert result.converged
    assert errors(chain, result)[0].max() < 1e-11
    if chain.average:
        gains = [gain.value for gain in (result.average_reward, *result.average_reward_gradient)]
        np.testing.assert_allclose(gains, chain_values(chain)[-1], atol=1e-12)


@pytest.mark.parametrize("problem", PROBLEMS)
@pytest.mark.parametrize(
    ("critic", "options"),
    [
        ("monte_carlo", {}),
        ("control_variates", {"features": "scaled", "states": [3, 1], "weights": [1, 3], "rounds": 3}),
        ("control_variates", {"neighbours": 2, "rounds": 3}),
        ("control_variates", {"approximation": "kernel", "rounds": 3}),
        ("control_variates", {"gradient": "alone", "rounds": 3}),
    ],
)
def test_any_approximation_is_unbiased(problem, critic, options):
    chain = random_chain(0, **problem)
    runs = [
        evaluate(chain, critic=critic, critic_options=options | {"trajectories": 200}, seed=seed)
        for seed in range(20)
    ]
    tables = np.array([np.column_stack([run.values, run.gradient]) for run in runs])
    bias = abs(tables.mean(0) - chain_values(chain)[runs[0].states])
    assert (bias <= 4.5 * tables.std(0, ddof=1) / np.sqrt(20) + 1e-12).all()
    assert np.mean([np.less_equal(*errors(chain, run)) for run in runs]) >= 0.93


@pytest.mark.parametrize("win", [0.5, 0.51])
def test_the_papers_exact_bases_converge_geometrically(win):
    chain = gamblers_ruin(20, win)
    options = {"features": "exponential", "states": STATES, "trajectories": 1000, "rounds": 11}
    result = evaluate(chain, critic_options=options)
    assert [row["trajectories"] for row in result.history] == [1000] * 11
    assert (errors(chain, result)[0].max(0) < [1e-14, 1e-12]).all()


def test_averaging_goes_on_beyond_the_plateau():
    options = {"features": "polynomial", "states": STATES, "gradient": "none"}
    plateau = evaluate(RUIN, critic_options=options | {"rounds": 10})
    result = evaluate(RUIN, critic_options=options, rel_error=2e-4)
    assert result.converged and result.gradient is None
    assert (errors(RUIN, result)[1][:, 0] <= 2e-4 * np.array(result.values)).all()
    assert result.history[-1]["value_error"] < plateau.history[-1]["value_error"] / 5


def test_too_few_trajectories_diverge_unless_they_are_raised():
    chain, options = gamblers_ruin(10), {"features": "one_hot", "trajectories": 2}
    fixed = evaluate(chain, critic_options=options | {"rounds": 12})
    assert not fixed.converged and errors(chain, fixed)[0].max() > 10
    raised = evaluate(chain, critic_options=options)
    assert raised.converged and errors(chain, raised)[0].max() < 1e-12


@pytest.mark.parametrize("chain", [two_failures(), gamblers_ruin(20, 0.9)])
def test_intervals_take_in_transitions_that_were_never_sampled(chain):
    result = evaluate(chain, critic="monte_carlo", max_events=1e5)
    assert not result.converged and "missed rare transitions" in result.warnings[-1]
    assert np.less_equal(*errors(chain, result)).all()
    np.testing.assert_allclose(evaluate(chain).values, chain_values(chain)[:, 0], rtol=1e-12)


def test_a_budget_is_kept_and_reported():
    nothing, some = evaluate(RUIN, max_events=100), evaluate(RUIN, max_events=50_000)
    assert nothing.events == 100 and np.isnan(nothing.values).all() and not nothing.converged
    assert some.events <= 50_000 and np.less_equal(*errors(RUIN, some)).all()
    average = evaluate(random_chain(0, average=True), critic="monte_carlo", rel_error=1e-6, max_events=1e5)
    assert not average.converged and average.average_reward.rel_error < 0.2


@pytest.mark.parametrize("chain", [gamblers_ruin(6), random_chain(1, average=True)])
def test_a_resumed_run_ends_like_an_unbroken_one(chain):
    snapshots, observer = [], Observer()
    observer.checkpoint = snapshots.append
    whole = run_evaluate(chain, ControlVariates(), 0.05, Runtime(seed=3, observer=observer))
    for snapshot in (snapshots[2], snapshots[-1]):
        resumed = run_evaluate(chain, ControlVariates(), 0.05, Runtime(seed=3, snapshot=snapshot))
        assert dataclasses.replace(resumed, seconds=whole.seconds) == whole


def test_the_exact_critic_fills_the_same_result():
    result = evaluate(RUIN, critic="exact")
    assert result.converged and result.events == 0
    np.testing.assert_allclose(result.gradient, evaluate(RUIN).gradient, atol=1e-12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"states": [21]}, "critic.states"),
        ({"states": [1, 1]}, "none twice"),
        ({"states": 3}, "must be a list"),
        ({"states": [1, 2], "weights": [1]}, "critic.weights"),
        ({"trajectories": 1}, "critic.trajectories"),
        ({"features": "radial", "neighbours": 2}, "critic.approximation"),
        ({"approximation": "smoothing", "gradient": "alone"}, "critic.approximation"),
        ({"features": lambda states: states.log()}, "finite"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        evaluate(RUIN, critic_options=options)


def test_systems_that_sampling_cannot_serve_are_refused():
    with pytest.raises(InputError, match="one-step expectations"):
        evaluate(mm1k(), critic="control_variates")
    edge = MarkovChain(lambda p: torch.stack([p, 1 - p]).expand(2, 2), np.ones((2, 2)), 0.5, parameters=0)
    with pytest.raises(InputError, match="probability 0"):
        evaluate(edge)


def test_other_devices_are_refused():
    with pytest.raises(InputError, match="only on the CPU"):
        evaluate(RUIN, device="cuda")
