"""An estimator of your own: the weighted ensemble of Huber and Kim (1996), on a grid of the states.

python train.py env=mm1k env.capacity=20 estimator._target_=examples.own_estimator.WeightedEnsemble
"""

from __future__ import annotations

from dataclasses import dataclass

import torch

import torchfv


@dataclass
class WeightedEnsemble:
    """Gives each occupied cell the same number of particles. Its fields are config keys."""

    width: float = 1.0
    replicas: int = 16
    particles: int = 512
    steps: int = 200
    """Of a round. The first round is discarded, so it must be long enough to reach the cost."""

    def estimate(
        self, engine: torchfv.Engine, runtime: torchfv.Runtime, rel_error: float
    ) -> torchfv.Estimate:
        memory: dict = {}
        totals = torch.zeros(())
        while True:
            more, buffer = self._round(engine, runtime, memory)
            totals = totals + more
            found = torchfv.summarise(engine, runtime, totals, buffer, rel_error)
            if found.converged or runtime.exhausted:
                return found

    def sample(self, engine: torchfv.Engine, runtime: torchfv.Runtime, memory: dict) -> torchfv.Estimate:
        return torchfv.summarise(engine, runtime, *self._round(engine, runtime, memory))

    def _round(
        self, engine: torchfv.Engine, runtime: torchfv.Runtime, memory: dict
    ) -> tuple[torch.Tensor, torchfv.ParticleBuffer]:
        """Move the particles in `memory` on. Return what each replica has accrued, and their last states."""
        if not memory:
            start = torch.tensor(engine.initial).repeat(self.replicas, self.particles, 1)
            memory.update(vars(torchfv.Population.at(start)))
            self._round(engine, runtime, memory)
        now, partition, totals = torchfv.Population(**memory), torchfv.Partition(self.width), torch.zeros(())
        for seed in runtime.seeds(self.steps):
            cells = partition(now.states)
            occupied = (now.masses(cells) > 0).double()
            before = now.regroup(
                cells, self.particles * occupied / occupied.sum(1, keepdim=True), runtime.rng
            )
            step = engine.step(before.states.flatten(0, 1), seed)
            accrued = step.totals.unflatten(0, before.weights.shape)
            totals = totals + (before.weights[:, :, None] * accrued).sum(1)
            now = torchfv.Population(step.states.view_as(before.states), before.weights)
        memory.update(vars(now))
        return totals, before.buffer(step.durations)
