"""The figures that `constraints` may bound: how each is priced into a system's cost, and how it is judged."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchfv.api.estimate import run_estimate
from torchfv.arrays import Floats
from torchfv.engine.columns import Columns, accrual_rates
from torchfv.errors import InputError, check_number
from torchfv.estimators import ESTIMATORS, Estimator
from torchfv.estimators.reach.passage import NetworkPassage, SimulatorPassage, simulator_targets
from torchfv.estimators.reach.search import Search
from torchfv.methods import build, offers
from torchfv.model.expressions import expression as ex
from torchfv.model.expressions.parser import suggestion
from torchfv.model.model import Model
from torchfv.model.network import Network, model_of
from torchfv.model.simulator import Wrapper, is_episodic, last_step, time_limit
from torchfv.particles.buffer import ParticleBuffer
from torchfv.policies.call import acceptance
from torchfv.results import Estimate, Interval
from torchfv.runtime import Runtime

_KINDS = ("targets", "measures", "blocking")


def bounded(system: Any, constraints: object) -> NetworkBounds | SimulatorBounds:
    """Check `constraints`, which map the names of figures to the most that each may be."""
    if not isinstance(constraints, Mapping):
        raise InputError(f"constraints: must map names to bounds, got {constraints!r:.60}")
    if model := model_of(system):
        known = [name for kind in _KINDS for name in Columns.of(model).names[kind]]
    else:
        known = list(simulator_targets(system)) if is_episodic(system) or hasattr(system, "targets") else []
    for name in constraints:
        if name not in known:
            cure = suggestion(str(name), known) if known else "the system has none"
            raise InputError(
                f"constraints.{name}: is no target, measure or event that can be blocked; {cure}"
            )
        if known.count(name) > 1:
            raise InputError(f"constraints.{name}: names more than one figure; rename one of them")
    if is_episodic(system) and not time_limit(system):
        raise InputError("constraints: an episodic simulator needs a time_limit for them")
    bounds = {
        name: check_number(f"constraints.{name}", one, 0, strict=True) for name, one in constraints.items()
    }
    return NetworkBounds(system, bounds) if model else SimulatorBounds(system, bounds)


def suited_to(system: Any, constraints: object) -> Any:
    """What the default policy and methods should suit: under `constraints`, a system that pays for them."""
    if constraints is None or constraints == {}:
        return system
    figures = bounded(system, constraints)
    return figures.priced(np.ones(len(figures.bounds)), None)


@dataclass(frozen=True)
class NetworkBounds:
    """Bounds on a network's targets, measures and blocking probabilities."""

    system: Network
    bounds: dict[str, float]

    def slopes(self, policy: nn.Module, buffer: ParticleBuffer) -> Floats:
        """`[constraint, column]`: how each figure grows with the totals, about the states of `buffer`."""
        model, states = self.system.model, np.ascontiguousarray(buffer.states.numpy().T)
        outputs = acceptance(policy, states, len(model.choices))
        return self._slopes(accrual_rates(model, states, outputs) @ buffer.weights.numpy())

    def _slopes(self, totals: Floats) -> Floats:
        columns = Columns.of(self.system.model)
        places = self._named(columns.named(range(columns.measure_figures.stop)))
        return columns.figures(totals)[1][places]

    def priced(self, prices: Floats, slopes: Floats | None) -> Network:
        """The network that also pays for its figures, give or take a constant.

        No cost may be negative. So a reward for a firing is a charge for a block, one for an average is a
        charge for its shortfall, and offers are taken to be beyond the policy's reach.
        """
        model, columns = self.system.model, Columns.of(self.system.model)
        if slopes is None:  # Only the form of the cost matters.
            slopes = self._slopes(np.ones(columns.size))
        fees = prices @ slopes
        firings, blocks = fees[columns.firings], np.zeros(len(model.events))
        blocks[[event.offered is not None for event in model.events]] = fees[columns.blocked]
        charges = {False: firings.clip(0), True: blocks - firings.clip(max=0)}
        transitions = (
            replace(one, cost=one.cost + float(charges[one.blocked][one.event])) for one in model.transitions
        )
        targets, means = zip(model.targets, fees[columns.in_target].tolist(), strict=True), []
        for column in range(columns.firings.stop, columns.size):
            fee, average = float(fees[column]), columns.expressions[column]
            best = model.box.span(average)[fee < 0]
            means.append(fee * (average - best) if np.isfinite(best) else ex.ZERO)
        return _network(
            replace(
                model,
                transitions=tuple(transitions),
                targets=tuple(replace(one, cost=one.cost + fee) for one, fee in targets),
                holding_cost=ex.total([model.holding_cost, *means]),
            )
        )

    def judge(
        self, policy: nn.Module, estimator: Estimator, rel_error: float, runtime: Runtime
    ) -> tuple[Estimate, list[Interval]]:
        """The estimate of `policy`, and its figures. One that is in doubt has no bounds.

        A policy may rule a target out, which no sample could show, so that is proved by a search.
        """
        model = self.system.model
        never = [one for one in model.targets if NetworkPassage(self.system, policy, one).search()[1]]
        rest = _network(replace(model, targets=tuple(one for one in model.targets if one not in never)))
        found = run_estimate(rest if never else self.system, policy, estimator, rel_error, runtime)
        found = replace(found, targets=found.targets | {one.name: Interval(0.0, 0.0, 0.0) for one in never})
        return found, [_trusted(one, found.converged) for one in self._named(vars(found))]

    def _named(self, fields: Mapping[str, Any]) -> list[Any]:
        figures = {name: one for kind in _KINDS for name, one in fields[kind].items()}
        return [figures[name] for name in self.bounds]


