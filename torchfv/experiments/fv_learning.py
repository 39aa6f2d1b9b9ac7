"""The learning experiments of Mastropietro et al. (2022, 2023): FVRL beside Monte Carlo at equal events."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchfv.critics.coupling import Coupling
from torchfv.engine.factory import make_engine
from torchfv.engine.interface import Engine
from torchfv.envs.presets import loss_network, mm1k_control
from torchfv.errors import check_integer
from torchfv.estimators.exact import Exact
from torchfv.estimators.fv import FlemingViot
from torchfv.estimators.fv.run import Runner
from torchfv.estimators.report import rough
from torchfv.exact.network import solve
from torchfv.experiments.fv_baseline import trajectory
from torchfv.experiments.parts import check_list, in_turn, until_exhausted
from torchfv.learners.policy_gradient import PolicyGradient
from torchfv.model.network import Network
from torchfv.policies.threshold import Threshold
from torchfv.results import Estimate
from torchfv.runtime import Runtime

CRITIC = Coupling(pairs=100, max_steps=600, drop_unmet=True)
"""The papers allow a pair 250 arrivals, which at load 0.7 are about 600 steps."""
FLOOR = 0.1
"""The papers' least theta."""
LOST = 20.0
"""A run stops once theta is this far above its start. Blocking is then too rare to learn from, and N and T
would grow past any budget."""


@dataclass(frozen=True)
class _Path:
    thetas: list[list[float]]
    """The start, and the value after each update."""
    events: list[int]
    """What the estimator took in each update."""


@dataclass(frozen=True)
class _Course:
    """One learning problem, to be run on several estimators."""

    network: Network
    theta: float | Sequence[float]
    learner: PolicyGradient
    estimator: FlemingViot
    runtime: Runtime

    def fv(self) -> _Path:
        return self._learn(lambda engine: self.estimator.sample(engine, self.runtime, {}))

    def mc(self, budgets: Iterator[int]) -> _Path:
        def sample(engine: Engine) -> Estimate:
            runner = Runner(self.estimator, engine, self.runtime)
            assert runner.given
            seen = trajectory(runner, next(budgets), self.runtime.rng)
            return rough(engine, seen.totals.sum(1)[None], seen.buffer())

        return self._learn(sample)

    def exact(self) -> _Path:
        return self._learn(lambda engine: Exact().sample(engine, self.runtime, {}))

    def compare(self, replications: int, *, each_update: bool = False) -> dict[str, Any]:
        """Monte Carlo gets the mean events an update of its Fleming-Viot twin, or those of `each_update`."""
        fv = [self.fv() for _ in range(check_integer("experiment.replications", replications, 1))]
        means = [round(np.mean(path.events)) for path in fv]
        mc = [
            self.mc(itertools.chain(path.events if each_update else [], itertools.repeat(mean)))
            for path, mean in zip(fv, means, strict=True)
        ]
        return {
            "events": float(np.mean(means)),
            "paths": {"fv": [path.thetas for path in fv], "mc": [path.thetas for path in mc]},
        }

    def _learn(self, sample: Callable[[Engine], Estimate]) -> _Path:
        policy = Threshold(self.network, self.theta)
        runtime = self.runtime
        updates = self.learner.updates or 0
        course = self.learner.start(self.network, policy)
        thetas, events = [policy.theta.tolist()], []
        for _ in until_exhausted(runtime, range(updates)):
            engine, before = make_engine(self.network, policy, runtime), runtime.events
            estimate = sample(engine)
            events.append(runtime.events - before)
            course.update(engine, estimate, CRITIC, runtime)
            thetas.append(policy.theta.tolist())
            if max(thetas[-1]) > max(thetas[0]) + LOST:
                break
        return _Path(thetas + thetas[-1:] * (updates + 1 - len(thetas)), events)


