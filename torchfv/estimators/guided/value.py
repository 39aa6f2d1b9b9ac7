"""The value that guides the particles, as a torch module with a head for each term.

Let a particle stop in each state with the chance that a term's soft cost gives. The term's head is the
discounted chance that it ever stops, which is 1 where the term holds. With s the logarithm of the soft cost,

    head(x, t) = min(1, exp(s(x)) + sum over pieces j of exp(b_j + slope_j s(x) + a_j . x))
    value(x, t) = a constant + sum over heads of price x head(x, t)

A sum of exponentials is what the value of a linear system is, with a piece for each lag or route, and it
says cheaply by what factor each move would raise it. With a horizon, the coefficients vary with the time t.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchfv.arrays import Bools
from torchfv.engine.score import LoadFunction, call_load
from torchfv.errors import InputError
from torchfv.estimators.guided.terms import Terms

import os
def K(name, default): return type(default)(os.environ.get(name, default))
_KNOTS = (0.0, 0.15, 0.3, 0.45, 0.6, 0.75, 0.87, 0.95, 1.0)
"""Shares of the horizon. The value changes fastest when little time is left."""
_PIECES, _FEWEST_PIECES, _MOST_PIECES = 96, K('FP', 4), K('MP', 8)
"""In all heads together, and in each."""
_LEAST_GAIN, _MOST_GAIN = 1e-4, 80.0
"""A move that lowers the value by more is as good as never drawn; the second is a logarithm in float32."""
BASE = -3.0
"""The logarithm of the constant. Prices give a head a mean of about 1, so no state counts as quite hopeless."""


class Look(NamedTuple):
    """What the particles need to know of their states."""

    inputs: Tensor
    """`[particle, input]`: the counters, and any score of the user's."""
    soft: Tensor
    """`[head, particle]`: the logarithms of the soft costs."""
    logs: Tensor
    """`[particle]`: the logarithm of the value."""
    gains: Tensor | None
    """`[particle, move]`: the factor by which each move would raise the heads."""


def with_score(states: Tensor, score: LoadFunction | None) -> Tensor:
    """`states` `[particle, counter]`, with the `score` as one more input."""
    if score is None:
        return states
    scores = score(states) if states.requires_grad else call_load(score, states.T)
    return torch.cat([states, scores[:, None].to(states)], 1)


