"""The experiments of Frank, Mannor and Precup (2008). Curves show the last iterate, with no averaging."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from torchfv.arrays import Floats
from torchfv.envs.mdp import random_mdp
from torchfv.envs.planning import NetworkPlanning, network_planning
from torchfv.errors import check_integer, check_number
from torchfv.exact.chains import chain_values
from torchfv.experiments.parts import in_turn
from torchfv.experiments.spread import errors_over_runs
from torchfv.model.chain import MarkovChain
from torchfv.runtime import Runtime
from torchfv.values.td import ASA, REASA, TD
from torchfv.values.td.rounds import start_runs

ONE_TRAJECTORY = 2**62
"""An episode length that is never reached."""
TD_STEPS_A_STEP = 2300
"""What the paper gives TD for each step of the others."""
STEP_SIZES = (0.5, 0.02)
"""The default first step, and one small enough to damp a rare reward that comes early."""
GAINS = (0.5, 1.0, 2.0, 4.0, 8.0)
"""Step size times delay: late steps are the gain over the visits."""
PLANNING_STEP_SIZE = 0.01
PRINTED_STEP_SIZE = 55 * 2**-15
"""The paper's first step. Ours are relative to the squared length of the features, of which 55 are on."""
PRINTED_DELAY_EPISODES = 100
CUT_OFF_DAYS = 300
"""Played beyond an episode. The discount leaves a weight of 2e-7 after them."""


@dataclasses.dataclass(frozen=True)
class LearningCurves:
    """The values `[time, run, state]` of some runs, and their last sampling probabilities."""

    values: Floats
    sampling_probabilities: Floats | None


def trace(system: Any, critic: TD, times: Sequence[int], runtime: Runtime) -> LearningCurves:
    """Let `critic` learn, and note its values after each of `times` steps."""
    runs, values = start_runs(system, critic, runtime), []
    for steps in np.diff([0, *times]).tolist():
        runs.advance(steps)
        values.append(runs.values(runs.learner.weights))
    return LearningCurves(np.array(values), runs.sampling_probabilities())


def search(chain: MarkovChain, critic: TD, steps: int, runtime: Runtime) -> dict[TD, float]:
    """Try a grid of step schedules; return for each the relative RMSE over the regular states."""
    truth, errors = chain_values(chain)[:-1, 0], {}
    for step_size, gain in itertools.product(STEP_SIZES, GAINS):
        tried = dataclasses.replace(critic, step_size=step_size, step_delay=gain / step_size)
        values = trace(chain, tried, [steps], runtime).values[0, :, :-1]
        errors[tried] = float(np.sqrt(np.mean((values / truth - 1) ** 2)))
    return errors


def best_probabilities(chain: MarkovChain) -> Floats:
    """`[state]`: equation 6, in the form that serves rewards of either sign."""
    parts = chain.transitions * (chain.rewards + chain.discount * chain_values(chain)[:, 0])
    rare = parts[:, chain.rare].sum(1)
    return abs(rare) / (abs(rare) + abs(parts.sum(1) - rare))


def random_chains(
    runtime: Runtime, runs: int, steps: int, long_steps: int, tuning_runs: int, trace_decay: float
) -> dict[str, Any]:
    """Figures 1 and 2: state 0 of a random chain, with each method's steps tuned on separate runs.

    TD appears twice: at equal steps, and for `long_steps` steps that each hold 2,300, as in the paper.
    """
    runs = check_integer("experiment.runs", runs, 2, 10_000)
    tuning_runs = check_integer("experiment.tuning_runs", tuning_runs, 2, 10_000)
    times = _log_times(check_integer("experiment.steps", steps, 10))
    long_times = _log_times(check_integer("experiment.long_steps", long_steps, 10))
    chain = random_mdp(seed=runtime.seeds(1)[0])
    truth, methods = float(chain_values(chain)[0, 0]), {}
    for kind in in_turn(runtime, (TD, ASA, REASA)):
        untuned = kind(runs=tuning_runs, trace_decay=trace_decay, episode_length=ONE_TRAJECTORY)
        errors = search(chain, untuned, times[-1], runtime)
        critic = dataclasses.replace(min(errors, key=errors.__getitem__), runs=runs)
        tried = [_schedule(candidate) | {"rmse": error} for candidate, error in errors.items()]
        curve = _curve(critic, times, trace(chain, critic, times, runtime), truth, runtime)
        methods[kind.__name__] = curve | {"search": tried}
        if kind is TD:
            long = trace(chain, critic, [TD_STEPS_A_STEP * time for time in long_times], runtime)
            methods["TD, 2,300 steps a step"] = _curve(critic, long_times, long, truth, runtime)
    return {"truth": truth, "best_probabilities": best_probabilities(chain).tolist(), "methods": methods}


