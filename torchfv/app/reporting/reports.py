"""What a finished task has to show: the fields of result.json, figures and other files."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from torchfv.app.reporting.comparison import compare_with_exact
from torchfv.app.reporting.results import GROUPS
from torchfv.errors import InputError
from torchfv.model.network import Network
from torchfv.model.simulator import is_episodic, observe, pays_rewards

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from torch import nn

    from torchfv.api.train import Training
    from torchfv.particles.buffer import ParticleBuffer
    from torchfv.results import Estimate, Reach
    from torchfv.values import Evaluation

MAX_EXACT_CHAIN = 1500
"""States up to which a chain is solved for the summary."""


@dataclass
class Report:
    """Figures are drawn on demand, after the numbers are safe."""

    fields: dict[str, Any]
    figures: dict[str, Callable[[], Figure]] = field(default_factory=dict)
    policy: nn.Module | None = None
    tables: dict[str, str | None] = field(default_factory=dict)


def report_estimate(system: Any, policy: nn.Module, estimate: Estimate) -> Report:
    """Report the `estimate` of `system` under `policy`, beside the exact values if they are cheap."""
    from torchfv.app.reporting.figures.distribution import draw_distribution

    quantities = _quantities(estimate)
    fields = {
        "task": "estimate",
        **_totals(estimate),
        **quantities,
        "drivers": estimate.drivers,
        "terms": estimate.terms,
    }
    report = Report(fields)
    if isinstance(system, Network):
        from torchfv.estimators.exact import cheap_estimate

        model = system.model
        fields["arrivals"] = [event.name for event in model.events if event.arrival]
        fields |= {"has_costs": not model.is_free(), "notes": model.notes}
        if estimate.sensitivities:
            fields["parameters"] = system.parameters
        if exact := cheap_estimate(system, policy):
            fields["exact"] = _values(_quantities(exact))
            compare_with_exact(fields)
    if is_episodic(system):
        fields["episodic"] = True
    if pays_rewards(system):
        fields["reward"] = -estimate.cost_rate
    if len(estimate.buffer):
        buffer = _observed(system, estimate.buffer)
        report.figures["distribution"] = lambda: draw_distribution(system, buffer, estimate.drivers)
    return report


def report_reach(system: Any, policy: nn.Module, reach: Reach) -> Report:
    """Report `reach`, beside the exact values if they are cheap."""
    from torchfv.app.reporting.figures.reach import draw_paths, draw_reach
    from torchfv.app.reporting.state_tables import paths_table
    from torchfv.estimators.exact import cheap_reach

    group = "time_to" if reach.horizon is None else "reached"
    fields = {"task": "reach", **_totals(reach), "horizon": reach.horizon, group: getattr(reach, group)}
    fields["terms"] = reach.terms
    if reach.horizon is None:
        fields["never"] = [name for name, time in reach.time_to.items() if time.value == np.inf]
    else:
        rows = ("time", "value", "low", "high")
        fields["curves"] = {name: dict(zip(rows, curve, strict=True)) for name, curve in reach.curves.items()}
    if reach.events and isinstance(system, Network) and (exact := cheap_reach(system, policy, reach.horizon)):
        fields["exact"] = {group: _values(getattr(exact, group))}
        compare_with_exact(fields)
    if is_episodic(system):
        fields["episodic"] = True
    report = Report(fields, {"reach": lambda: draw_reach(reach.curves)} if reach.curves else {})
    if reach.paths:
        report.figures["paths"] = lambda: draw_paths(system, reach.paths)
        report.tables["paths"] = paths_table(system, reach.paths)
    return report


def report_training(system: Any, training: Training) -> Report:
    """Report `training`, beside the optimum if that is cheap."""
    from torchfv.app.reporting.figures.decisions import choices, draw_decisions, states_to_draw
    from torchfv.app.reporting.figures.learning import draw_learning_curve, draw_particles
    from torchfv.app.reporting.state_tables import policy_table

    policy, buffer = training.policy, _observed(system, training.estimate.buffer)
    report = report_estimate(system, policy, training.estimate)
    doubts = [text for text in report.fields["warnings"] if text not in training.warnings]
    converged = training.converged and report.fields["converged"]
    report.fields |= {"task": "train", **_totals(training), "baselines": training.baselines}
    report.fields |= {"converged": converged, "warnings": training.warnings + doubts}
    if training.thresholds is not None:
        report.fields["thresholds"] = training.thresholds
    if training.constraints:
        report.fields["constraints"] = training.constraints
    elif exact := report.fields.get("exact"):
        from torchfv.exact.network import optimum

        with suppress(InputError):  # The system is too large.
            best = exact["optimal_cost_rate"] = optimum(system, cheap=True).cost_rate
            if best > 0:
                exact["gap"] = max(exact["cost_rate"] / best - 1, 0.0)
    report.policy, report.tables["policy"] = policy, policy_table(system, policy, buffer)
    if len(buffer):
        # A greedy policy keeps to a few states, and the particles of learning show all the others.
        explored = [training.particles["states"].numpy()] if training.particles else []
        states = states_to_draw(system, np.vstack([buffer.states.numpy(), *explored]))
        report.figures["decisions"] = lambda: draw_decisions(system, states, choices(system, policy, states))
    if training.history:
        report.figures["learning_curve"] = lambda: draw_learning_curve(system, training)
    if training.particles:
        report.figures["particles"] = lambda: draw_particles(system, training)
    return report


def report_evaluation(system: Any, evaluation: Evaluation) -> Report:
    """Report `evaluation`, beside the exact values of a small chain."""
    from torchfv.app.reporting.figures.values import draw_values
    from torchfv.model.chain import MarkovChain

    fields = {item.name: getattr(evaluation, item.name) for item in dataclasses.fields(evaluation)}
    fields = {"task": "evaluate", **_totals(evaluation), **{k: v for k, v in fields.items() if v is not None}}
    if isinstance(system, MarkovChain) and system.size <= MAX_EXACT_CHAIN:
        from torchfv.exact.chains import chain_values

        exact = chain_values(system)[np.array(evaluation.states, dtype=int)]
        fields["exact"] = {"values": exact[:, 0]}
        if evaluation.gradient is not None:
            fields["exact"]["gradient"] = exact[:, 1:].reshape(np.shape(evaluation.gradient))
    return Report(fields, {"values": lambda: draw_values(evaluation)})


def report_experiment(
    name: str, data: dict[str, Any], draw: Callable[[Any], Figure], events: int, seconds: float
) -> Report:
    """Report the `data` of the experiment `name`, with the figure that `draw` makes of them."""
    fields = {"task": "experiment", "experiment": name, "events": events, "seconds": seconds}
    fields |= {"converged": data.get("converged", True), "warnings": data.get("warnings", []), "data": data}
    return Report(fields, {name: lambda: draw(data)})


def _observed(system: Any, buffer: ParticleBuffer) -> ParticleBuffer:
    """The particles as a policy sees them. In an episodic task, all steps count alike."""
    if not len(buffer):
        return buffer
    weights = buffer.visits / buffer.visits.sum() if is_episodic(system) else buffer.weights
    return dataclasses.replace(buffer, states=observe(system, buffer.states), weights=weights)


def _totals(result: Any) -> dict[str, Any]:
    return {name: getattr(result, name) for name in ("events", "seconds", "converged", "warnings")}


def _quantities(estimate: Estimate) -> dict[str, Any]:
    names = ("cost_rate", "cost_per_arrival", *GROUPS)
    quantities = {name: getattr(estimate, name) for name in names if hasattr(estimate, name)}
    return quantities | ({"sensitivities": estimate.sensitivities} if estimate.sensitivities else {})


def _values(intervals: Any) -> Any:
    """Plain numbers in place of the intervals in nested dicts."""
    return (
        {key: _values(item) for key, item in intervals.items()}
        if isinstance(intervals, dict)
        else intervals.value
    )
