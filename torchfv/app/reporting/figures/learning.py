"""The learning curve, and the values, policy and particles of an actor-critic over two coordinates."""

from typing import Any

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from torchfv.api.train import Training
from torchfv.app.reporting.figures.decisions import choices
from torchfv.app.reporting.figures.plane import Panel, Plane
from torchfv.model.simulator import is_episodic, pays_rewards

_DECADES = 12
"""The range of weights that the colours tell apart."""


def draw_learning_curve(system: Any, training: Training) -> Figure:
    """Draw each update's rough cost or reward against the steps simulated so far, and the final estimate."""
    rewards = pays_rewards(system)
    sign, name = (-1, "reward") if rewards else (1, "cost")
    steps = np.cumsum([update.events for update in training.history])
    costs = [update.cost_rate for update in training.history]
    # A learner may repeat one trial's figure for several updates.
    fresh = [k for k, cost in enumerate(costs) if k in (0, len(costs) - 1) or cost != costs[k - 1]]
    values, lows, highs = sign * np.array([[cost.value, cost.low, cost.high] for cost in costs])[fresh].T
    steps = steps[fresh]
    figure = Figure(figsize=(6.4, 4), layout="constrained")
    axis = figure.add_subplot(title="Learning curve", xlabel="simulated steps")
    axis.set_ylabel(f"{name} per episode" if is_episodic(system) else f"{name} rate")
    axis.plot(
        steps, values, ".-", label="rough, before each update" + ", with prices" * bool(training.constraints)
    )
    seen = values[np.isfinite(values)]
    if len(seen) and seen.min() > 0 and seen.max() > 30 * seen.min():
        axis.set_yscale("log")
    axis.axhline(sign * training.cost_rate.value, color="black", linestyle="--", label="final policy")
    axis.set_ylim(axis.get_ylim())
    axis.fill_between(steps, lows, highs, alpha=0.2, linewidth=0)
    axis.xaxis.set_major_formatter(EngFormatter(sep=""))
    axis.legend()
    return figure


def draw_particles(system: Any, training: Training) -> Figure:
    """Draw the states of the last update: their values, the final policy's choice, and their weights."""
    particles = {name: tensor.numpy() for name, tensor in (training.particles or {}).items()}
    states, weights = particles["states"], particles["weights"]
    panels = choices(system, training.policy, states)[:1]
    plane = Plane(system, states, panels[0])
    if "values" in particles:
        sign, name = (-1, "reward") if pays_rewards(system) else (1, "cost")
        panels.insert(0, Panel(f"value: {name} to come", sign * particles["values"]))
    masses, style = weights.clip(weights.max() * 10.0**-_DECADES), {"norm": LogNorm(), "cmap": "magma_r"}
    panels.append(Panel("particles: share of the steps", masses, style=style, adds=True))
    figure = Figure(figsize=(4.6 * len(panels), 4), layout="constrained")
    for axis, panel in zip(figure.subplots(1, len(panels)), panels, strict=True):
        plane.draw(axis, panel)
    if plane.pools:
        figure.suptitle("Each cell pools the particles over the other coordinates", fontsize="medium")
    return figure
