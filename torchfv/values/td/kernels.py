"""The compiled steps of Frank, Mannor and Precup (2008), Algorithms 1 and 2. A table is one-hot features."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchfv.arrays import Floats
from torchfv.jit import jit

Indices = NDArray[np.int64]

# No kernel allocates, and counting references to the arrays in the tuples would cost more than the steps.
kernel = jit(nogil=True, _nrt=False)
inline = jit(inline="always", _nrt=False)

NEGLIGIBLE_TRACE = 1e-6
"""Smaller traces are dropped, so that a step costs in proportion to the features met of late."""


class Rule(NamedTuple):
    """The constants of the update."""

    discount: float
    trace_decay: float
    step_size: float
    step_delay: float
    trajectory_weight: bool
    floor: float
    """The paper's delta; 0 samples with the true probabilities."""


class Rows(NamedTuple):
    """The features of some states, as compressed sparse rows."""

    start: Indices
    feature: Indices
    value: Floats


class Weights(NamedTuple):
    """What each run has learned. Arrays are `[run, feature]` or `[run]`."""

    weights: Floats
    traces: Floats
    visits: Floats
    traced: Indices
    """The features whose trace is not zero; the first `traced_count` entries hold."""
    traced_count: Indices
    norm: Floats
    """The largest squared length of a feature vector so far, by which steps are divided."""
    trajectory_weight: Floats


class Split(NamedTuple):
    """REASA's U and T, and how many steps each is the mean of, as `[run, cell, normal or rare]`."""

    parts: Floats
    counts: Floats


class Moves(NamedTuple):
    """The transitions of a chain, state by state. Of each state the normal ones come before the rare."""

    start: Indices
    first_rare: Indices
    rare_probability: Floats
    target: Indices
    probability: Floats
    cumulative: Floats
    """The distribution function within the normal or the rare transitions of the state."""
    reward: Floats


class Episodes(NamedTuple):
    """Where the runs stand on a chain, and pooled totals for each transition."""

    state: Indices
    age: Indices
    episodes: Indices
    tallies: Floats
    """`[transition, 3]`: how often it was taken, and the sums of its weights and of their squares."""


class Tilt(NamedTuple):
    """ASA's share `[run, transition]` of each state's value, and that value in magnitude `[run, state]`."""

    shares: Floats
    scales: Floats


@inline
def _value(learner: Weights, run: int, rows: Rows, row: int) -> float:
    total = 0.0
    for entry in range(rows.start[row], rows.start[row + 1]):
        total += learner.weights[run, rows.feature[entry]] * rows.value[entry]
    return total


@inline
def _update(
    learner: Weights, rule: Rule, run: int, rows: Rows, row: int, target: float, weight: float
) -> None:
    """One step of TD(lambda) from the state in `row` towards `target`, sampled with importance `weight`."""
    error = weight * target - _value(learner, run, rows, row)
    count, norm = learner.traced_count[run], 0.0
    for entry in range(rows.start[row], rows.start[row + 1]):
        feature, amount = rows.feature[entry], rows.value[entry] * learner.trajectory_weight[run]
        norm += rows.value[entry] ** 2
        learner.visits[run, feature] += learner.trajectory_weight[run]
        if learner.traces[run, feature] == 0 and amount != 0:
            learner.traced[run, count] = feature
            count += 1
        learner.traces[run, feature] += amount
    learner.norm[run] = max(learner.norm[run], norm)
    gain = rule.step_size * rule.step_delay * error / learner.norm[run] if count else 0.0
    kept = 0
    for slot in range(count):
        feature = learner.traced[run, slot]
        trace = learner.traces[run, feature]
        earlier = max(learner.visits[run, feature] - 1, 0.0)
        learner.weights[run, feature] += gain * trace / (rule.step_delay + earlier)
        trace *= rule.discount * rule.trace_decay * weight
        if abs(trace) > NEGLIGIBLE_TRACE:
            learner.traced[run, kept] = feature
            kept += 1
        else:
            trace = 0.0
        learner.traces[run, feature] = trace
    learner.traced_count[run] = kept
    if rule.trajectory_weight:
        learner.trajectory_weight[run] *= weight


@kernel
def begin_episode(learner: Weights, run: int) -> None:
    for slot in range(learner.traced_count[run]):
        learner.traces[run, learner.traced[run, slot]] = 0
    learner.traced_count[run] = 0
    learner.trajectory_weight[run] = 1


@inline
def _rare_chance(split: Split, rule: Rule, run: int, cell: int, true: float) -> float:
    """Step h, with two more bounds that keep the weights from blowing the values up.

    The paper's bounds open from 1/2 as both kinds of step are seen, and the chance stays below the point
    where the traces lose their finite variance.
    """
    normal, rare = abs(split.parts[run, cell, 0]), abs(split.parts[run, cell, 1])
    bound = max(rule.floor, 1 / (2 + min(split.counts[run, cell, 0], split.counts[run, cell, 1])))
    chance = min(max(bound, rare / (rare + normal)), 1 - bound) if rare + normal > 0 else 0.5
    ceiling = max(rule.floor, 1 - (rule.discount * rule.trace_decay * (1 - true)) ** 2)
    return min(chance, ceiling) if rule.floor > 0 and 0 < true < 1 else true


