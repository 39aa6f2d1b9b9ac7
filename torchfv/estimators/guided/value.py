"""The value that guides the particles, as a torch module with a head for each term.

Let a particle stop in each state with the chance that a term's soft cost gives. The term's head is the
discounted chance that it ever stops, which is 1 where the term holds. With s the logarithm of the soft cost,

    head(x, t) = min(1, exp(s(x)) + sum over pieces j of exp(b_j + slope_j s(x) + a_j . x))
    value(x, t) = a constant + sum over heads of price x head(x, t)

A sum of exponentials is what the value of a linear system is, with a piece for each lag or route, and it
says cheaply by what factor each move would raise it. With a horizon, the coefficients vary with the time t.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchfv.arrays import Bools, Ints
from torchfv.engine.score import LoadFunction, call_load
from torchfv.errors import InputError
from torchfv.estimators.guided.terms import Terms

_KNOTS = (0.0, 0.22, 0.44, 0.64, 0.81, 0.93, 1.0)
"""Shares of the horizon. The value changes fastest when little time is left."""
_PIECES, _FEWEST_PIECES, _MOST_PIECES = 96, 4, 8
"""In all heads together, and in each. A turn's time grows with them, and 16 to a head fit no better."""
_LEAST_GAIN, _MOST_GAIN = 1e-4, 80.0
"""A move that lowers the value by more is as good as never drawn; the second is a logarithm in float32."""
BASE = -3.0
"""The logarithm of the constant. Prices give the heads a mean of about 1, so no state is quite hopeless."""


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
    return torch.cat([states, call_load(score, states.T)[:, None].to(states)], 1)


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
    price_lists: Tensor
    """As logarithms: `[head]` those in force, and `[learning or estimating, head]` those to choose from."""
    planes: Tensor
    plane_shares: Tensor
    """How many planes have been placed, and `[plane]` their shares of the cost that no term names."""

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
        if own is not None:
            own.to(device)
        pieces = int(np.clip(_PIECES // heads, _FEWEST_PIECES, _MOST_PIECES))
        self.centre, self._knots = typical.mean(0), torch.tensor(_KNOTS, device=device) if timed else None
        changes = np.pad(terms.changes, ((0, 0), (0, free.shape[1] + 1 - terms.changes.shape[1])))
        inputs, moves = _padded(free), _padded(free @ (changes[:, :-1] != 0).T)
        self._inputs, self._moves = torch.tensor(inputs, device=device), torch.tensor(moves, device=device)
        self._changes = torch.tensor(np.pad(changes, ((0, 1), (0, 0))), device=device).float()
        """`[move, input]`, with a last row and column of zeros that the padding points to."""
        shape = heads, pieces + 1, len(_KNOTS) if timed else 1, 2 + inputs.shape[1]
        self.coefficients = nn.Parameter(torch.zeros(shape, device=device), requires_grad=False)
        """`[head, piece, knot, feature]`: b, the slope, and then a. The last piece is the soft cost."""
        self.coefficients[..., 1] = torch.linspace(0, 1, pieces + 1)[:, None]
        self.register_buffer("anchors", typical.new_zeros(heads))
        self.register_buffer("prices", typical.new_zeros(heads))
        self.register_buffer("price_lists", typical.new_zeros(2, heads))
        self.register_buffer("planes", torch.tensor(0))
        self.register_buffer("plane_shares", torch.zeros_like(self.circuit.levels))

    @property
    def used(self) -> int:
        """How many heads are in use: all but the planes that have not been placed."""
        return self.terms.named + int(self.planes)

    def features(self, inputs: Tensor, soft: Tensor) -> Tensor:
        """`[head, feature, particle]`: 1, the soft cost, and the inputs that the head may depend on."""
        offsets = nn.functional.pad((inputs - self.centre).float().T, (0, 0, 0, 1))
        soft = (soft - self.anchors[: self.used, None].float())[:, None]
        return torch.cat([torch.ones_like(soft), soft, offsets[self._inputs[: self.used]]], 1)

    def forward(self, features: Tensor, hats: Tensor) -> Tensor:
        """`[head, piece, particle]`: the logarithm of each piece."""
        anchors = self.anchors[: self.used, None, None].float()
        return torch.baddbmm(anchors, self.coefficients[: self.used].flatten(2), by_knots(features, hats))

    def total(self, heads: Tensor) -> Tensor:
        """`[particle]`: the logarithm of the value, from those of the `heads`, which may be above 0."""
        priced = heads.clamp(max=0) + self.prices[: self.used, None].float()
        return nn.functional.pad(priced, (0, 0, 0, 1), value=BASE).logsumexp(0)

    def shares(self, pieces: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The logarithm of the value, each piece's share of it, and the logarithms of the uncapped heads."""
        top = pieces.amax(1, keepdim=True)
        parts = (pieces - top).clamp_(min=-_MOST_GAIN / 2).exp_()  # The clamp spares exp its slow path.
        sums = parts.sum(1, keepdim=True)
        priced = top.add_(sums.log()).clamp(max=0).add_(self.prices[: self.used, None, None].float())
        logs = nn.functional.pad(priced[:, 0], (0, 0, 0, 1), value=BASE).logsumexp(0)
        parts.mul_(priced.sub_(logs).clamp_(min=-_MOST_GAIN / 2).exp_().div_(sums))
        return logs, parts, top[:, 0]

    def look(self, states: Tensor, clocks: Tensor) -> Look:
        """Score `states` `[particle, counter]`, at `clocks` that are shares of a horizon."""
        inputs, hats = with_score(states, self.score), self.hats(clocks)
        one = self.circuit(inputs)
        soft = self.circuit.heads(one)[: self.used].float()
        pieces = self(self.features(inputs, soft), hats)
        (logs, shares, _), gains = self.shares(pieces), None
        if self.terms.network:
            gains = self._gains(pieces, shares, logs, self.circuit.rises(one, inputs).float(), hats)
        return Look(inputs, soft, (logs + self.correction(inputs)).double(), gains)

    def pieces(self, inputs: Tensor, clocks: Tensor) -> Tensor:
        """`[head, piece, particle]`, as logarithms."""
        soft = self.circuit.heads(self.circuit(inputs))[: self.used].float()
        return self(self.features(inputs, soft), self.hats(clocks))

    def depths(self, typical: Tensor) -> Tensor:
        """`[head]`: the mean logarithm of its soft cost in the `typical` inputs."""
        return self.circuit.heads(self.circuit(typical)).mean(1).clamp_(max=-1)

    def follow(self, changes: Tensor, flattenings: Tensor) -> None:
        """Follow soft costs whose log means had `changes` `[head]`, and whose depths shrank by factors.

        A value that is too low soon recovers, and one that is too high does not. So the pieces fall with a
        soft cost that was sharpened, and stay as they are under one that was softened.
        """
        steeper = self.coefficients[:, :-1, :, 1] * (flattenings - 1).relu().float()[:, None, None]
        self.coefficients[:, :-1, :, 1] += steeper
        self.coefficients[:, :-1, :, 0] += steeper * self.anchors.float()[:, None, None]
        self.anchors += changes * (flattenings <= 1)

    def mirror(self, plane: int, other: int) -> None:
        """Start a simulator's `plane` again, with what the `other` has learned, turned about the centre."""
        for table in (self.coefficients, self.anchors, self.circuit.sharpness):
            table[plane] = table[other]
        self.coefficients[plane, :, :, 2 : 2 + self.terms.changes.shape[1]] *= -1
        self.plane_shares[plane] = 0

    def hold_down(self, typical: Tensor, ceilings: Tensor) -> None:
        """Lower each piece whose median in the `typical` inputs is above its head's ceiling `[head]`."""
        medians = self.pieces(typical, typical.new_zeros(len(typical)))[:, :-1].median(2).values
        self.coefficients[: self.used, :-1, :, 0] -= (medians - ceilings[: self.used, None]).relu()[..., None]

    def potentials(self, states: Tensor, clocks: Tensor) -> tuple[Tensor, Tensor]:
        """For `Segment.potentials`: the constant, the pieces, and the nearest plane."""
        inputs, prices = with_score(states, self.score), self.prices[: self.used].float()
        soft = self.circuit.margins(inputs)[: self.used].float()
        pieces, base = self(self.features(inputs, soft), self.hats(clocks)), soft.new_zeros(1, len(states))
        nearest = soft.amax(0, keepdim=True) if self.used else base
        caps = torch.cat([base[0, :1] + BASE, prices.repeat_interleave(pieces.shape[1]), base[0, :1]])
        return torch.cat([base, pieces.flatten(0, 1), nearest]), caps

    def correction(self, inputs: Tensor) -> Tensor | float:
        """What the user's module adds to the logarithm of the value."""
        if self.own is None:
            return 0.0
        states = inputs[:, : self.terms.changes.shape[1]]
        added = self.own(states.to(next(self.own.parameters(), states).dtype, copy=True))
        if not isinstance(added, Tensor) or added.shape not in ((len(states),), (len(states), 1)):
            got = list(added.shape) if isinstance(added, Tensor) else type(added).__name__
            raise InputError(
                f"estimator.value: must return a tensor of shape [batch] = [{len(states)}], got {got}"
            )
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

    def _gains(self, pieces: Tensor, shares: Tensor, logs: Tensor, rises: Tensor, hats: Tensor) -> Tensor:
        """Add up what each move does to each head, as a share of the value."""
        used = self.coefficients[: self.used]
        inputs = self._inputs[: self.used]
        own = self._moves[: self.used]
        owners, moves = self.circuit.pairs[:, self.circuit.pairs[0] < self.used]
        paired = torch.zeros(len(used), len(self._changes), dtype=torch.bool, device=logs.device)
        paired[owners, moves] = True

        # A move that leaves the soft cost alone has the same factors in all states, so a product sums them.
        steps = self._changes[own[..., None], inputs[:, None]] @ used[..., 2:].flatten(1, 2).mT
        factors = steps.clamp_(max=_MOST_GAIN).expm1_() * ~paired.gather(1, own)[..., None]
        added = factors @ _by_pieces(shares, hats)
        gains = logs.new_ones(len(self._changes), len(logs)).index_add_(0, own.flatten(), added.flatten(0, 1))

        # Any other move is paired with the head, whose pieces are summed again as they would be after it.
        steps = (used[owners, :, :, 2:] * self._changes[moves[:, None], inputs[owners]][:, None, None]).sum(3)
        effects = by_knots(torch.stack([torch.ones_like(rises), rises], 1)[: len(owners)], hats)
        caps = self.prices[: self.used, None].float() - logs
        after = (pieces + caps[:, None]).index_select(0, owners)
        after.baddbmm_(torch.stack([steps, used[owners, :, :, 1]], 3).flatten(2), effects)
        caps, after = (part.clamp_(-_MOST_GAIN, _MOST_GAIN).exp_() for part in (caps, after))
        after = after.sum(1).minimum(caps.index_select(0, owners))
        gains.index_add_(0, moves, after.sub_(shares.sum(1).index_select(0, owners)))
        return gains[:-1].minimum(1 + caps.sum(0)).clamp_(_LEAST_GAIN, math.exp(_MOST_GAIN)).T.contiguous()


def by_knots(features: Tensor, hats: Tensor) -> Tensor:
    """`[head, knot and feature, particle]`: each of the `features` times each of the `hats`."""
    return features if len(hats) == 1 else (hats[:, None] * features[:, None]).flatten(1, 2)


def _by_pieces(shares: Tensor, hats: Tensor) -> Tensor:
    """`[head, piece and knot, particle]`."""
    return shares if len(hats) == 1 else (shares[:, :, None] * hats).flatten(1, 2)


def _padded(chosen: Bools) -> Ints:
    """For each row, the columns that are `chosen`. Short rows are filled up with the number of columns."""
    places = np.where(chosen, np.arange(chosen.shape[1]), chosen.shape[1])
    return np.sort(places, 1)[:, : chosen.sum(1).max(initial=0)]
