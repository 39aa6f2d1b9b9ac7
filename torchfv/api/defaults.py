"""The policy and the methods that suit a system. For a network, choosing them does not import torch."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from torchfv.critics import CRITICS, UNNAMED_CRITICS, Critic
from torchfv.errors import InputError
from torchfv.estimators import ESTIMATORS, Estimator
from torchfv.learners import LEARNERS, Learner
from torchfv.methods import build, first_taking, offers
from torchfv.model.expressions.expression import ZERO
from torchfv.model.network import model_of
from torchfv.model.simulator import (
    Simulator,
    Wrapper,
    action_bounds,
    action_count,
    checked_step,
    initial_states,
    is_episodic,
    pays_rewards,
    random_actions,
)

Choice = tuple[Any, Mapping[str, Any] | None]
"""A method's name, an instance, or None for the default; and its options."""

_FEW_STATES = 2**12
"""Up to about this many, a critic can list the states at every update, and a table can hold the policy."""
_PLAIN_EVENTS = 500_000
"""For an update where no cost is rare. The chains go on from the last, so they need no burn-in."""
_RAREST = 1e-20
"""Beside a running cost, no rarer state can matter at any price that a float can add to it."""
_PAIRS, _PROBE_STEPS, _NEAR_STEPS = 64, 1024, 2
"""Enough pairs to tell most from few, steps for a queue to empty, and steps to see the usual costs."""


class Unprobed(Wrapper):
    """A simulator for which the defaults are chosen without a look at its running cost."""


def default_policy(system: Any) -> dict[str, Any]:
    """The `name` and the options of the policy to train if none is given."""
    if (model := model_of(system)) is None:
        from torchfv.policies.box import default_box
        from torchfv.policies.parametric import MAX_INDICATORS

        if not suits_fitted(system):
            return {"name": "linear"}
        lower, upper, listed = default_box(system, explore=True)
        small = listed and math.prod((upper - lower + 1).tolist()) <= MAX_INDICATORS
        name, features = ("linear", "auto") if small else ("mlp", "scaled")
        return {"name": name, "features": features, "box": [lower.tolist(), upper.tolist()]}
    if not model.decisions:
        return {"name": "threshold", "theta": 0.1}
    if suits_fitted(system):
        return {"name": "mlp", "features": "logs", "hidden": [32, 32]}
    return {"name": "linear"}


def training_methods(
    system: Any, thresholds: bool, estimator: Choice, critic: Choice, learner: Choice
) -> tuple[Estimator, Critic, Learner]:
    """Build the methods of a training run, filling in each default to suit the system and the other choices.

    Args:
        system: a network or a simulator.
        thresholds: whether the policy is a `Threshold`.
        estimator, critic, learner: what the user gave. Options without a name pick a method that takes them.
    """
    values, judge = suits_fitted(system), None
    if critic[0] is not None or critic[1]:
        judge = _build(
            "critic", CRITICS, critic, ["fitted", "coupling"] if values else ["coupling", "fitted"]
        )
        users_own = not isinstance(critic[0], str | None)
        values = offers(judge, "fits_values") or (values and users_own)
    names = ["actor_critic", "improvement"] if values else ["improvement", "actor_critic"]
    teacher = _build("learner", LEARNERS, learner, ["policy_gradient"] if thresholds else names)
    values = values or offers(teacher, "wants_values")
    if judge is None:
        name = "fitted" if values else "listing" if _is_small_with_decisions(system) else "coupling"
        judge = build("critic", CRITICS | UNNAMED_CRITICS, name)
    if action_bounds(system) is not None:
        for kind, (name, _), serving in (("critic", critic, "fitted"), ("learner", learner, "actor_critic")):
            if isinstance(name, str) and name != serving:
                raise InputError(f"{kind}: {name} needs discrete actions; use {kind}={serving}")
    return sampler(system, *estimator, fitted=values), judge, teacher