class Value(nn.Module):
    """Heads that start as their soft costs, and any module of the user's, which learns what they leave.

    Args:
        terms: the soft costs.
        typical: `[particle, input]`, common states.
        free: `[head, input]`, what each head may depend on.
        timed: whether there is a horizon.
        score: a user's function, which is the last input.
        own: a user's module from states to logarithms `[particle]`.
    """

    anchors: Tensor
    """`[head]`: the value of s at which a slope has no effect. It follows the mean as sharpness grows."""
    prices: Tensor
    """`[head]`, as logarithms."""
    planes: Tensor

    def __init__(
        self,
        terms: Terms,
        typical: Tensor,
        free: Bools,
        timed: bool,
        score: LoadFunction | None,
        own: nn.Module | None,
    ) -> None:
        super().__init__()
        self.terms, self.circuit, self.score, self.own = terms, terms.circuit, score, own
        heads, device = len(free), typical.device
        pieces = int(np.clip(_PIECES // heads, _FEWEST_PIECES, _MOST_PIECES))
        self.centre, self.free = typical.mean(0), torch.tensor(free, device=device)
        self._knots = torch.tensor(_KNOTS, device=device) if timed else None
        self._changes = torch.tensor(terms.changes, device=device).float()
        shape = len(_KNOTS) if timed else 1, heads, pieces + 1, 2 + typical.shape[1]
        self.coefficients = nn.Parameter(torch.zeros(shape, device=device), requires_grad=False)
        """`[knot, head, piece, feature]`: b, the slope, and then a. The last piece is the soft cost itself."""
        self.coefficients[..., 1] = torch.linspace(0, 1, pieces + 1)
        self.register_buffer("anchors", typical.new_zeros(heads))
        self.register_buffer("prices", typical.new_zeros(heads))
        self.register_buffer("planes", torch.tensor(0))

    @property
    def used(self) -> int:
        """How many heads are in use: all but the planes that have not been placed."""
        return self.terms.named + int(self.planes)

    def forward(self, inputs: Tensor, soft: Tensor, clocks: Tensor) -> Tensor:
        """`[head, piece, particle]`: the logarithm of each piece, at `clocks` that are shares of a horizon."""
        used, anchors, hats = self.coefficients[:, : self.used], self.anchors[: self.used, None], self.hats(clocks)
        features = (hats[:, None] * (inputs - self.centre).float().T).flatten(0, 1)
        affine = used[..., 2:].permute(1, 2, 0, 3).flatten(2) @ features
        biases = self._at(used[..., 0] + (anchors * (1 - used[..., 1])).float(), hats)
        return torch.addcmul(affine + biases, self._at(used[..., 1], hats), soft[:, None])

    def total(self, heads: Tensor) -> Tensor:
        """`[particle]`: the logarithm of the value, from those of the `heads`, which may be above 0."""
        priced = heads.clamp(max=0) + self.prices[: self.used, None].float()
        return nn.functional.pad(priced, (0, 0, 0, 1), value=BASE).logsumexp(0)

    def look(self, states: Tensor, clocks: Tensor) -> Look:
        """Score `states` `[particle, counter]`."""
        inputs = with_score(states, self.score)
        one = self.circuit(inputs)
        soft = self.circuit.heads(one)[: self.used].float()
        pieces = self(inputs, soft, clocks)
        heads = summed(pieces)
        logs, gains = self.total(heads), None
        if len(self._changes):
            gains = self._gains(pieces, heads, logs, self.circuit.rises(one, inputs).float(), self.hats(clocks))
        return Look(inputs, soft, (logs + self.correction(inputs)).double(), gains)

    def lures(self, states: Tensor, clocks: Tensor) -> Tensor:
        """`[lure, particle]`: the logarithms of the priced pieces and of the soft cost, for tilting noise."""
        inputs, prices = with_score(states, self.score), self.prices[: self.used, None]
        soft = self.circuit.heads(self.circuit(inputs))[: self.used].float()
        pieces = self(inputs, soft, clocks)
        pieces = pieces + prices[..., None] - summed(pieces.detach()).relu()[:, None]
        base = pieces.new_full((1, len(states)), BASE)
        return torch.cat([base, pieces.flatten(0, 1), torch.cat([base - 700, soft + prices]).logsumexp(0, True)])

    def correction(self, inputs: Tensor) -> Tensor | float:
        """What the user's module adds to the logarithm of the value."""
        if self.own is None:
            return 0.0
        states = inputs[:, : self._changes.shape[1]]
        added = self.own(states.to(next(self.own.parameters(), states).dtype, copy=True))
        if not isinstance(added, Tensor) or added.shape not in ((len(states),), (len(states), 1)):
            got = list(added.shape) if isinstance(added, Tensor) else type(added).__name__
            raise InputError(f"estimator.value: must return a tensor of shape [batch] = [{len(states)}], got {got}")
        if not added.isfinite().all():
            raise InputError("estimator.value: returned a value that is not finite")
        return added.flatten().float()

    def hats(self, clocks: Tensor) -> Tensor:
        """`[knot, particle]`: the weights that interpolate between the knots."""
        ones = torch.ones(1, len(clocks), device=clocks.device)
        if self._knots is None:
            return ones
        passed = ((clocks.float() - self._knots[:-1, None]) / self._knots.diff()[:, None]).clamp(0, 1)
        return -torch.cat([ones, passed, 0 * ones]).diff(dim=0)

    @staticmethod
    def _at(coefficients: Tensor, hats: Tensor) -> Tensor:
        """`[..., particle]` from `[knot, ...]`; with one knot, one column serves all particles."""
        return coefficients.movedim(0, -1) @ hats if len(hats) > 1 else coefficients[0, ..., None]

    def _gains(self, pieces: Tensor, heads: Tensor, logs: Tensor, rises: Tensor, hats: Tensor) -> Tensor:
        """Add up each head's share of the value after each move."""
        used, scales = self.coefficients[:, : self.used], self.prices[: self.used, None].float() - logs
        owners, moves = self.circuit.pairs[:, self.circuit.pairs[0] < self.used]
        steps = used[..., 2 : 2 + self._changes.shape[1]] @ self._changes.T
        after = self._at(steps[:, owners, :, moves].movedim(0, 1), hats) + pieces[owners]
        after.addcmul_(self._at(used[..., 1][:, owners], hats), rises[: len(owners), None])
        after = summed(after).clamp_(max=0).add_(scales[owners]).clamp_(-_MOST_GAIN, _MOST_GAIN).exp_()
        # Where a move leaves the soft cost alone, its factors are the same in all states: one product sums them.
        factors = steps.clamp(max=_MOST_GAIN).exp_()
        factors[:, owners, :, moves] = 0.0
        shares = pieces.add_((scales - heads.relu())[:, None]).clamp_(min=-_MOST_GAIN).exp_().flatten(0, 1)
        gains = factors.flatten(0, 2).T @ ((hats[:, None] * shares).flatten(0, 1) if len(hats) > 1 else shares)
        gains.index_add_(0, moves, after).add_((BASE - logs).exp_())
        return torch.minimum(gains, scales.logsumexp(0).clamp_(0, _MOST_GAIN).exp_()).clamp_(min=_LEAST_GAIN).T.contiguous()


def summed(pieces: Tensor) -> Tensor:
    """The logarithms of the heads, before their cap. The clamp spares exp its slow path for tiny results."""
    top = pieces.detach().amax(1)
    return (pieces - top[:, None]).clamp_(min=-30).exp_().sum(1).log_().add_(top)
