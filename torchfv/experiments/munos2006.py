"""The figures of Munos (2006): errors on the gambler's ruin, round by round."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from torchfv.arrays import Floats
from torchfv.errors import check_choice, check_integer
from torchfv.exact.chains import chain_values
from torchfv.experiments.parts import in_turn
from torchfv.model.chain import gamblers_ruin
from torchfv.runtime import Runtime
from torchfv.values.control_variates.chain import ControlVariates, chosen_states
from torchfv.values.control_variates.equation import total_reward
from torchfv.values.control_variates.records import Scheme
from torchfv.values.control_variates.sequence import Refinement

CRITICS = {
    "value": {
        "Monte Carlo": None,
        "cubic (A2)": ControlVariates(features="polynomial"),
        "exponential (A1)": ControlVariates(features="exponential"),
    },
    "gradient": {
        "Monte Carlo": None,
        "Z alone, exponential (A3)": ControlVariates(features="exponential", gradient="alone"),
        "V cubic, Z cubic (A2, A2)": ControlVariates(features="polynomial"),
        "V exponential, Z cubic (A1, A2)": ControlVariates(
            features="exponential", gradient_features="polynomial"
        ),
        "V cubic, Z exponential (A2, A3)": ControlVariates(
            features="polynomial", gradient_features="exponential"
        ),
        "V exponential, Z exponential (A1, A3)": ControlVariates(features="exponential"),
    },
}


def errors_by_round(
    runtime: Runtime,
    quantity: str,
    size: int,
    win_probability: float,
    states: Sequence[int],
    trajectories: int,
    rounds: int,
    replications: int,
) -> dict[str, Any]:
    """For each method, the quartiles over replications of the largest error in the "value" or "gradient"."""
    critics = CRITICS[check_choice("experiment.quantity", quantity, CRITICS)]
    chain = gamblers_ruin(size, win_probability)
    starts = np.array(chosen_states(states, chain))
    trajectories = check_integer("experiment.trajectories", trajectories, 2)
    rounds = check_integer("experiment.rounds", rounds, 1)
    replications = check_integer("experiment.replications", replications, 1)
    equation = total_reward(chain, gradient=quantity == "gradient")
    truth = chain_values(chain)[starts, int(quantity == "gradient")]
    curves = {}
    for label, critic in in_turn(runtime, critics.items()):
        plan = (
            critic.plan(chain, equation, starts, np.ones(len(starts)))
            if critic
            else Scheme(starts, trajectories)
        )
        plan = dataclasses.replace(plan, trajectories=trajectories, rounds=rounds)
        runs = np.array([_estimates(Refinement(equation, plan, runtime)) for _ in range(replications)])
        if critic is None:  # its rounds are independent, and are averaged
            runs = runs.cumsum(1) / np.arange(1, rounds + 1)[:, None]
        low, median, high = np.quantile(abs(runs - truth).max(2), [0.25, 0.5, 0.75], axis=0).tolist()
        curves[label] = {"low": low, "median": median, "high": high}
    return {
        "quantity": quantity,
        "trajectories": trajectories,
        "replications": replications,
        "curves": curves,
    }


def _estimates(sequence: Refinement) -> Floats:
    """`[round, state]`: the last column after each round; NaN for the rounds that a budget cut."""
    estimates = np.full((sequence.plan.rounds or 0, len(sequence.plan.starts)), np.nan)
    for row in estimates:
        if sequence.step(rel_error=0):
            row[:] = sequence.estimates[:, -1]
    return estimates
