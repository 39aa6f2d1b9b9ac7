"""TD, ASA and REASA on finite chains."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.rare_values import SHAPES, Shape
from torchfv import InputError, evaluate
from torchfv.api.evaluate import run_evaluate
from torchfv.envs.mdp import random_mdp
from torchfv.exact.chains import chain_values
from torchfv.experiments.frank2008 import best_probabilities
from torchfv.model.chain import MarkovChain, gamblers_ruin
from torchfv.runtime import Observer, Runtime
from torchfv.values.td import ASA, REASA


def misses(chain, found):
    """The errors, in half-widths."""
    errors, half_widths = abs(found.values - chain_values(chain)[:, 0]), np.subtract(found.high, found.values)
    return errors / np.where(errors == 0, 1, half_widths)


@pytest.mark.parametrize("critic", ["reasa", "asa"])
@pytest.mark.parametrize("shape", [name for name in SHAPES if "300" not in name and "100" not in name])
def test_defaults_reach_five_percent_at_a_probability_of_one_in_a_million(critic, shape):
    chain = SHAPES[shape].draw(0)
    found = evaluate(chain, critic=critic)
    assert found.converged
    assert found.values == pytest.approx(chain_values(chain)[:, 0], rel=0.05)
    assert misses(chain, found).max() < 2


def test_rare_transitions_are_found_among_many_unlikely_ones():
    chain = Shape(states=80, successors=78, named=False).draw(1)
    found = evaluate(chain, critic="reasa")
    assert found.converged
    assert misses(chain, found).max() < 2


def test_intervals_cover():
    chain = Shape(states=10).draw(0)
    covered = [misses(chain, evaluate(chain, critic="reasa", seed=s, max_events=5e4)) <= 1 for s in range(60)]
    assert np.mean(covered) > 0.95 - 2 * np.sqrt(0.05 * 0.95 / 60)


@pytest.mark.parametrize("sign", [1, -1])
def test_sampling_probabilities_approach_equation_6(sign):
    drawn = random_mdp()
    chain = MarkovChain(drawn.transitions, drawn.rewards * np.where(drawn.rare, sign, 1), 0.7, drawn.rare)
    found = evaluate(chain, critic="reasa")
    assert found.sampling_probabilities == pytest.approx(best_probabilities(chain), abs=0.005)


def test_td_says_that_it_saw_no_rare_event():
    chain = Shape().draw(0, chance=1e-12)
    found = evaluate(chain, critic="td", max_events=1e6)
    assert not found.converged
    assert "No rare event" in found.warnings[0]
    assert misses(chain, found).max() <= 1


def test_a_rare_event_that_the_mask_leaves_out_is_reported():
    drawn = Shape().draw(0, chance=1e-12)
    chain = MarkovChain(drawn.transitions, drawn.rewards, 0.9, np.arange(30) == 29)
    found = evaluate(chain, critic="reasa", max_events=1e6)
    assert not found.converged
    assert "critic=asa" in found.warnings[0]


def test_a_start_that_no_run_forgets_is_not_hidden_by_their_agreement():
    chain = Shape(discount=0.99).draw(0)
    found = evaluate(chain, critic="reasa", critic_options={"step_delay": 2}, max_events=1e6)
    assert not found.converged
    assert "share a bias" in found.warnings[0]
    assert misses(chain, found).max() <= 1


@pytest.mark.parametrize("options", [{}, {"trace_decay": 0.7}, {"features": "polynomial"}])
def test_td_learns_final_rewards_without_a_discount(options):
    chain = gamblers_ruin(8)
    found = evaluate(chain, critic="td", critic_options=options)
    assert found.converged
    assert misses(chain, found).max() < 2


def test_poor_features_are_reported_and_covered():
    chain = gamblers_ruin(8, 0.7)
    found = evaluate(chain, critic="td", critic_options={"features": "scaled"}, max_events=1e8)
    assert found.events < 5e7
    assert not found.converged
    assert "richer features" in found.warnings[0]
    assert misses(chain, found).max() < 1.1


def test_the_trajectory_weight_restores_the_limit_of_td():
    """With one constant feature the limit depends on how often each state is visited."""
    chain = MarkovChain([[0.9, 0.1], [0.9, 0.1]], [[1, 9], [20, 20]], 0.5, [False, True])
    options = {"features": lambda states: states[:, :0], "episode_length": 4}

    def limit(critic, **more):
        return evaluate(chain, critic=critic, critic_options=options | more, max_events=1e6).values[0]

    on_policy = (0.8 * 1.8 + 0.2 * 20) / 0.5
    assert limit("td") == pytest.approx(on_policy, rel=0.01)
    assert limit("reasa", trajectory_weight=True) == pytest.approx(on_policy, rel=0.01)
    assert limit("reasa") > 1.1 * on_policy


def test_a_value_that_cancels_is_reported():
    chain = MarkovChain(np.full((2, 2), 0.5), [[1, -1], [1, -1]], 0.5)
    found = evaluate(chain, critic="reasa", rel_error=0.5)
    assert found.converged
    assert "cancel" in found.warnings[0]


def test_a_chain_without_rewards_has_no_value():
    found = evaluate(MarkovChain(np.full((2, 2), 0.5), np.zeros((2, 2)), 0.5), critic="asa")
    assert (found.values, found.high, found.converged) == ([0, 0], [0, 0], True)


@settings(derandomize=True, deadline=None, max_examples=12)
@given(st.integers(-200, 200), st.sampled_from([1, -1]), st.sampled_from(["td", "asa", "reasa"]))
def test_results_scale_with_the_rewards(exponent, sign, critic):
    chain, factor = random_mdp(), sign * 4.0**exponent
    scaled = MarkovChain(chain.transitions, chain.rewards * factor, chain.discount, chain.rare)
    first, second = (evaluate(system, critic=critic, max_events=2e4) for system in (chain, scaled))
    assert np.divide(second.values, factor) == pytest.approx(first.values)
    assert np.divide(second.high, factor) == pytest.approx(first.high if sign > 0 else first.low)


@pytest.mark.parametrize("budget", [10, 1e3, 1e6])
def test_the_event_budget_is_kept(budget):
    found = evaluate(random_mdp(), critic="td", rel_error=1e-9, max_events=budget)
    assert budget - 8 <= found.events <= budget
    assert not found.converged


@pytest.mark.parametrize("critic", [REASA(trace_decay=0.5), ASA()])
def test_a_resumed_run_ends_alike(critic):
    observer, snapshots = Observer(), []
    observer.checkpoint = snapshots.append
    whole = run_evaluate(random_mdp(), critic, 1e-9, Runtime(observer=observer, max_events=2e6))
    resumed = run_evaluate(random_mdp(), critic, 1e-9, Runtime(snapshot=snapshots[0], max_events=2e6))
    assert (resumed.values, resumed.low, resumed.events) == (whole.values, whole.low, whole.events)


@pytest.mark.parametrize(
    "options",
    [
        {"runs": 1},
        {"trace_decay": 1.5},
        {"step_size": 0},
        {"step_delay": -1},
        {"episode_length": 0.5},
        {"floor": 0.5},
        {"trajectory_weight": "yes"},
        {"correct": 1},
    ],
)
def test_bad_options_are_named(options):
    with pytest.raises(InputError, match=f"critic.{next(iter(options))}"):
        evaluate(random_mdp(), critic="reasa", critic_options=options)


@pytest.mark.parametrize("system", [object(), MarkovChain([[1.0]], [[1.0]], horizon=3)])
def test_unfit_systems_are_refused(system):
    with pytest.raises(InputError, match="critic: td, asa and reasa"):
        evaluate(system, critic="reasa")
