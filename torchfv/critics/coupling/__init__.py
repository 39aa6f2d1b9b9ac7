"""Q differences from pairs of copies on common random numbers (Mastropietro et al. 2023, section 3.4).

With X and Y the copies that start from the two answers to a decision, and g the cost rate,

    Q(choice) - Q(against) = E sum, until they meet, of (cost - g time)(X) - (cost - g time)(Y)
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from torchfv.critics import Decisions, Differences
from torchfv.errors import InputError, check_integer

if TYPE_CHECKING:
    from torchfv.engine.interface import Engine
    from torchfv.results import Estimate
    from torchfv.runtime import Runtime, State


@dataclass(frozen=True)
class Coupling:
    """Starts one copy from each answer to a decision, and adds up their difference in cost until they meet.

    Args:
        pairs: pairs a decision; by default the learner says how many each deserves.
        max_steps: the most steps a pair may take; by default pairs run on unless they seem never to meet.
        drop_unmet: as published, never split a pair, and leave out those that have not met instead of
            counting what they gathered so far. Either way they are reported.
    """

    pairs: int | None = None
    max_steps: int | None = None
    drop_unmet: bool = False

    def __post_init__(self) -> None:
        for key, most in (("pairs", 1e9), ("max_steps", 1e12)):
            if getattr(self, key) is not None:
                object.__setattr__(self, key, check_integer(f"critic.{key}", getattr(self, key), 1, most))
        if not isinstance(self.drop_unmet, bool):
            raise InputError(f"critic.drop_unmet: must be true or false, got {self.drop_unmet!r:.60}")

    def differences(
        self, engine: Engine, runtime: Runtime, estimate: Estimate, decisions: Decisions, memory: State
    ) -> Differences:
        # These import torch, which checking the options must not.
        from torchfv.critics.branches import Branches
        from torchfv.critics.coupling.batch import Batch
        from torchfv.critics.coupling.pairs import Coupler
        from torchfv.critics.rarity import Rarity

        if not len(decisions):
            return Differences(decisions.states.new_zeros(0))
        cost_rate = estimate.cost_rate.value if math.isfinite(estimate.cost_rate.value) else 0.0
        split = len(estimate.buffer) and not self.drop_unmet
        rarity = Rarity(engine.system, estimate.buffer) if split else None
        branches = Branches.of(engine, decisions)
        samples = decisions.samples.numpy() if self.pairs is None else np.full(len(decisions), self.pairs)
        samples = np.rint(samples[branches.owners] * branches.shares).clip(1).astype(np.int64)
        coupler = Coupler(engine, runtime, cost_rate, self.max_steps, rarity)
        batch = Batch(coupler, decisions, branches, samples, self.drop_unmet)
        count, total, squares, unmet = batch.moments()
        mean = total / np.maximum(count, 1)
        variance = np.maximum(squares - total * mean, 0) / np.maximum(count * (count - 1), 1)
        errors = branches.errors(np.where(count > 1, np.sqrt(variance), np.abs(mean)) * batch.unit)
        values = np.where(np.bincount(branches.owners, count) > 0, branches.differences(mean * batch.unit), 0)
        tensor = decisions.states.new_tensor
        return Differences(tensor(values), tensor(errors), min(float(unmet.sum() / samples.sum()), 1.0))
