"""Where the two answers to a network's decision lead."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from torchfv.arrays import Floats, Ints
from torchfv.critics import REJECT, Decisions
from torchfv.engine.interface import Engine
from torchfv.model.model import Model
from torchfv.policies.call import acceptance

_SLIVER = 1e-15
"""A share below this is a rounding error."""


@dataclass(frozen=True)
class Contrast:
    """What changes per unit time in some states when a choice is made in place of its alternative.

    Attributes:
        gained, lost: `[move, decision]`, the rates that only the choice has, and only the alternative.
        costs: `[decision]`, the choice's cost per unit time beyond the alternative's.
    """

    gained: Floats
    lost: Floats
    costs: Floats

    @classmethod
    def of(cls, model: Model, states: Floats, shares: Floats, choices: Ints, against: Ints) -> Contrast:
        """`shares` `[column, decision]` are the policy's, from `model.choices.shares`."""
        rates, costs = np.zeros((len(model.moves), len(choices))), np.zeros(len(choices))
        for sign, columns in ((1, choices), (-1, against)):
            for column in np.unique(columns[columns != REJECT]).tolist():
                asked = columns == column
                added_rates, added_costs = model.effects(column, states[:, asked], shares[:, asked])
                rates[:, asked] += sign * added_rates
                costs[asked] += sign * added_costs
        return cls(rates.clip(0), (-rates).clip(0), costs)

    @property
    def rates(self) -> Floats:
        """`[decision]`: how often the two answers part ways, or 1 if they differ at most in cost."""
        rates = np.maximum(self.gained.sum(0), self.lost.sum(0))
        return np.where(rates > 0, rates, 1.0)


@dataclass(frozen=True)
class Branches:
    """Q(choice) - Q(against) is the mean of V(left) - V(right) over a decision's branches, less `charges`.

    Accepting an event has one branch. An option with several events has one for each pair of moves, or of a
    move and none, that the two answers can make at the same moment.

    Attributes:
        owners: `[branch]`, its decision, in rising order.
        shares: `[branch]`, its probability.
        left, right: `[counter, branch]`, the states after the choice and after the alternative.
        charges: `[decision]`, how much more the alternative is charged at once.
    """

    owners: Ints
    shares: Floats
    left: Floats
    right: Floats
    charges: Floats

    @classmethod
    def of(cls, engine: Engine, decisions: Decisions) -> Branches:
        """On a simulator both copies stay where they are, and part by their first actions."""
        states, count = decisions.states.numpy().T, len(decisions)
        if engine.model is None:
            return cls(np.arange(count), np.ones(count), states, states, np.zeros(count))
        model = engine.model
        shares = model.choices.shares(states, acceptance(engine.policy, states, len(model.choices)))
        contrast = Contrast.of(model, states, shares, decisions.choices.numpy(), decisions.against.numpy())
        # Each answer lays its moves along the unit interval, and one uniform number picks from both.
        ends = [side.cumsum(0) / contrast.rates for side in (contrast.gained, contrast.lost)]
        cuts = np.sort(np.vstack([*ends, np.ones(count)]), axis=0).T
        widths = np.diff(cuts, prepend=0)
        owners, _ = places = np.nonzero(widths > _SLIVER)
        middles = cuts[places] - widths[places] / 2
        left, right = (_after(model, states[:, owners], (end[:, owners] < middles).sum(0)) for end in ends)
        return cls(owners, widths[places], left, right, -contrast.costs / contrast.rates)

    def differences(self, gaps: Floats) -> Floats:
        """`[decision]`, from the `gaps` V(left) - V(right) of the branches."""
        return np.bincount(self.owners, self.shares * gaps, len(self.charges)) - self.charges

    def errors(self, errors: Floats) -> Floats:
        """`[decision]`, from the independent standard errors of the gaps."""
        return np.hypot.reduceat(self.shares * errors, np.flatnonzero(np.diff(self.owners, prepend=-1)))


def _after(model: Model, states: Floats, moves: Ints) -> Floats:
    """A move past the last one stands for none."""
    after, moving = states.copy(), moves < len(model.moves)
    after[:, moving] = model.after(states[:, moving], moves[moving])
    return after
