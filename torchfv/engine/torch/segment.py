"""The torch loop behind `Engine.segment`. `kernels.tilting` states how a network's steps are tilted."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchfv.arrays import Bools
from torchfv.engine.code.program import STATE, column_totals
from torchfv.engine.segment import PLAIN, STEEP, UNLIKELY, Moved, Segment
from torchfv.engine.torch.dynamics import BlackBoxDynamics, NetworkMover, Work
from torchfv.engine.torch.noise import Noise
from torchfv.model.simulator import checked_step, noise_size

_WIDE = 3.0
"""The deviation of forced noise. A draw of six plain deviations then comes once in some forty."""
_FURTHEST = 12.0
"""The longest shift of the noise, in deviations: a single draw of 1e-33."""
_PROBE = 0.25
"""Slopes are measured over so many deviations of each noise, so a step need not be differentiable."""


class _Tilted(NamedTuple):
    """One step of the particles that are still running."""

    visited: Tensor
    states: Tensor
    tallies: Tensor
    """`[1 + tally, particle]`, the time first."""
    before: Tensor
    after: Tensor
    """The factors on the weight before the tallies count, and after."""
    made: Tensor
    """Whether the particle may go on."""


def run_segment(
    mover: NetworkMover | BlackBoxDynamics, segment: Segment, device: torch.device, alarm: Bools
) -> tuple[Moved, int]:
    """Return what the particles did, and the events. All take each step together, as long as they run."""
    noise, size, network = Noise(segment.seed, device), len(segment.states), isinstance(mover, NetworkMover)
    states = torch.nn.functional.pad(segment.states, (0, segment.marks))
    prices = torch.from_numpy(abs(segment.prices) @ abs(mover.to_columns)).to(states)
    step = (
        _NetworkSteps(mover, segment, noise, prices)
        if isinstance(mover, NetworkMover)
        else _SimulatorSteps(mover, segment, noise)
    )
    ratios, sums = states.new_ones(size), states.new_zeros(len(prices), size)
    elapsed, values, first, last, seen, holds = states.new_zeros(6, size)
    visits, previous, rows, events = states.clone(), states.clone(), torch.arange(size, device=device), 0
    for number in range(int(segment.steps.max())):
        if alarm[0] or not len(rows):
            break
        previous[rows] = states[rows]
        one, events = step(states[rows], rows, elapsed[rows]), events + len(rows) * step.calls
        ratio, charge = ratios[rows] * one.before, prices @ one.tallies.abs()
        hold, states[rows], ratios[rows] = one.tallies[0], one.states, ratio * one.after
        sums.index_add_(1, rows, one.tallies * ratio)
        elapsed[rows] += hold
        values[rows] += ratio * (charge if segment.spans is None else charge > 0)
        # A simulator's steps may take no time, so its visits are drawn by steps.
        share = ratio * hold if network else ratio
        seen[rows] += share
        drawn = noise.fill(torch.empty_like(share)) * seen[rows] < share
        visits[rows[drawn]], holds[rows[drawn]] = one.visited[drawn], hold[drawn]
        worth = charge / hold.clamp(min=1e-300) if network else charge
        first[rows] = first[rows] if number else worth
        last[rows] = last[rows] if network and number else charge
        going = one.made & (number + 1 < segment.steps[rows]) & (ratios[rows].log().abs() < math.log(STEEP))
        if segment.spans is not None:
            going &= (charge == 0) & (elapsed[rows] <= segment.spans[rows])
        rows = rows[going & (worth <= STEEP * first[rows]) & (first[rows] <= STEEP * worth)]
    weighted = (sums.view(len(sums), *segment.weights.shape) * segment.weights).sum(2)
    times, counts = (seen, seen / holds.clamp(min=1e-300)) if network else (seen * holds, seen)
    scenes = (segment.states,) if network else (previous, states)
    totals = column_totals(mover.to_columns, weighted.cpu().numpy()).T
    return Moved(states, ratios, elapsed, values, visits, times, counts, scenes, last, totals), events


class _NetworkSteps:
    """Steps of a network."""

    calls = 1

    def __init__(self, mover: NetworkMover, segment: Segment, noise: Noise, prices: Tensor) -> None:
        self._mover, self._segment, self._noise, self._prices = mover, segment, noise, prices
        self._gains: Tensor | None = None
        self._paces: Tensor | None = None
        self._climbs = None if segment.climbs is None else prices.new_tensor(segment.climbs.toarray()).float()
        self._heights = prices.new_zeros(
            len(segment.states), 0 if self._climbs is None else self._climbs.shape[1]
        ).float()

    def __call__(self, states: Tensor, rows: Tensor, elapsed: Tensor) -> _Tilted:
        mover, spans = self._mover, self._segment.spans
        work, tallies = Work.at(states.T, mover.height), states.new_zeros(len(self._prices), len(states))
        work = Work(work.matrix, self._segment.states.shape[1])
        mover.hold(work, self._noise, tallies)
        rates, visited = mover.last_rates(work), work.matrix[STATE : STATE + states.shape[1]].T.clone()
        self._gains = self._forced(rates) if self._gains is None else self._gains
        tilted = rates * self._gains[:, rows]
        total, raised, draws = rates.sum(0), tilted.sum(0), self._noise.fill(states.new_empty(2, len(states)))
        chances = (PLAIN * rates / total + (1 - PLAIN) * tilted / raised).nan_to_num_(0.0)
        moves = (chances.cumsum(0)[:-1] <= draws[0]).sum(0, keepdim=True)
        # The total rate is known only now, so a particle in which it has changed too much stands still.
        self._paces = total if self._paces is None else self._paces
        fresh = (total / self._paces[rows]).log_().abs_().nan_to_num_(0.0) <= 2 * math.log(STEEP)
        made, tallies = (chances.gather(0, moves)[0] > 0) & fresh, tallies * fresh
        after, wait = ((rates / total).gather(0, moves) / chances.gather(0, moves))[0], torch.ones_like(total)
        if spans is not None:
            room = torch.minimum(spans[rows] - elapsed, math.log(STEEP) / (raised - total).abs())
            hold, arrived = -torch.log1p(-draws[1]) / raised, self._prices @ tallies.abs() > 0
            made &= (hold < room) & ~arrived
            tallies[0] = torch.where(arrived | ~fresh, 0.0, torch.minimum(hold, room))
            wait, after = ((raised - total) * tallies[0]).nan_to_num_(0.0).exp_(), after * total / raised
        ends = visited + (mover.changes(work, moves[0]) * made).T
        going = made
        if self._climbs is not None:
            self._heights.index_add_(0, rows, self._climbs[moves[0]])
            going = made & (self._heights[rows].abs() <= 1).all(1)
        return _Tilted(
            visited, ends, tallies, torch.ones_like(total), wait * torch.where(made, after, 1.0), going
        )

    def _forced(self, rates: Tensor) -> Tensor:
        """`[move, particle]`: the gains, raised for the unlikely moves."""
        gains = torch.ones_like(rates) if self._segment.gains is None else self._segment.gains.T.to(rates)
        total = (gains * rates).sum(0)
        least = UNLIKELY * total / len(rates)
        unlikely = (rates > 0) & (gains * rates < least)
        wanted = torch.minimum(self._segment.forced * total / unlikely.sum(0), least) / rates
        return torch.where(unlikely, torch.maximum(gains, wanted), gains)


class _SimulatorSteps:
    """Steps of a simulator."""

    def __init__(self, box: BlackBoxDynamics, segment: Segment, noise: Noise) -> None:
        self._box, self._segment, self._noise = box, segment, noise
        size = noise_size(box.simulator)
        self.calls = size + 2 if size and segment.potentials else 1
        """Of the simulator for each step, with those that measure the slopes."""

    def __call__(self, states: Tensor, rows: Tensor, elapsed: Tensor) -> _Tilted:
        simulator, potentials, ones = (
            self._box.simulator,
            self._segment.potentials,
            states.new_ones(len(states)),
        )
        actions = self._box.act(states, self._noise.fill(torch.empty_like(ones)))
        source: Tensor | torch.Generator = self._noise.generator
        ratios = ones
        if potentials is not None and (size := noise_size(simulator)):
            probes = _PROBE * torch.eye(size + 1, size).to(states).repeat_interleave(len(states), 0)
            ahead = checked_step(
                simulator, states.repeat(size + 1, 1), torch.cat([actions] * (size + 1)), probes
            )[0]
            logs, caps = potentials(ahead, rows.repeat(size + 1))
            logs = logs.view(len(logs), size + 1, -1)
            source, ratios = tilted_noise(
                logs[:, -1],
                (logs[:, :-1] - logs[:, -1:]).div_(_PROBE),
                caps,
                self._segment.forced[rows],
                self._noise,
            )
        after, cost, time = checked_step(simulator, states, actions, source)
        return _Tilted(states, after, torch.stack([time, cost, ones]), ratios, ones, ones > 0)


def tilted_noise(
    logs: Tensor, slopes: Tensor, caps: Tensor, forced: Tensor, noise: Noise
) -> tuple[Tensor, Tensor]:
    """Draw noise `[particle, noise]` from a mixture of normals, and return its weights too.

    A potential is cap x min(1, exp(l + s.z)) in the noise z, with `logs` l `[potential, particle]` and
    `slopes` s `[potential, noise, particle]`. Times the normal density it peaks at z = s, or where it meets
    its cap on the way there. The mixture has a shift to each peak, in proportion to its height, beside plain
    and wide noise.
    """
    squares = slopes.square().sum(1).clamp_(min=1e-12)
    ways = torch.minimum(-logs / squares, _FURTHEST * squares.rsqrt()).clamp_(0, 1)
    halves = ways.square() * squares / 2
    heights = caps[:, None] + (logs + ways * squares).clamp_(max=0) - halves
    shifted = heights[:-1].double().softmax(0) * (1 - PLAIN - 2 * forced)
    shares = torch.cat([shifted, torch.stack([forced, torch.full_like(forced, PLAIN), forced])])
    chosen = (shares.cumsum(0)[:-1] <= noise.fill(torch.empty_like(forced))).sum(0)
    normals = torch.from_numpy(noise.host.standard_normal(slopes.shape[1:])).to(forced)
    shifts, own = slopes * ways[:, None], chosen.clamp(max=len(logs) - 1).expand(1, len(normals), -1)
    drawn = torch.where(
        chosen > len(logs), _WIDE * normals, normals + shifts.gather(0, own)[0] * (chosen < len(logs))
    )
    wide = drawn.square().sum(0) * (1 - _WIDE**-2) / 2 - len(drawn) * math.log(_WIDE)
    densities = torch.cat([(shifts * drawn.to(shifts)).sum(1) - halves, torch.stack([0 * wide, wide])])
    return drawn.T.contiguous(), (-(densities + shares.log()).logsumexp(0)).exp()