def _best_theta(network: Network, sizes: Sequence[range]) -> list[int]:
    def cost(theta: tuple[int, ...]) -> float:
        return solve(network, Threshold(network, list(theta))).cost_rate

    return list(min(itertools.product(*sizes), key=cost))


def clipping(
    runtime: Runtime,
    load: float,
    x_refs: Sequence[int],
    fractions: Sequence[float],
    errors: Sequence[float],
    learning_rate: float,
    updates: int,
    replications: int,
) -> dict[str, Any]:
    """2022, Figure 2: from K = x_ref + 10, with steps left as they are and clipped to 1."""
    check_list("fractions", fractions, len(check_list("x_refs", x_refs)))
    check_list("errors", errors, len(x_refs))
    panels = []
    for x_ref, fraction, error in in_turn(runtime, zip(x_refs, fractions, errors, strict=True)):
        network = mm1k_control(load, 1.0, x_ref)
        best = _best_theta(network, [range(int(x_ref) + 9)])
        estimator = FlemingViot(
            absorption_fraction=fraction,
            particle_error=error,
            cycle_error=error,
            survival="cycles",
            min_cycles=1,
        )
        for clip in (None, 1.0):
            learner = PolicyGradient("constant", learning_rate, clip, FLOOR, updates)
            course = _Course(network, x_ref + 8.1, learner, estimator, runtime)
            title = f"K* = {best[0] + 1}, J/K = {fraction:g}, errors {error:.0%}" + ", clipped" * bool(clip)
            panels.append({"title": title, "best": best, **course.compare(replications, each_update=True)})
    return {"panels": panels}


def target_errors(
    runtime: Runtime,
    load: float,
    x_ref: int,
    theta: float,
    particle_errors: Sequence[float],
    cycle_errors: Sequence[float],
    fractions: Sequence[float],
    learning_rate: float,
    clip: float | None,
    updates: int,
    replications: int,
) -> dict[str, Any]:
    """2023, Figure 3: each pair of target errors with each size of the absorption set."""
    network, panels = mm1k_control(load, 1.0, x_ref), []
    best = _best_theta(network, [range(int(x_ref) + 9)])
    learner = PolicyGradient("constant", learning_rate, clip, FLOOR, updates)
    check_list("cycle_errors", cycle_errors, len(check_list("particle_errors", particle_errors)))
    pairs = zip(particle_errors, cycle_errors, strict=True)
    settings = itertools.product(pairs, check_list("fractions", fractions))
    for (particle_error, cycle_error), fraction in in_turn(runtime, settings):
        estimator = FlemingViot(
            absorption_fraction=fraction,
            particle_error=particle_error,
            cycle_error=cycle_error,
            survival="killings",
        )
        title = f"errors {particle_error:.0%} (N) and {cycle_error:.0%} (T), J/K = {fraction:g}"
        course = _Course(network, theta, learner, estimator, runtime)
        panels.append({"title": title, "best": best, **course.compare(replications)})
    return {"panels": panels}


def two_classes(
    runtime: Runtime,
    servers: int,
    arrival_rates: Sequence[float],
    service_rates: Sequence[float],
    costs: Sequence[float],
    theta: Sequence[float],
    fractions: Sequence[float],
    particles: int,
    arrivals: int,
    learning_rate: float,
    updates: int,
    replications: int,
) -> dict[str, Any]:
    """2023, Figure 5: a loss network, with the learner on true probabilities as well."""
    network = loss_network(servers, arrival_rates, service_rates, costs)
    learner = PolicyGradient("inverse", learning_rate, None, FLOOR, updates)
    estimator = FlemingViot(
        absorption_fraction=fractions, particles=particles, arrivals=arrivals, survival="killings"
    )
    course = _Course(network, theta, learner, estimator, runtime)
    data = course.compare(replications)
    data["paths"] = {"exact": [course.exact().thetas for _ in range(replications)], **data["paths"]}
    return {"best": _best_theta(network, [range(servers)] * len(costs)), **data}
