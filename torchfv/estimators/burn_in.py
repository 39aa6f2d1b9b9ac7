"""Runs chains until they have forgotten where they started."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from torchfv.arrays import Floats, Ints
from torchfv.engine.interface import Engine
from torchfv.engine.walk import Band, Particles, Trace, Walk
from torchfv.estimators.structure import counter_names
from torchfv.model.model import Model
from torchfv.model.search import stuck_error
from torchfv.particles.sample import Sample
from torchfv.runtime import Runtime

CHAINS = 512
"""Two full batches of the compiled backend. Their means are then known to a twentieth of a deviation."""
_MANY_MOVES, _WINDOW_EVENTS, _FEWEST_CHAINS = 32, 2**19, 64
"""A network with so many moves gains nothing from full batches. Its chains are halved once a window takes
these events, down to four for each replica."""
_SHORTEST = 32
"""One step for each of a chain's samples."""
_SAMPLES_PER_CHAIN = 32
"""Enough that sampling alone puts little between the chains' means."""
_NEW_STARTS, _COMMON = 3, 0.02
"""Three starts leave under 1% of the unevenness. 512 ends would show a value that common ten times."""
_DRIFTING, _RUNAWAY = 1.3, 1.9
"""When the window doubles, the mean of a random walk grows by 1.41, and that of a steady drift by 2."""
_MOST_OVERTIME = 16
"""Slow chains may run this many times the default limit, if they are on course to agree by then."""
_SCATTER_STEPS = 24
"""Enough to enter the modes that lie a few events away."""


@dataclass(frozen=True)
class Settled:
    """Chains in steady state, unless there is a `warning`."""

    chains: Floats
    steps: int
    """A window of several correlation times."""
    traces: list[Trace]
    """Of the last window."""
    warning: str | None = None
    drifts: bool = False

    @property
    def totals(self) -> Floats:
        """`[column]`, over the last window."""
        return np.sum([trace.totals for trace in self.traces], axis=0)

    def sample(self, rng: np.random.Generator) -> Sample:
        parts = [(trace.sample(CHAINS * _SAMPLES_PER_CHAIN, 0), 1.0) for trace in self.traces]
        return Sample.pool(parts, len(self.chains), rng)

    def deal(self, groups: int, each: int, rng: np.random.Generator) -> Floats:
        """`[group, counter, chain]`: starts for independent replicas, each from chains of its own.

        They are visits from all through the window. The chains' ends would be one phase of a periodic system.
        """
        states, owners = _visits(self.traces)
        picks = [rng.permutation(np.flatnonzero(owners % groups == group)) for group in range(groups)]
        return np.array([states[:, np.resize(pick, each)] for pick in picks])


