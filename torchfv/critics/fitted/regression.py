"""A module or a linear function, regressed on the values that the sampled transitions give.

Bootstrapping from the function itself diverges here: the states are far from stationary, with the rare ones
weighted up (Tsitsiklis and Van Roy 1997). So the targets come from the finite chain that the samples make.
"""

from dataclasses import replace

import torch
from torch import Tensor, nn

from torchfv.critics.fitted.least_squares import solve_within_span
from torchfv.critics.fitted.neighbours import fit_neighbours
from torchfv.critics.fitted.problem import ROUNDING, Fit, Problem
from torchfv.critics.outcomes import Value
from torchfv.errors import InputError
from torchfv.losses import value_loss
from torchfv.policies.call import cast_for
from torchfv.runtime import Runtime, State

_STEPS, _BATCH = 256, 256
"""Four passes over the default capacity, which is enough since each fit starts from the last."""
_RATE = 1e-2
"""High for Adam, since the targets are standardised and the rate falls to zero within a fit."""
_WIDTH = 64
"""As in the built-in policy."""
_SHARPNESS = 4
"""Steepens the first layer: values jump at walls, and torch's own start is nearly linear."""


def perceptron(states: Tensor, seed: int) -> nn.Module:
    """Two hidden layers and an output of zero, for states that are spread like `states`."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        hidden = [nn.Linear(states.shape[1], _WIDTH), nn.SiLU(), nn.Linear(_WIDTH, _WIDTH), nn.SiLU()]
        output = nn.Linear(_WIDTH, 1)
    for tensor in hidden[0].parameters():
        tensor.data *= _SHARPNESS
    for tensor in output.parameters():
        nn.init.zeros_(tensor)
    return nn.Sequential(nn.BatchNorm1d(states.shape[1], eps=1e-12, affine=False).eval(), *hidden, output)


def fit_module(module: nn.Module | None, problem: Problem, runtime: Runtime, memory: State) -> Fit:
    """Train `module` in place, or a perceptron if it is None, on from its weights in `memory`.

    Its output is the value less its mean, over its standard deviation, so one learning rate serves all.
    """
    outcomes, built = problem.outcomes, module is None
    module = perceptron(outcomes.states, runtime.seeds(1)[0]) if module is None else module
    if "weights" in memory:
        module.load_state_dict(memory["weights"])
    if built:
        _follow(module, outcomes.states)
    chain = fit_neighbours(problem, memory.setdefault("chain", {}))
    targets = chain.value(outcomes.states)
    mean, spread = targets.mean(), targets.std(correction=0)

    def value(states: Tensor) -> Tensor:
        try:
            output = module(cast_for(module, states))
        except (RuntimeError, IndexError) as error:
            cause = str(error).partition("\n")[0]
            raise InputError(
                f"critic.value: failed on states of shape {list(states.shape)}: {cause}"
            ) from error
        if not isinstance(output, Tensor) or output.numel() != len(states):
            raise InputError("critic.value: must return one number for each state")
        return mean + spread * output.flatten().to(states)

    optimiser = torch.optim.Adam(module.parameters(), _RATE)
    with torch.enable_grad():
        for step in range(_STEPS if spread > ROUNDING * mean.abs() else 0):
            optimiser.param_groups[0]["lr"] = _RATE * min((step + 1) / 16, 1 - step / _STEPS)
            rows = torch.from_numpy(runtime.rng.integers(len(outcomes), size=_BATCH))
            optimiser.zero_grad()
            value_loss(
                (value(outcomes.states[rows]) - targets[rows]) / spread, problem.weights[rows]
            ).backward()
            optimiser.step()
            if runtime.exhausted:
                break
    memory["weights"] = dict(module.state_dict())
    return replace(chain, value=value)


def regress_linear(features: Value, problem: Problem, memory: State) -> Fit:
    """Least squares on `features` and a constant."""
    chain, states = fit_neighbours(problem, memory), problem.outcomes.states
    targets = chain.value(states)
    mean, table = targets.mean(), nn.functional.pad(features(states), (0, 1), value=1.0)
    gram = table.T @ table
    weights = solve_within_span(gram, table.T @ (targets - mean)[:, None], gram)
    return replace(chain, value=lambda states: features(states) @ weights[:-1] + weights[-1] + mean)


def _follow(module: nn.Module, states: Tensor) -> None:
    """Move the perceptron's standardisation towards the states, which spread out as the particles explore."""
    scaler = module.get_submodule("0")
    share = 1 / (1 + min(int(scaler.get_buffer("num_batches_tracked").add_(1)) - 1, 9))
    scaler.get_buffer("running_mean").lerp_(states.mean(0).float(), share)
    scaler.get_buffer("running_var").lerp_(
        states.var(0).float().nan_to_num().where(states.std(0) > 0, 1), share
    )