def planning(runtime: Runtime, runs: int, episodes: int, trace_decay: float, gain: float) -> dict[str, Any]:
    """Figure 3: the initial value, learned with the printed steps and with steps gain / visits."""
    model = network_planning()
    runs = check_integer("experiment.runs", runs, 2, 10_000)
    numbers = list(range(1, check_integer("experiment.episodes", episodes, 1) + 1))
    times = [number * model.episode_length for number in numbers]
    delay = check_number("experiment.gain", gain, 0, strict=True) * unit_delay(model, trace_decay)
    schedules = {
        "printed": (PRINTED_STEP_SIZE, PRINTED_DELAY_EPISODES * model.episode_length),
        "tuned": (PLANNING_STEP_SIZE, delay),
    }
    data: dict[str, Any] = planning_values(model, runtime)
    for name, (step_size, step_delay) in in_turn(runtime, schedules.items()):
        critics = {"TD": TD(), "REASA": REASA()}
        if name == "tuned":
            critics["REASA, trajectory weight"] = REASA(trajectory_weight=True)
        data[name] = {}
        for label, plain in critics.items():
            critic = dataclasses.replace(
                plain, runs=runs, trace_decay=trace_decay, step_size=step_size, step_delay=step_delay
            )
            learned = trace(model, critic, times, runtime)
            data[name][label] = _curve(critic, numbers, learned, data["long_run"]["value"], runtime)
    return data


def unit_delay(model: NetworkPlanning, trace_decay: float) -> float:
    """The delay at which TD's steps, on a constant feature, form a plain mean of what it has seen."""
    decay = check_number("experiment.trace_decay", trace_decay, 0, 1)
    return (1 - model.discount * decay) / (1 - model.discount) / PLANNING_STEP_SIZE


def planning_values(model: NetworkPlanning, runtime: Runtime, count: int = 256) -> dict[str, Any]:
    """Measure the value of the `initial` state, and its `long_run` mean over an episode, without learning.

    An outage leaves nothing behind, so each day's expected reward mixes a day with one and a day without.
    """
    generator = torch.Generator().manual_seed(runtime.seeds(1)[0])
    states, failing = model.initial_state().repeat(count, 1), torch.ones(count, dtype=torch.bool)
    returns = np.zeros((model.episode_length + CUT_OFF_DAYS, count))
    for day in returns:
        chance, loss = model.rare_probability(states), model.step(states, failing, generator)[1]
        states, profit = model.step(states, ~failing, generator)
        day[:] = (chance * loss + (1 - chance) * profit).numpy()
    runtime.spend(2 * returns.size)
    for time in reversed(range(len(returns) - 1)):
        returns[time] += model.discount * returns[time + 1]
    samples = {"initial": returns[0], "long_run": returns[: model.episode_length].mean(0)}
    return {
        name: {"value": float(sample.mean()), "half_width": float(2 * sample.std(ddof=1) / count**0.5)}
        for name, sample in samples.items()
    }


def _log_times(steps: int) -> list[int]:
    return np.unique(np.geomspace(5, steps, 40).round().astype(int)).tolist()


def _schedule(critic: TD) -> dict[str, Any]:
    return {"step_size": critic.step_size, "step_delay": critic.step_delay}


def _curve(
    critic: TD, times: list[int], learned: LearningCurves, truth: float, runtime: Runtime
) -> dict[str, Any]:
    curve = _schedule(critic) | errors_over_runs(learned.values[:, :, 0], truth, runtime.rng)
    if learned.sampling_probabilities is not None:
        curve["sampling_probabilities"] = learned.sampling_probabilities.mean(0).tolist()
    return curve | {"times": times}