def settle(
    engine: Engine,
    runtime: Runtime,
    max_steps: int | None,
    start: tuple[Floats, int] | None = None,
    settable: bool = True,
) -> Settled:
    """Double a window until, for every counter, the chains' means over it agree with each other and the last.

    Half of a network's chains start far afield, so a mode that is slow both to enter and to leave shows up
    as disagreement instead of going unseen. `start` gives the chains and window to go on from instead.
    `settable` says whether a user can set `max_steps`.
    """
    model = engine.model
    limit = max_steps or engine.patience
    if start is None:
        chains, steps = np.repeat(engine.initial[:, None], CHAINS, axis=1), min(_SHORTEST, limit)
        if model is not None:
            chains[:, CHAINS // 2 :] = _scatter(model, chains[:, CHAINS // 2 :], runtime.rng)
    else:
        chains = start[0][:, np.arange(CHAINS) % start[0].shape[1]]
        steps = max(start[1] // 2, min(_SHORTEST, limit))
    before, bounded = chains.mean(1), np.zeros(len(chains), bool)
    if model is not None:
        reach = np.sqrt(limit)  # of a random walk
        bounded = model.upper_bounds - model.lower_bounds < reach
    while True:
        traces = _run(engine, runtime, chains, steps)
        chains = np.hstack([trace.ends.states for trace in traces])
        mean, spread, between = _moments(traces)
        if model is not None:
            _refuse_dead_ends(model, chains)
        unsettled = (between > spread / 2) | (np.abs(mean - before) > spread / 4)
        unsettled &= spread > 1e-9 * np.abs(mean)
        if not unsettled.any() and runtime.seconds_left > 0:
            return _dephased(engine, runtime, Settled(chains, steps, traces), mean, spread)
        growth, before = np.abs(mean) / np.maximum(np.abs(before), 1e-300), mean
        growth[bounded] = 1.0
        runaway = steps >= max(limit // 8, 2**14) and (growth[unsettled] > _RUNAWAY).any()
        spent = runtime.exhausted or runtime.events_left < 2 * steps * chains.shape[1]
        # A chain's own variance grows in step with its window, and must come to most of the whole.
        own = (1 - (between[unsettled] / spread[unsettled]) ** 2).min(initial=1.0)
        on_course = steps < own * _MOST_OVERTIME * limit / 2 and (growth[unsettled] < _DRIFTING).all()
        if runaway or (2 * steps > limit and not (on_course and engine.fast and max_steps is None)) or spent:
            worst = int(np.argmax(np.where(unsettled, growth, -1)))
            name = counter_names(engine)[worst]
            drifts = bool(steps >= 2**12 and growth[worst] > _DRIFTING and runtime.seconds_left > 0)
            remedy = runtime.spent_budget if spent else "estimator.max_burn_in" if settable else None
            warning = _warning(name if model is None else f"counter {name!r}", steps, drifts, remedy)
            return Settled(chains, steps, traces, warning, drifts)
        many = model is not None and len(model.moves) >= _MANY_MOVES
        if many and steps * chains.shape[1] >= _WINDOW_EVENTS and chains.shape[1] > _FEWEST_CHAINS:
            chains = chains[:, ::2]
        steps *= 2


def _dephased(engine: Engine, runtime: Runtime, settled: Settled, mean: Floats, spread: Floats) -> Settled:
    """Spread the chains of a periodic system evenly over its phases.

    They show themselves by ending unlike their visits. A window is no whole number of periods, so its visits
    still favour some phases, but each new start from them leaves at most a fifth of that.
    """
    ends = settled.chains
    unlike = (np.abs(ends.mean(1) - mean) > spread / 2) | (ends.std(1) < spread / 2)
    # The ends of 512 chains may well miss a rare value of a counter, which is no sign of a period.
    common = (_visits(settled.traces)[0] != ends[:, :1]).mean(1) > _COMMON
    for _ in range(_NEW_STARTS if (unlike & common).any() else 0):
        traces = _run(engine, runtime, settled.deal(1, CHAINS, runtime.rng)[0], settled.steps)
        settled = Settled(np.hstack([trace.ends.states for trace in traces]), settled.steps, traces)
    return settled


def _scatter(model: Model, states: Floats, rng: np.random.Generator) -> Floats:
    """Walk from `states` with every possible move equally likely, however rare it really is."""
    for _ in range(_SCATTER_STEPS):
        possible = model.possible(states, output=1.0)
        moves = np.argmax(possible * rng.random(possible.shape), axis=0)
        states = np.where(possible.any(0), model.after(states, moves), states)
    return states


def _run(engine: Engine, runtime: Runtime, chains: Floats, steps: int) -> list[Trace]:
    samples = _SAMPLES_PER_CHAIN * CHAINS / chains.shape[1]
    sampling = 1 / (steps / samples + 0.382)  # a whole stride could lock onto a periodic chain
    walks = [
        Walk(Particles.at(half), seed, steps, samples=CHAINS * _SAMPLES_PER_CHAIN, sampling=sampling)
        for half, seed in zip(np.array_split(chains, 2, axis=1), runtime.seeds(2), strict=True)
    ]
    return walk_plainly(engine, runtime, walks)


def walk_plainly(engine: Engine, runtime: Runtime, walks: list[Walk]) -> list[Trace]:
    """Run sets of chains that are too few to fill a batch each, on all ranks and threads."""
    return runtime.share(lambda mine: engine.spread(partial(engine.walk, Band()), mine, events=0), walks)


def _visits(traces: list[Trace]) -> tuple[Floats, Ints]:
    """The sampled states, with the ends so that every chain has one, and the chain of each."""
    parts = [(k, part) for k, trace in enumerate(traces) for part in (trace.visits, trace.ends)]
    states = np.hstack([part.states for _, part in parts])
    return states, np.concatenate([part.origins + k * len(traces[0].ends.weights) for k, part in parts])


def _moments(traces: list[Trace]) -> tuple[Floats, Floats, Floats]:
    """For each counter: its mean, its standard deviation, and that of the chains' own means."""
    states, chains = _visits(traces)
    mean, sizes = states.mean(1), np.maximum(np.bincount(chains), 1)
    sums = np.array([np.bincount(chains, row) for row in states]) - mean[:, None] * sizes
    return mean, states.std(1), np.sqrt((sums**2 / sizes).sum(1) / len(chains))


def _refuse_dead_ends(model: Model, chains: Floats) -> None:
    for state in chains.T[~model.possible(chains).any(0)][:1]:
        model.check(state[:, None])
        raise stuck_error(model, state)


def _warning(name: str, steps: int, growing: bool, remedy: str | None) -> str:
    if growing:
        return (
            f"The system seems to drift without bound: {name} was still growing after {steps} steps, so "
            "there may be no steady state. Lower the load or add a limit; if it is only far from a typical "
            "state, start it nearer."
        )
    advice = f"Raise {remedy}, or start" if remedy else "Start"
    return (
        f"Burn-in did not finish: chains still disagreed on {name} after {steps} steps. "
        f"{advice} nearer to a typical state."
    )