@inline
def _learn_split(split: Split, run: int, cell: int, rare: bool, true: float, target: float) -> None:
    """Step g."""
    kind = int(rare)
    split.counts[run, cell, kind] += 1
    part = (true if rare else 1 - true) * target
    split.parts[run, cell, kind] += (part - split.parts[run, cell, kind]) / split.counts[run, cell, kind]


@kernel
def rare_chances(split: Split, rule: Rule, true: Floats, chances: Floats) -> None:
    """Fill `chances` `[run, cell]` with the probabilities of sampling rare events whose own are `true`."""
    for run in range(true.shape[0]):
        for cell in range(true.shape[1]):
            chances[run, cell] = _rare_chance(split, rule, run, cell, true[run, cell])


@kernel
def compress(dense: Floats, bias: float, rows: Rows) -> None:
    """Fill `rows` with the features `dense` `[state, feature]` and, last, the constant `bias`."""
    entry = 0
    for row in range(dense.shape[0]):
        for feature in range(dense.shape[1] + 1):
            value = dense[row, feature] if feature < dense.shape[1] else bias
            if value != 0:
                rows.feature[entry], rows.value[entry] = feature, value
                entry += 1
        rows.start[row + 1] = entry


class Steps(NamedTuple):
    """One step of a simulator for each run."""

    true: Floats
    rare: NDArray[np.bool_]
    weight: Floats
    reward: Floats


@kernel
def learn_steps(learner: Weights, split: Split, rule: Rule, before: Rows, after: Rows, steps: Steps) -> None:
    """Algorithm 2, steps e to j, for every run."""
    for run in range(len(steps.reward)):
        target = steps.reward[run] + rule.discount * _value(learner, run, after, run)
        _update(learner, rule, run, before, run, target, steps.weight[run])
        if 0 < steps.true[run] < 1:
            _learn_split(split, run, 0, steps.rare[run], steps.true[run], target)


@inline
def _draw(moves: Moves, state: int, rare: bool, uniform: float) -> int:
    low = moves.first_rare[state] if rare else moves.start[state]
    length = (moves.start[state + 1] if rare else moves.first_rare[state]) - low
    while length > 1:
        half = length // 2
        low += half * (moves.cumulative[low + half - 1] <= uniform)
        length -= half
    return low


@inline
def _draw_tilted(
    moves: Moves, tilt: Tilt, floor: float, run: int, state: int, uniform: float
) -> tuple[int, float]:
    """Return ASA's transition and its weight. The share `floor` of its draws is true or uniform."""
    low, high = moves.start[state], moves.start[state + 1]
    total = 0.0
    for move in range(low, high):
        total += tilt.shares[run, move]
    blind = floor if total > 0 else 1.0
    scale = (1 - blind) / total if total > 0 else 0.0
    move, chance = low - 1, 1.0
    while uniform >= 0 and move < high - 1:
        move += 1
        chance = scale * tilt.shares[run, move] + blind * (moves.probability[move] + 1 / (high - low)) / 2
        uniform -= chance
    return move, moves.probability[move] / chance


@inline
def _learn_tilt(
    tilt: Tilt, run: int, state: int, move: int, part: float, weighted: float, pace: float
) -> None:
    """Move one transition towards the zero-variance law, as Ahamed, Borkar and Juneja (2006) do."""
    tilt.scales[run, state] += pace * (weighted - tilt.scales[run, state])
    if tilt.scales[run, state] > 0:
        tilt.shares[run, move] = min(part / tilt.scales[run, state], 1.0)


@kernel
def walk_chain(
    learner: Weights,
    rule: Rule,
    split: Split,
    tilt: Tilt,
    walk: Episodes,
    moves: Moves,
    rows: Rows,
    starts: Indices,
    episode_length: int,
    uniforms: Floats,
) -> None:
    """Take a step for each pair in `uniforms` `[run, step, 2]`. An empty `tilt` means TD or REASA."""
    for run in range(uniforms.shape[0]):
        state, age = walk.state[run], walk.age[run]
        for step in range(uniforms.shape[1]):
            if age >= episode_length or moves.start[state] == moves.start[state + 1]:
                state, age = starts[walk.episodes[run] % len(starts)], 0
                walk.episodes[run] += 1
                begin_episode(learner, run)
            true = moves.rare_probability[state]
            if tilt.shares.size:
                move, weight = _draw_tilted(moves, tilt, rule.floor, run, state, uniforms[run, step, 0])
            else:
                chance = _rare_chance(split, rule, run, state, true)
                rare = uniforms[run, step, 0] < chance
                move = _draw(moves, state, rare, uniforms[run, step, 1])
                weight = true / chance if rare else (1 - true) / (1 - chance)
            target = moves.reward[move] + rule.discount * _value(learner, run, rows, moves.target[move])
            _update(learner, rule, run, rows, state, target, weight)
            _learn_split(split, run, state, move >= moves.first_rare[state], true, target)
            if tilt.shares.size:
                pace = (split.counts[run, state, 0] + split.counts[run, state, 1]) ** -0.5
                part = moves.probability[move] * abs(target)
                _learn_tilt(tilt, run, state, move, part, weight * abs(target), pace)
            walk.tallies[move, 0] += 1
            walk.tallies[move, 1] += weight
            walk.tallies[move, 2] += weight * weight
            state, age = moves.target[move], age + 1
        walk.state[run], walk.age[run] = state, age