@dataclass(frozen=True)
class SimulatorBounds:
    """Bounds on the share of the time in a simulator's targets, or on the chance of each in an episode."""

    system: Any
    bounds: dict[str, float]

    def slopes(self, policy: nn.Module, buffer: ParticleBuffer) -> None:
        """Its figures are linear."""

    def priced(self, prices: Floats, slopes: Floats | None) -> Any:
        """The simulator that also pays for its targets."""
        return _Priced(self.system, dict(zip(self.bounds, prices.tolist(), strict=True)), own=1.0)

    def judge(
        self, policy: nn.Module, estimator: Estimator, rel_error: float, runtime: Runtime
    ) -> tuple[Estimate, list[Interval]]:
        """The estimate of `policy`, and its figures. One that is in doubt has no bounds.

        Each is a run of its own under the same name, so none is saved, lest another go on from it.
        """
        with runtime.unsaved():
            found = run_estimate(self.system, policy, estimator, rel_error, runtime)
            method = estimator if offers(estimator, "guidance") else build("estimator", ESTIMATORS, "ladder")
            return found, [self._figure(name, policy, method, rel_error, runtime) for name in self.bounds]

    def _figure(
        self, name: str, policy: nn.Module, estimator: Estimator, rel_error: float, runtime: Runtime
    ) -> Interval:
        if not is_episodic(self.system):
            found = run_estimate(
                _Priced(self.system, {name: 1.0}, own=0.0), policy, estimator, rel_error, runtime
            )
            return _trusted(found.cost_rate, found.converged)
        passage = SimulatorPassage(self.system, name, simulator_targets(self.system)[name])
        answer = Search(name, passage, policy, estimator, runtime, rel_error).answer(time_limit(self.system))
        return _trusted(answer.interval, not answer.doubts)


class _Priced(Wrapper):
    """Costs `own` times what `simulator` does, and a price for each unit of time in a target.

    In an episodic one, the price is for each step that enters the target.
    """

    def __init__(self, simulator: Any, prices: dict[str, float], own: float) -> None:
        super().__init__(simulator)
        self._own, self._prices, self._targets = own, prices, simulator_targets(simulator)
        if not own:
            self.rewards, self.cost_name = False, f"target {next(iter(prices))!r}"

    def step(self, states: Tensor, actions: Tensor, source: torch.Generator | Tensor) -> tuple[Tensor, ...]:
        after, costs, times, last, failed = last_step(self.simulator, states, actions, source)
        costs = self._own * costs
        for name, price in self._prices.items():
            if (holds := self._targets[name]) is None:
                costs = costs + price * failed.to(costs)
            elif is_episodic(self.simulator):
                costs = costs + price * (holds(last).bool() & ~holds(states).bool()).to(costs)
            else:
                costs = costs + price * holds(states).to(costs) * times
        return after, costs, times


def _trusted(interval: Interval, converged: bool) -> Interval:
    return interval if converged or interval.high == 0 else Interval(interval.value)


def _network(model: Model) -> Network:
    return Network.from_reader(lambda _: model)
