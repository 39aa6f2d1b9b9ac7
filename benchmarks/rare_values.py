"""TD(lambda) against REASA, and the honesty of their intervals.

python benchmarks/rare_values.py [random] [chains] [planning]
"""

import dataclasses
import itertools
import sys
import time

import numpy as np

import torchfv
from torchfv.envs.mdp import random_mdp
from torchfv.envs.planning import network_planning
from torchfv.exact.chains import chain_values
from torchfv.experiments import frank2008
from torchfv.model.chain import MarkovChain
from torchfv.runtime import Runtime
from torchfv.values.td import REASA, TD


@dataclasses.dataclass(frozen=True)
class Shape:
    """A kind of random chain, in which two rare states cost about ten normal steps a step."""

    states: int = 30
    successors: int = 5
    discount: float = 0.9
    normal_reward: float = 1.0
    mixed_signs: bool = False
    named: bool = True
    cost_comes_later: bool = False

    def draw(self, seed: int, chance: float = 1e-6) -> MarkovChain:
        rng, regular = np.random.default_rng(seed), self.states - 2
        moves = np.zeros((self.states, self.states))
        for state, row in enumerate(moves):
            row[rng.choice(regular, self.successors, replace=False)] = rng.random(self.successors)
            row[(state + 1) % regular] += 0.2
        rare = np.arange(self.states) >= regular
        chances = chance * 10 ** rng.uniform(-1, 1, self.states) * (rng.random(self.states) < 0.7) * ~rare
        moves *= ((1 - chances) / moves.sum(1))[:, None]
        moves[:, rare] = np.outer(chances, [0.7, 0.3])
        rewards = self.normal_reward * rng.uniform(-self.mixed_signs, 1, moves.shape)
        costs = -10 / chance * rng.uniform(0.5, 2, (self.states, 2)) * [1, -1 if self.mixed_signs else 1]
        if self.cost_comes_later:
            rewards[rare] = costs.T
        else:
            rewards[:, rare] = costs
        if self.discount == 1:
            moves *= 0.97
            moves[:, 0] += 0.03
            moves[0], rewards[0] = np.arange(self.states) == 0, 0
        return MarkovChain(moves, rewards, self.discount, rare if self.named else None)


SHAPES = {
    "30 states, discount 0.9": Shape(),
    "discount 0.99": Shape(discount=0.99),
    "300 states, discount 0.99": Shape(states=300, discount=0.99),
    "no discount, a terminal state": Shape(discount=1),
    "rewards of both signs": Shape(mixed_signs=True),
    "no reward but the rare one": Shape(normal_reward=0, discount=0.99),
    "cost on leaving the rare state": Shape(cost_comes_later=True),
    "no `rare` array": Shape(named=False),
    "no `rare` array, 100 successors": Shape(states=120, successors=100, named=False),
}


def random_chains(runs: int = 70, steps: int = 100_000) -> None:
    """Search TD's settings on one chain, then set its best against REASA on others."""
    runtime, errors = Runtime(), {}
    print("TD's relative RMSE by gain, at the better first step:", frank2008.GAINS)
    for decay in (0, 0.4, 0.7, 0.9, 1):
        critic = TD(runs=runs, trace_decay=decay, episode_length=frank2008.ONE_TRAJECTORY)
        found = frank2008.search(random_mdp(), critic, steps, runtime)
        errors |= found
        print(f"  lambda {decay}:", np.reshape(list(found.values()), (2, -1)).min(0).round(3))
    best = min(errors, key=errors.__getitem__)
    reasa = REASA(runs=runs, trace_decay=0.7, episode_length=frank2008.ONE_TRAJECTORY)
    print(f"Best: {best}\nchain, RMSE at state 0 of TD and of untuned REASA, largest gap to equation 6")
    for seed in range(5):
        chain = random_mdp(seed=seed)
        truth = chain_values(chain)[0, 0]
        traces = [frank2008.trace(chain, critic, [steps], runtime) for critic in (best, reasa)]
        slow, fast = (np.sqrt(np.mean((trace.values[0, :, 0] / truth - 1) ** 2)) for trace in traces)
        gap = abs(traces[1].sampling_probabilities - frank2008.best_probabilities(chain)).max()
        print(f"  {seed} {slow:.3f} {fast:.4f} {gap:.4f}")


def user_chains(seeds: int = 20) -> None:
    """REASA with its defaults on chains whose rare events have probabilities near 1e-6."""
    print("| chain | converged | intervals that cover | largest error | longest CPU time |")
    for name, shape in SHAPES.items():
        converged, covered, worst, longest = 0, [], 0.0, 0.0
        for seed in range(seeds):
            chain = shape.draw(seed)
            truth, start = chain_values(chain)[:, 0], time.process_time()
            found = torchfv.evaluate(chain, critic="reasa", seed=seed)
            longest = max(longest, time.process_time() - start)
            converged += found.converged
            covered.append((found.low <= truth) & (truth <= found.high))
            worst = max(worst, (abs(found.values - truth) / np.where(truth, abs(truth), 1)).max())
        print(f"| {name} | {converged}/{seeds} | {np.mean(covered):.1%} | {worst:.1%} | {longest:.1f} s |")


def planning(runs: int = 16, episodes: int = 8) -> None:
    """Both methods on one grid of settings, at equal episodes. Values are in billions of dollars."""
    model, runtime = network_planning(), Runtime()
    print(frank2008.planning_values(model, runtime))
    for decay, gain, kind in itertools.product((0, 0.9, 1), (1, 2), (TD, REASA)):
        delay = gain * frank2008.unit_delay(model, decay)
        critic = kind(runs=runs, trace_decay=decay, step_size=frank2008.PLANNING_STEP_SIZE, step_delay=delay)
        trace = frank2008.trace(model, critic, [episodes * model.episode_length], runtime)
        values, chances = trace.values / 1e6, trace.sampling_probabilities
        learned = "" if chances is None else f", failure probability {chances.mean():.3f}"
        spread = f"{values.mean():.1f}, deviation {values.std(ddof=1):.2f}"
        print(f"  lambda {decay}, gain {gain}, {kind.__name__}: {spread}{learned}", flush=True)


if __name__ == "__main__":
    parts = {"random": random_chains, "chains": user_chains, "planning": planning}
    for part in sys.argv[1:] or parts:
        began = time.process_time()
        parts[part]()
        print(f"{part}: {time.process_time() - began:.0f} s of CPU\n", flush=True)
