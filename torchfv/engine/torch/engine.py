"""The engine of the torch backend."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor, nn

from torchfv.arrays import Floats, Ints
from torchfv.engine.code.program import column_totals
from torchfv.engine.columns import COST
from torchfv.engine.forks import forked
from torchfv.engine.interface import Gap, Jumps, Step
from torchfv.engine.segment import Moved, Segment
from torchfv.engine.torch.dynamics import BlackBoxDynamics, NetworkDynamics, NetworkMover, Work
from torchfv.engine.torch.noise import Noise
from torchfv.engine.torch.segment import run_segment
from torchfv.engine.torch.walk import WIDTH, Walker
from torchfv.engine.walk import Band, Trace, Walk
from torchfv.model.network import Network, model_of
from torchfv.model.simulator import Simulator
from torchfv.runtime import Item, Outcome, Runtime
from torchfv.threads import torch_threads

_BATCHES = (2**21, 4), (2**19, 2), (0, 1)
"""From so many events a walk is cut into so many batches, on any number of cores. Narrower batches, or more
tails of long excursions, would slow a single core down."""


class TorchEngine:
    """Runs many replicas in one batch, since a step costs much the same for few particles as for many."""

    compiled = fast = False
    chains = 1024
    """Sixteen replicas of so many fill a batch of `WIDTH`."""
    patience = 2**15
    """A step takes a tenth of a millisecond even for one particle, so these take some seconds."""
    sampled = 0.1

    def __init__(
        self,
        system: Network | Simulator,
        policy: nn.Module,
        dynamics: NetworkDynamics | BlackBoxDynamics,
        runtime: Runtime,
    ) -> None:
        self.system, self.policy, self.model = system, policy, model_of(system)
        self.columns, self.initial = dynamics.columns, dynamics.initial
        self._dynamics, self._device, self._runtime = dynamics, dynamics.device, runtime

    def spread(
        self, work: Callable[[Sequence[Item]], list[Outcome]], items: Sequence[Item], events: float = math.inf
    ) -> list[Outcome]:
        count = len(items)
        if events < math.inf:
            count = min(count, next(batches for least, batches in _BATCHES if events >= least))
        ends = [len(items) * batch // (count or 1) for batch in range(count + 1)]
        batches = [items[first:stop] for first, stop in pairwise(ends)]
        return [outcome for part in forked(self, self._runtime, work, batches) for outcome in part]

    def walk(self, band: Band, walks: Sequence[Walk]) -> list[Trace]:
        mover = self._dynamics.mover(len(walks[0].starts.marks))
        with self._running():
            traces = Walker(mover, band, walks, self._device).run(self._runtime.alarm)
        self._runtime.spend(sum(trace.events for trace in traces))
        return traces

    def segment(self, segment: Segment) -> Moved:
        with self._running():
            mover = self._dynamics.mover(segment.marks)
            moved, events = run_segment(mover, segment, self._device, self._runtime.alarm)
        self._runtime.spend(events)
        return moved

    def step(self, states: Tensor, seed: int, actions: Tensor | None = None, brief: bool = False) -> Step:
        mover, noise = self._dynamics.mover(0), Noise(seed, self._device)
        with self._running():
            after, tallies = mover.step(states.to(self._device, torch.float64), noise, actions)
        self._runtime.spend(len(states))
        totals = column_totals(mover.to_columns[: COST + 1 if brief else None], tallies.cpu().numpy())
        return Step(after.cpu(), torch.from_numpy(totals.T))

    def branch(self, states: Floats) -> Jumps | None:
        mover = self._dynamics.mover(0)
        if not isinstance(mover, NetworkMover):
            return None
        with self._running():
            work = self._work(states, mover.height)
            rates = mover.rates(work)
            moves, sources = rates.nonzero().T
            after = work.states[:, sources] + mover.changes(work, moves, sources)
            chances = rates[moves, sources] / rates.sum(0)[sources]
        totals = self.step(torch.from_numpy(states.T), 0).totals.numpy().T
        return Jumps(sources.cpu().numpy(), after.cpu().numpy(), chances.cpu().numpy(), totals)

    def couple(
        self, left: Floats, right: Floats, seed: int, max_steps: int, actions: tuple[Ints, Ints] | None = None
    ) -> Gap:
        mover, noise, size = self._dynamics.mover(0), Noise(seed, self._device), left.shape[1]
        with self._running():
            gaps = torch.zeros(2, size, dtype=torch.float64, device=self._device)
            met = torch.ones(size, dtype=torch.bool, device=self._device)
            ends = torch.zeros(2, *left.shape, dtype=torch.float64, device=self._device)
            for first in range(0, size, 4 * WIDTH):
                part = slice(first, first + 4 * WIDTH)
                x, y = self._work(left[:, part], mover.height), self._work(right[:, part], mover.height)
                pairs = torch.arange(first, first + x.states.shape[1], device=self._device)
                fixed = (
                    None if actions is None else torch.tensor(np.stack(actions)[:, part], device=self._device)
                )
                for step in range(max_steps):
                    gaps[:, pairs] += mover.couple(x, y, noise, None if step else fixed)
                    self._runtime.spend(2 * len(pairs))
                    apart = (x.states != y.states).any(0).nonzero()[:, 0]
                    if len(apart) < len(pairs):
                        pairs, x, y = pairs[apart], _keep(x, apart), _keep(y, apart)
                    if not len(pairs) or self._runtime.alarm[0]:
                        break
                met[pairs] = False
                ends[:, :, pairs] = torch.stack([x.states, y.states])
        time, cost = gaps.cpu().numpy()
        return Gap(cost, time, met.cpu().numpy(), *ends.cpu().numpy())

    def _work(self, states: Floats, height: int) -> Work:
        return Work.at(torch.tensor(np.ascontiguousarray(states, float), device=self._device), height)

    @contextmanager
    def _running(self) -> Iterator[None]:
        """Without gradients, and without torch's own threads.

        Those wait for each other after every call, which makes a run fifty times slower on a busy machine.
        """
        with torch_threads(1), torch.no_grad():
            yield


def _keep(work: Work, lanes: torch.Tensor) -> Work:
    kept = work.narrow(len(lanes))
    kept.states.copy_(work.states[:, lanes])
    return kept