def sampler(
    system: Any, estimator: Any, options: Mapping[str, Any] | None, fitted: bool | None = None
) -> Estimator:
    """Build an estimator for learning. The default is `cells` for a simulator whose values are `fitted`."""
    if fitted and estimator is None and not options and _has_only_holding_costs(system):
        return build("estimator", ESTIMATORS, "mc", {"events": _PLAIN_EVENTS})
    if fitted and estimator is None and not options and _may_run_away(system):
        return build("estimator", ESTIMATORS, "cells", {"rarest": _RAREST})
    fitted = not hasattr(system, "score") if fitted is None else fitted
    cells = not model_of(system) and (fitted or is_episodic(system))
    return _build("estimator", ESTIMATORS, (estimator, options), ["cells", "ladder"] if cells else ["ladder"])


def suits_fitted(system: Any) -> bool:
    """Whether a value function serves `system` better than coupled copies do.

    Copies give unbiased differences, however rare the cost, but they must meet, and without a score
    they find no rare reward. In a large network whose jobs cost while they wait, they meet too slowly.
    """
    if model := model_of(system):
        return bool(model.decisions) and model.holding_cost != ZERO and not _is_small_with_decisions(system)
    if (
        is_episodic(system)
        or pays_rewards(system)
        or action_bounds(system) is not None
        or not _copies_meet(system)
    ):
        return True
    return _has_running_cost(system) or not (hasattr(system, "score") or _only_avoids_costs(system))


def _may_run_away(system: Any) -> bool:
    """Whether particles that are kept wherever they get would only pile up cost, and find no reward."""
    if model_of(system) or is_episodic(system) or pays_rewards(system) or action_bounds(system) is not None:
        return False
    return _has_running_cost(system)


def _has_running_cost(simulator: Simulator) -> bool:
    """Whether every action costs something in most steps, as with holding costs in a network.

    Each pair of copies then gathers noise for as long as it is apart, and an update takes millions of steps.
    """
    import torch

    if isinstance(simulator, Unprobed):
        return False
    generator, states, paying = torch.Generator().manual_seed(0), initial_states(simulator, _PAIRS), 0.0
    every = torch.arange(action_count(simulator)).repeat_interleave(_PAIRS)
    for _ in range(_PAIRS):
        after, costs, _ = checked_step(simulator, states.repeat(len(every) // _PAIRS, 1), every, generator)
        paying += float((costs.view(-1, _PAIRS) != 0).double().mean(1).min())
        states = after[_PAIRS * random_actions(simulator, _PAIRS, generator) + torch.arange(_PAIRS)]
    return paying > _PAIRS / 2


def _only_avoids_costs(simulator: Simulator) -> bool:
    """Whether some steps cost, all take time, and a search finds none cheaper than those at the start."""
    from torchfv.policies.search import search

    near, far = search(simulator, _NEAR_STEPS), search(simulator)
    return bool(0 <= near.costs[0] == far.costs[0] < far.costs[1] and far.durations[0] > 0)


def _has_only_holding_costs(system: Any) -> bool:
    return (model := model_of(system)) is not None and model.cost == model.holding_cost


def _is_small_with_decisions(system: Any) -> bool:
    if not ((model := model_of(system)) and model.decisions):
        return False
    return math.prod((model.upper_bounds - model.lower_bounds + 1).tolist()) <= _FEW_STATES


def _copies_meet(simulator: Simulator) -> bool:
    """Whether most pairs meet that take different actions for a while, and then the same random ones."""
    import torch

    generator, sides = torch.Generator().manual_seed(0), [initial_states(simulator, _PAIRS)] * 2
    for step in range(_PROBE_STEPS):
        actions = random_actions(simulator, 2 * _PAIRS, generator).view(2, -1)
        parting, before = step < _PAIRS, generator.get_state()
        for side in range(2):
            generator.set_state(before)
            sides[side] = checked_step(simulator, sides[side], actions[side * parting], generator)[0]
        if not parting and (sides[0] == sides[1]).all(1).double().mean() > 0.75:
            return True
    return False


def _build(kind: str, table: Mapping[str, str], choice: Choice, defaults: list[str]) -> Any:
    method, options = choice
    return build(kind, table, first_taking(table, defaults, options) if method is None else method, options)
