"""The cost of a simulator by plain runs from its start: whole episodes, or chains of a fixed length."""

import math
from dataclasses import dataclass

import numpy as np
import torch

from torchfv.arrays import Floats, unique_rows
from torchfv.engine.interface import Engine
from torchfv.estimators.figures import half_widths
from torchfv.estimators.rounds import Method, Round, run_rounds
from torchfv.model.simulator import is_copyable, time_limit
from torchfv.particles.buffer import ParticleBuffer
from torchfv.results import Estimate, Interval
from torchfv.runtime import Runtime, State

_LONGEST = 10_000
"""Without a time limit, an episode that has not ended after so many steps is given up."""
_FIRST_EPISODES, _MOST_AT_ONCE, _MOST_EPISODES = 256, 2**14, 2**21
"""Enough for a first interval; a bound on the memory; and the most before a cost counts as rare."""
_IN_TURN = 64
"""Episodes that run one after another are slow, and a round is lost when the time runs out."""
_SHOWN_EPISODES = 32
"""They serve only the pictures of where the policy goes."""
_UNSEEN = 3
"""The rule of three: episodes that all cost the same do not prove that every episode would."""
_LOOP = "episodes"


def chain_cost(engine: Engine, chains: int, steps: int, runtime: Runtime) -> Interval:
    """A rough cost rate from a few chains, each over a window of half of its first `steps` steps.

    The windows are staggered: from a common start, all chains would miss the same part of a lap.
    """
    states, (costs, times) = torch.tensor(engine.initial).repeat(chains, 1), torch.zeros(2, chains).double()
    firsts = torch.arange(chains) * (steps // 2) // chains
    for step in range(steps):
        moved = engine.step(states, runtime.seeds(1)[0])
        states, cost, time = moved.states, moved.costs, moved.durations
        counted = (firsts <= step) & (step < firsts + steps // 2)
        costs, times = costs + cost * counted, times + time * counted
        if runtime.exhausted:
            break
    rate = costs.sum() / times.sum()
    return _interval((rate + (costs - rate * times) / times.mean()).numpy(), unseen=0)


def run_episodes(engine: Engine, count: int, runtime: Runtime, seen: list[Floats] | None = None) -> Floats:
    """The costs of `count` independent episodes, NaN for one that did not end; `seen` collects the states."""
    if count > 1 and not is_copyable(engine.system):
        each = (
            math.nan if runtime.exhausted else run_episodes(engine, 1, runtime, seen)[0] for _ in range(count)
        )
        return np.fromiter(each, float)
    limit, states = time_limit(engine.system), torch.tensor(engine.initial).repeat(count, 1)
    # The initial state is only one of the starts. The end of an episode draws a fresh one.
    if limit:
        states[:, -1] = limit - 1
    costs, ends = torch.zeros(count).double(), torch.zeros(count).double()
    running = torch.arange(count)
    for _ in range(2 * (limit or _LONGEST)):
        if seen is not None:
            seen.append(states[ends[running] > 0].numpy())
        moved = engine.step(states, runtime.seeds(1)[0])
        states, cost, time = moved.states, moved.costs, moved.durations
        costs[running] += cost * ends[running]
        ends[running] += time > 0
        going = ends[running] < 2
        states, running = states[going], running[going]
        if not len(running) or runtime.exhausted:
            break
    costs[running] = math.nan
    return costs.numpy()


def episode_cost(engine: Engine, count: int, runtime: Runtime) -> Interval:
    """A rough cost per episode, from `count` of them."""
    return _interval(run_episodes(engine, count, runtime), unseen=0)


@dataclass
class _Episodes(Method):
    """Rounds of independent episodes, each as many as all before it, until their mean cost is precise."""

    engine: Engine
    runtime: Runtime
    rel_error: float
    costs: Floats
    warning: str | None = (
        "A budget ran out before enough episodes had ended; raise max_seconds or max_events."
    )

    def state(self) -> State:
        return {"costs": self.costs}

    def resume(self, state: State) -> None:
        self.costs = state["costs"]

    def advance(self) -> Round:
        most = _MOST_AT_ONCE if is_copyable(self.engine.system) else _IN_TURN
        fresh = run_episodes(self.engine, min(max(len(self.costs), _FIRST_EPISODES), most), self.runtime)
        if np.isnan(fresh).any():  # The episodes that did end are the short ones, so none may count.
            self.runtime.check()
            self.costs, self.warning = fresh, f"Episodes ran for over {_LONGEST:,} steps; set a time limit."
            return Round(len(fresh), 1, {}, last=True)
        self.costs = np.append(self.costs, fresh)
        count, cost = len(self.costs), _interval(self.costs, _UNSEEN)
        done = (self.rel_error / max(cost.rel_error, self.rel_error)) ** 2
        last = done == 1 or count >= (_MOST_EPISODES if self.costs.any() else _MOST_AT_ONCE)
        if last:
            self.warning = (
                None
                if done == 1
                else f"{count:,} episodes were too few; for a rare cost use estimator=ladder."
            )
        return Round(count, done, {"cost": cost.value}, last)


def estimate_episodes(engine: Engine, runtime: Runtime, rel_error: float) -> Estimate:
    """The cost per episode, to `rel_error`."""
    episodes = _Episodes(engine, runtime, rel_error, np.zeros(0))
    run_rounds(episodes, runtime, _LOOP)
    return Estimate(
        cost_rate=_interval(episodes.costs, _UNSEEN),
        cost_per_arrival=Interval(),
        blocking={},
        targets={},
        converged=not episodes.warning,
        warnings=[episodes.warning] if episodes.warning else [],
        buffer=_visits(engine, runtime),
    )


def _visits(engine: Engine, runtime: Runtime) -> ParticleBuffer:
    """The states of a few more episodes, each weighted by the steps that were taken from it."""
    seen: list[Floats] = []
    run_episodes(engine, _SHOWN_EPISODES, runtime, seen)
    states, places = unique_rows(np.concatenate([engine.initial[None][:0], *seen]))
    counts = torch.bincount(torch.from_numpy(places)).double()
    return ParticleBuffer(torch.from_numpy(states), counts / counts.sum(), counts / _SHOWN_EPISODES)


def _interval(costs: Floats, unseen: float) -> Interval:
    """Student's interval, and at least the room for `unseen` runs as far out as the costliest."""
    count = len(costs)
    if count < 2 or np.isnan(costs).any():
        return Interval()
    if not costs.any():  # Nothing bounds a cost that was never seen.
        return Interval() if unseen else Interval(0.0)
    mean = float(costs.mean())
    half = max(float(half_widths(costs)), unseen * float(np.abs(costs).max()) / count)
    return Interval(mean, mean - half, mean + half)
