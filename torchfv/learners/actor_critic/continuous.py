"""One update of the actor for continuous actions: it tries a sample of them, where there is no trying all.

With m the centre of the policy, e normal noise and s its deviation, the critic prices the candidates
m + s e and m - s e. The mean of e x advantage is then s times the slope of Q, and the module is fitted to

    m - step x s x mean(e x advantage) / (the size of the advantages in such states)

That is linear in the advantages, so the noise of single steps averages out, however skewed it is.
"""

import numpy as np
import torch
from torch import Tensor, nn

from torchfv import losses
from torchfv.critics import Critic, Decisions
from torchfv.engine.interface import Engine
from torchfv.learners.actor_critic.actor import Actor
from torchfv.learners.decision_points import DecisionPoints, ask
from torchfv.particles.partition import enclosing, finest_cells
from torchfv.particles.population import sums
from torchfv.policies.continuous import Exploring, centres, clipped, unscaled
from torchfv.results import Estimate
from torchfv.runtime import Runtime

_PAIRS = 2
"""Of candidates in a state, and one more for each number in an action."""
_FIRST_SPREAD, _LAST_SPREAD = 1.0, 0.1
"""Of half the range. The first tries the bounds from anywhere, and the last costs little against no noise."""
_ALIKE = 32
"""States that share a size of the advantages, so that no state's own luck sets its step."""
_STEP_SHARE = 0.5
"""Of the step size: by default the centre moves by about a deviation, which is as far as was looked."""
_BEYOND = 1.2
"""A centre may pass a bound by a little, so that a smooth function can keep to the bound."""


class ContinuousActor(Actor):
    """Moves the centre of the policy, and explores with a noise of its own that shrinks as it goes."""

    @property
    def acting(self) -> nn.Module:
        return Exploring(self.policy, self.shape, self._spread)

    @property
    def _spread(self) -> float:
        return _FIRST_SPREAD * (_LAST_SPREAD / _FIRST_SPREAD) ** self.done

    def _improve(
        self, points: DecisionPoints, engine: Engine, estimate: Estimate, critic: Critic, runtime: Runtime
    ) -> dict[str, float]:
        shape, spread = self.shape, self._spread
        rows, repeats = self._pick(points, runtime)
        rows = rows.repeat(repeats)
        seen, ones = points.observations[rows], torch.ones(len(rows), dtype=torch.int64)
        with torch.no_grad():
            before = centres(self.policy, shape, seen)
        noise = torch.from_numpy(
            runtime.rng.standard_normal((len(rows), _PAIRS + shape.outputs, shape.outputs))
        )
        noise = torch.cat([noise, -noise], 1)
        candidates = clipped(unscaled(before.clamp(-1, 1)[:, None] + spread * noise, shape), shape)
        decisions = Decisions(torch.from_numpy(points.states.T[rows]), candidates, 0 * ones, ones)
        values, _, found = ask(critic, engine, runtime, estimate, decisions, self.state["critic"])
        self._note_particles(points, rows, found.state_values)
        figures = {} if found.loss is None else {"value_loss": found.loss}
        if not values.any():
            return figures

        advantages = _standardised(torch.from_numpy(values - values.mean(1, keepdims=True)), seen)
        steps = _STEP_SHARE * self._size * spread * (noise * advantages[..., None]).mean(1)
        targets = before.clamp(-_BEYOND, _BEYOND) - steps
        figures |= self._fitter.fit(
            lambda: losses.value_loss(_misses(centres(self.policy, shape, seen), targets), ones)
        )
        self.state["updates"], self.state["idle"] = self.state["updates"] + 1, 0
        return figures | {"spread": spread}


def _standardised(advantages: Tensor, seen: Tensor) -> Tensor:
    """Divide by the root mean square in the cell of each state: it spans many orders of magnitude."""
    cells = finest_cells(seen.numpy(), enclosing(seen.numpy()), max(len(seen) // _ALIKE, 1))
    sizes = (sums(cells, advantages.square().mean(1)) / torch.bincount(cells)).sqrt()
    return advantages / sizes[cells, None].clamp(min=np.finfo(float).tiny)


def _misses(found: Tensor, targets: Tensor) -> Tensor:
    """`[state]`: the distances, with a gradient that is finite at zero."""
    return torch.linalg.vector_norm(found - targets, dim=1)
