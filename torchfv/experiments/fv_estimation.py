"""The estimation experiments of Mastropietro et al. (2022, 2023): single runs beside Monte Carlo."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from torch import nn

from torchfv.arrays import Floats
from torchfv.engine.columns import ARRIVALS, COST, accrual_rates
from torchfv.engine.factory import make_engine
from torchfv.envs.presets import loss_network, mm1k
from torchfv.errors import check_integer, check_number
from torchfv.estimators.fv import FlemingViot
from torchfv.estimators.fv.movers import Sites
from torchfv.estimators.fv.occupation import Occupation, OccupationSum
from torchfv.estimators.fv.particles import Unfinished
from torchfv.estimators.fv.run import Runner
from torchfv.exact.network import Solution, solve
from torchfv.experiments.fv_baseline import trajectory
from torchfv.experiments.parts import check_list, in_turn, until_exhausted
from torchfv.model.network import Network
from torchfv.policies.accept_all import AcceptAll
from torchfv.policies.threshold import Threshold
from torchfv.runtime import Runtime


@dataclass(frozen=True)
class _Bench:
    """A system with a known cost per arrival."""

    network: Network
    policy: nn.Module
    runtime: Runtime
    replications: int

    def __post_init__(self) -> None:
        check_integer("experiment.replications", self.replications, 1)

    def panel(self, title: str, setting: str, groups: list[dict[str, Any]]) -> dict[str, Any]:
        exact = _per_arrival(solve(self.network, self.policy).totals)
        return {"title": title, "setting": setting, "exact": exact, "groups": groups}

    def group(self, value: int, options: FlemingViot, starts: Occupation | None = None) -> dict[str, Any]:
        """Replicate one run, and Monte Carlo on as many events. `starts` replaces the entrance law."""
        runner = Runner(options, make_engine(self.network, self.policy, self.runtime), self.runtime)
        rng, pairs = self.runtime.rng, []
        for _ in until_exhausted(self.runtime, range(self.replications)):
            before = self.runtime.events
            estimate = _one_run(runner, starts, rng)
            events = self.runtime.events - before
            pairs.append((estimate, _per_arrival(trajectory(runner, events, rng).totals.sum(1)), events))
        fv, mc, spent = (list(column) for column in zip(*pairs, strict=True))
        return {"value": value, "events": float(np.mean(spent)), "fv": fv, "mc": mc}


def _one_run(runner: Runner, starts: Occupation | None, rng: np.random.Generator) -> float | None:
    assert runner.given
    try:
        cycles = runner.single_chain(rng)
        if starts:
            entrances = OccupationSum(
                runner.given.height, rng, factor=cycles.entrances[0].steps / starts.steps.sum()
            )
            entrances.add(starts)
            cycles = replace(cycles, entrances=[entrances])
        return _per_arrival(runner.complete(runner.given, cycles, runner.particles, rng).totals)
    except Unfinished:
        return None


def _per_arrival(totals: Floats) -> float:
    return float(totals[COST] / totals[ARRIVALS])


def _queue(runtime: Runtime, load: float, capacity: int, replications: int) -> _Bench:
    network = mm1k(load, 1.0, capacity)
    return _Bench(network, AcceptAll(network), runtime, replications)


def growing_together(
    runtime: Runtime,
    load: float,
    capacities: Sequence[int],
    particles: Sequence[Sequence[int]],
    arrivals_per_particle: int,
    replications: int,
) -> dict[str, Any]:
    """2022, Figure 1: N and T grow in proportion, with J = K / 2 and survival from the return cycles."""
    panels = []
    check_list("particles", particles, len(check_list("capacities", capacities)))
    for capacity, counts in in_turn(runtime, zip(capacities, particles, strict=True)):
        bench = _queue(runtime, load, capacity, replications)
        options = partial(FlemingViot, absorption=round(capacity / 2), survival="cycles", min_cycles=1)
        groups = [
            bench.group(count, options(particles=count, arrivals=arrivals_per_particle * count))
            for count in check_list("particles", counts)
        ]
        panels.append(bench.panel(f"K = {capacity}, T = {arrivals_per_particle} N", "particles N", groups))
    return {"quantity": "blocking probability", "panels": panels}


def growing_apart(
    runtime: Runtime,
    load: float,
    capacities: Sequence[int],
    absorption: int,
    particles: Sequence[Sequence[int]],
    cycle_error: float,
    arrivals: Sequence[int],
    particle_error: float,
    replications: int,
) -> dict[str, Any]:
    """2023, Figure 2: N grows with T set by `cycle_error`, then T grows with N set by `particle_error`."""
    options, panels = partial(FlemingViot, absorption=absorption, survival="killings"), []
    check_list("particles", particles, len(check_list("capacities", capacities)))
    for capacity, counts in in_turn(runtime, zip(capacities, particles, strict=True)):
        bench = _queue(runtime, load, capacity, replications)
        groups = [
            bench.group(n, options(particles=n, cycle_error=cycle_error))
            for n in check_list("particles", counts)
        ]
        panels.append(
            bench.panel(f"K = {capacity}, T for an error of {cycle_error:.0%}", "particles N", groups)
        )
        groups = [
            bench.group(t, options(arrivals=t, particle_error=particle_error))
            for t in check_list("arrivals", arrivals)
        ]
        panels.append(
            bench.panel(f"K = {capacity}, N for an error of {particle_error:.0%}", "arrivals T", groups)
        )
    return {"quantity": "blocking probability", "panels": panels}


def start_laws(
    runtime: Runtime,
    servers: int,
    arrival_rates: Sequence[float],
    service_rates: Sequence[float],
    costs: Sequence[float],
    theta: Sequence[float],
    absorption: Sequence[int],
    particles: int,
    arrivals: Sequence[int],
    replications: int,
) -> dict[str, Any]:
    """2023, Figure 4: particles start on the boundary uniformly, by the stationary law, or as they enter."""
    network = loss_network(servers, arrival_rates, service_rates, costs)
    bench = _Bench(network, Threshold(network, theta), runtime, replications)
    options = partial(FlemingViot, absorption=absorption, particles=particles, survival="killings")
    given = Runner(options(), make_engine(network, bench.policy, runtime), runtime).given
    assert given
    solution = solve(network, bench.policy)
    boundary = _entered(solution, given.height(solution.states) >= 0)
    unpriced = Sites(solution.states, np.zeros((1, len(boundary))), np.ones(len(boundary)))
    laws = {
        "uniform start": Occupation.of(unpriced, boundary.astype(float)),
        "stationary start": Occupation.of(unpriced, boundary * solution.probabilities),
        "entrance law": None,
    }
    panels = [
        bench.panel(
            name,
            "arrivals T",
            [bench.group(t, options(arrivals=t), law) for t in check_list("arrivals", arrivals)],
        )
        for name, law in in_turn(runtime, laws.items())
    ]
    return {"quantity": "cost per arrival", "panels": panels}


def _entered(solution: Solution, outside: np.ndarray) -> np.ndarray:
    """Which states outside the absorption set are one jump from inside it."""
    possible = solution.model.rates(solution.states, solution.outputs) > 0
    reached = solution.space.found.edges(solution.model, possible & ~outside)[2]
    return outside & np.isin(np.arange(len(outside)), reached)


def error_grid(
    runtime: Runtime,
    load: float,
    capacity: int,
    absorption: int,
    particle_errors: Sequence[float],
    cycle_errors: Sequence[float],
    replications: int,
) -> dict[str, Any]:
    """2023, Figure 6: the median estimate over the true value, for N and T set by each pair of errors."""
    bench = _queue(runtime, load, capacity, replications)
    options = partial(FlemingViot, absorption=absorption, survival="killings")
    exact = _per_arrival(solve(bench.network).totals)
    ratios, valid = [], []
    for particle_error in in_turn(runtime, check_list("particle_errors", particle_errors)):
        groups = [
            bench.group(0, options(particle_error=particle_error, cycle_error=cycle_error))
            for cycle_error in check_list("cycle_errors", cycle_errors)
        ]
        cells = [[value for value in group["fv"] if value is not None] for group in groups]
        ratios.append([float(np.median(cell)) / exact if cell else None for cell in cells])
        valid.append([len(cell) for cell in cells])
    return {
        "particle_errors": list(particle_errors),
        "cycle_errors": list(cycle_errors),
        "replications": replications,
        "ratios": ratios,
        "valid": valid,
    }


def cost_by_state(
    runtime: Runtime,
    servers: int,
    arrival_rates: Sequence[float],
    service_rates: Sequence[float],
    costs: Sequence[float],
    theta: Sequence[float],
    rel_error: float,
) -> dict[str, Any]:
    """2023, Table 1: what each blocking state adds to the cost per arrival, exactly and by Fleming-Viot."""
    network = loss_network(servers, arrival_rates, service_rates, costs)
    policy = Threshold(network, theta)
    solution = solve(network, policy)
    rel_error = check_number("experiment.rel_error", rel_error, 0, 1, strict=True)
    estimate = FlemingViot().estimate(make_engine(network, policy, runtime), runtime, rel_error)
    estimated = dict(
        zip(map(tuple, estimate.buffer.states.tolist()), estimate.buffer.weights.tolist(), strict=True)
    )
    rates = accrual_rates(network.model, solution.states, solution.outputs)
    rows = [
        {
            "state": solution.states[:, index].astype(int).tolist(),
            "probability": float(solution.probabilities[index]),
            "estimate": estimated.get(tuple(solution.states[:, index].tolist())),
            "cost": _per_arrival(rates[:, index]),
        }
        for index in np.argsort(-solution.probabilities)
        if rates[COST, index] and solution.probabilities[index]
    ]
    return {
        "rows": rows,
        "total": _per_arrival(solution.totals),
        "estimate": vars(estimate.cost_per_arrival),
        "converged": estimate.converged,
        "warnings": estimate.warnings,
    }
