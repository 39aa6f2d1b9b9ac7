"""The names, arguments and options that version 0.1.0 documents must stay."""

import dataclasses
import inspect
import pkgutil

import pytest

from torchfv.critics import CRITICS
from torchfv.estimators import ESTIMATORS
from torchfv.learners import LEARNERS
from torchfv.values import VALUE_CRITICS

RUN = "rel_error seed backend device threads max_seconds max_events"
FIGURES = "cost_rate cost_per_arrival blocking targets converged warnings events seconds"
TD = "runs trace_decay step_size step_delay episode_length features correct"
SIGNATURES = {
    "estimate": f"system policy * estimator estimator_options {RUN}",
    "train": f"system policy * estimator estimator_options critic critic_options {RUN} "
    "learner learner_options",
    "evaluate": f"system * critic critic_options {RUN}",
    "load_policy": "run_folder",
    "Network": "counters events limits targets holding_costs",
    "Network.from_file": "path",
    "Interval": "value low high",
    "Estimate": f"* {FIGURES} buffer cost",
    "Training": f"* {FIGURES} policy thresholds baselines estimate history",
    "Evaluation": "* states values low high gradient gradient_low gradient_high average_reward "
    "average_reward_gradient sampling_probabilities converged warnings events seconds history",
    "ParticleBuffer": "states weights",
    "Simulator": "",
    "envs.mm1k": "arrival_rate service_rate capacity",
    "envs.mm1k_control": "arrival_rate service_rate x_ref",
    "envs.loss_network": "servers arrival_rates service_rates costs",
    "envs.MarkovChain": "transitions rewards discount rare * parameters horizon average "
    "final_rewards coordinates",
    "envs.gamblers_ruin": "size win_probability",
    "envs.random_mdp": "states successors rare_probability discount seed",
    "envs.network_planning": "failure_probability growth years discount",
    "envs.RareEventSimulator": "",
    "envs.make_gym_env": "network max_steps",
    "policies.AcceptAll": "system",
    "policies.Threshold": "system theta",
    "policies.Linear": "system features box",
    "policies.MLP": "system features box hidden seed",
    "features.make_basis": "spec lower upper",
    "features.Scaled": "lower upper",
    "features.OneHot": "lower upper",
    "features.Polynomial": "lower upper degree",
    "features.Radial": "lower upper centres width",
    "features.Tiles": "lower upper tiles tilings",
    "features.Exponential": "lower upper ratio degree",
    "features.Custom": "lower upper function",
}
OPTIONS = [
    (ESTIMATORS, "ladder", "score fit_score max_burn_in"),
    (ESTIMATORS, "fv", "absorption absorption_fraction particles arrivals particle_error cycle_error"),
    (ESTIMATORS, "fv", "survival burn_in min_cycles"),
    (ESTIMATORS, "mc", "events max_burn_in"),
    (CRITICS, "coupling", "pairs max_steps drop_unmet"),
    (CRITICS, "control_variates", "features trajectories rounds"),
    (VALUE_CRITICS, "control_variates", "approximation features gradient_features states weights neighbours"),
    (VALUE_CRITICS, "control_variates", "bandwidth trajectories rounds gradient"),
    (VALUE_CRITICS, "monte_carlo", "states trajectories"),
    (VALUE_CRITICS, "td", TD),
    (VALUE_CRITICS, "asa", f"{TD} floor trajectory_weight"),
    (VALUE_CRITICS, "reasa", f"{TD} floor trajectory_weight"),
    (LEARNERS, "policy_gradient", "step learning_rate clip theta_floor updates"),
    (LEARNERS, "improvement", "updates effort"),
]


@pytest.mark.parametrize("name", SIGNATURES)
def test_a_name_keeps_its_arguments(name):
    positional, _, keywords = (part.split() for part in SIGNATURES[name].partition("*"))
    found = list(inspect.signature(pkgutil.resolve_name(f"torchfv:{name}")).parameters)
    assert found[: len(positional)] == positional and set(keywords) <= set(found)


@pytest.mark.parametrize(("table", "name", "options"), OPTIONS, ids=[name for _, name, _ in OPTIONS])
def test_a_method_keeps_its_options(table, name, options):
    fields = dataclasses.fields(pkgutil.resolve_name(table[name]))
    assert set(options.split()) <= {field.name for field in fields}
