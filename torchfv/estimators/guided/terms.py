"""The terms of a run's goals, their heads, and the census that sharpens and prices their soft costs."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Collection
from dataclasses import dataclass, fields

import numpy as np
import torch
from torch import Tensor

from torchfv.arrays import Bools, Floats
from torchfv.engine.interface import Engine
from torchfv.estimators.goals import Goals
from torchfv.estimators.guided.circuit import LOWEST, Circuit, holds
from torchfv.estimators.structure import RESTART, upstream
from torchfv.model.expressions import expression as ex
from torchfv.model.expressions.logic import with_gates
from torchfv.model.expressions.printer import text_of
from torchfv.model.expressions.terms import Term, gate_of, terms_of
from torchfv.model.expressions.trees import Evaluator, members, substitute, without_parameters
from torchfv.model.model import Model
from torchfv.policies.accept_all import AcceptAll

MOST_HEADS = 48
"""Further terms share these. Each head adds to the cost of every segment, and takes particles to learn."""
_MOST_SLOPES = 512
"""Counters upstream in all heads together. With more, scoring takes far longer than a segment."""
_PLANES = {True: 4, False: 13}
"""Heads for a cost that no term names, in a network and in a simulator, which has no others."""
_COMMON = 0.05
"""A term that holds in this share of the typical states needs no guide."""
_REAL = 1 / 7
"""The share of a soft cost that should be real. A softer one leads particles to where nothing holds, and a
sharper one gives no signal on the way."""
_SHARPER, _SOFTER, _CAUTIOUS = 0.5, 0.15, 4.0
"""The most by which a round moves a sharpness: a share of itself, and so much once its head is real. The
first shrinks with the gap that is left, since the particles need time to close that."""
_REACHED = 0.03
"""Learning goes on until this share of each head has been real, unless it is negligible."""
_LEAST_REAL = 2 * _REACHED
_FAINT = 0.01
"""An atom with less than this share of its head's soft cost is sharpened more slowly, in proportion."""
_JUMP, _FADING = 3.0, 0.6
"""Particles that have lost the way to a head give means whose logarithms jump by more than the first from
round to round, and are mostly far too low. A jump is remembered by the second factor a round."""
_CELLS = 2**21
"""Nodes times particles in one pass of a census, which keeps each table to 16 MB."""


@dataclass(frozen=True)
class Census:
    """Sums over weighted particles, by their segments or by their time."""

    weight: Tensor
    time: Tensor
    soft: Tensor
    hard: Tensor
    """`[head]`, by segments: the soft cost, and the part of it that is real."""
    bounds: Tensor
    amounts: Tensor
    """`[term]`, by time: its amount times its soft cost, and its amount where it holds."""
    holding: Tensor
    failing: Tensor
    """`[atom]`: its part in its head's soft cost, where the atom holds and where it does not."""
    shortfall: Tensor
    """`[atom]`: that part times its gap, as a share of the typical one."""

    def __add__(self, other: Census) -> Census:
        return Census(*(getattr(self, one.name) + getattr(other, one.name) for one in fields(self)))


class Terms:
    """The rare terms of the goals that are sought, less any policy. A simulator has none.

    Args:
        engine: the system under its policy.
        typical: `[particle, input]`, common states.
        retired: the numbers of terms to leave out.

    Attributes:
        numbers: of the terms that are left, among all the rare ones.
        network: whether the rates are known.
        restarts: whether the cost is that of a restart, so that its states take no time.
        circuit: their soft costs.
        named: how many of its heads have terms. The others are planes, for whatever no term names.
        columns: `[column, term]`, which totals each term is a part of.
        empty: the columns that have no term at all, since no state within the bounds adds to them.
        upstream: `[named head, counter]`, what its conditions read, and what bears on that.
        fed: `[named head]`, whether that is more than they read.
        changes: `[move, counter]`, what each move typically does.
    """

    def __init__(self, engine: Engine, typical: Tensor, retired: Collection[int] = ()) -> None:
        model = engine.model
        states = typical[:, : len(engine.initial)].T.cpu().numpy()
        goals, unnamed, self.empty = _rare_terms(engine, model, states) if model else ({}, True, [])
        self.numbers = np.setdiff1d(np.arange(len(goals)), list(retired))
        goals = {term: own for number, (term, own) in enumerate(goals.items()) if number not in retired}
        self.terms, self.columns = list(goals), np.zeros((engine.columns.size, len(goals)))
        for number, own in enumerate(goals.values()):
            np.add.at(self.columns[:, number], own, 1.0)
        self.network = model is not None
        self.restarts = model is not None and any(one.place == RESTART for one in model.transitions)
        self._names = model.counter_names if model else ()
        self._amounts = Evaluator([term.amount for term in self.terms])
        heads = _heads(self.columns, np.nan_to_num(np.abs(self._amounts(states))).max(1))
        self.named, self.heads = len(heads), np.zeros((len(goals), len(heads)))
        for number, head in enumerate(heads):
            self.heads[list(head), number] = 1.0
        read = np.array([members(term.condition.counters, len(states)) for term in self.terms])
        reads = self.heads.T @ read.reshape(-1, len(states)) > 0
        self.upstream = upstream(engine, reads, _MOST_SLOPES // max(self.named, 1))
        self.fed = np.asarray((self.upstream & ~reads).any(1))
        self.changes = _typical_changes(model, states) if model else np.zeros((0, len(states)))
        gates = [gate_of(term.condition, model.box) for term in self.terms] if model else []
        self.circuit = Circuit(gates, heads, _PLANES[model is not None] * unnamed, typical, self.changes)

    def text(self, term: Term) -> str:
        """Its condition, quoted and cut to a length that fits in a message."""
        whole = text_of(term.condition, self._names, as_condition=True)
        return f"`{textwrap.shorten(whole, 120, placeholder=' ...')}`"

    def census(self, inputs: Tensor, weights: Tensor, times: Tensor) -> Census:
        """Count the states `inputs` `[particle, input]`, which stand for `weights` segments and `times`."""
        size = max(_CELLS // (len(self.circuit.sharpness) + 1), 1)
        first, *rest = map(self._census, inputs.split(size), weights.split(size), times.split(size))
        return sum(rest, first)

    def _census(self, inputs: Tensor, weights: Tensor, times: Tensor) -> Census:
        circuit = self.circuit
        soft, hard = circuit(inputs), circuit(inputs, hard=True)
        with torch.enable_grad():
            atoms = soft.atoms.clone().requires_grad_()
            sums = circuit.heads(circuit.combine(soft.gaps, atoms)).exp() @ weights
            (parts,) = torch.autograd.grad(sums.sum(), atoms)
        amounts = torch.from_numpy(self._amounts(inputs.T.cpu().numpy())).to(inputs).nan_to_num_().abs_()
        holding = (parts * holds(hard.atoms)).sum(1)
        real = circuit.heads(hard)
        return Census(
            weight=weights.sum(),
            time=times.sum(),
            soft=sums.detach(),
            hard=torch.where(real > _HELD, real.exp(), 0.0) @ weights,
            bounds=(circuit.terms(soft).exp() * amounts) @ times,
            amounts=(holds(circuit.terms(hard)) * amounts) @ times,
            holding=holding,
            failing=parts.sum(1) - holding,
            shortfall=-(parts * soft.atoms).sum(1) / circuit.sharpness,
        )

    def compare(self, means: Tensor) -> Tensor:
        """Note how far the logarithms of the heads' `means` are from those foretold; return which collapsed.

        Only a head that is `fed` can lose its way, since its soft cost does not show what comes first.
        """
        circuit, jumps = self.circuit, torch.zeros_like(means)
        jumps[: self.named] = (means - circuit.expected)[: self.named].nan_to_num(0.0) * means.new_tensor(
            self.fed
        )
        circuit.surprises = jumps.abs().maximum(_FADING * circuit.surprises)
        return jumps < -_JUMP

    @property
    def erratic(self) -> Bools:
        """`[named head]`: whether its mean has lately jumped, and so is neither bound nor estimate."""
        return (self.circuit.surprises[: self.named] > _JUMP).cpu().numpy()

    def sharpen(self, census: Census, open_heads: Tensor, collapsed: Tensor) -> None:
        """Move the sharpness of each atom in the `open_heads` towards where `_REAL` of the head is real.

        Where an atom fails, the logarithm of its soft cost falls by its gap with each unit of sharpness. So
        Newton's step is the logarithm of the odds that it fails over the odds that are wanted, over that gap.
        Atoms may each hold often and yet seldom together, so none takes a lesser step than its head needs.
        An `erratic` head waits for the value to catch up, and one that has `collapsed` is softened.
        """
        circuit, owners = self.circuit, self.circuit.owners
        parts = (census.holding + census.failing) / census.soft[owners]
        together = torch.zeros_like(census.soft).index_add_(0, owners, parts).clamp(min=1)
        wanted = (_REAL ** (-1 / together) - 1)[owners]
        steps = (census.failing.clamp(min=0) / census.holding / wanted).log().nan_to_num(0.0)
        steps /= (2 * census.shortfall / census.failing).nan_to_num(1.0).clamp(_SOFTER, 1)
        unreal = census.soft - census.hard
        gaps = torch.zeros_like(unreal).index_add_(0, owners, census.shortfall) / unreal
        needed = (unreal / census.hard * _LEAST_REAL).log() / (2 * gaps).clamp(min=_SOFTER)
        steps = steps.maximum(needed.nan_to_num(-math.inf, -math.inf)[owners])
        room = (census.shortfall / (census.holding + census.failing)).nan_to_num(0.0).clamp(_SOFTER / 2, 1)
        steps = steps.clamp(-_SOFTER * circuit.sharpness, _SHARPER * room * circuit.sharpness)
        # A head that was real and is no longer has lost its particles, and a sharper cost would not help.
        cautious = (_SOFTER / 2 * circuit.sharpness).clamp(min=_CAUTIOUS) * (census.hard > 0)[owners]
        circuit.reached |= open_heads & (census.hard >= _REACHED * census.soft)
        steps = torch.where((circuit.reached | (census.hard > 0))[owners], steps.minimum(cautious), steps)
        steps = torch.where((circuit.surprises > _JUMP)[owners], steps.clamp(max=0), steps)
        steps = torch.where(collapsed[owners], -_SOFTER * circuit.sharpness, steps)
        circuit.sharpness += steps * (parts / _FAINT).clamp(max=1) * open_heads[owners]
        circuit.sharpness.clamp_(0.5, -LOWEST)
        circuit.settle()


_HELD = math.log(1e-100)


def _rare_terms(
    engine: Engine, model: Model, states: Floats
) -> tuple[dict[Term, list[int]], bool, list[int]]:
    """The terms that are rare in `states`, with their columns; whether there is more; and `empty`."""
    sought = Goals.of(engine).sought
    whole = without_parameters([engine.columns.expressions[column] for column in sought])
    opened = substitute(whole, {ex.output(column): ex.ONE for column in range(len(model.choices))})
    found = [
        (term, column)
        for column, one in zip(sought, opened, strict=True)
        for term in terms_of(with_gates(one), model.box)
    ]
    common = Evaluator([term.condition for term, _ in found])(states).mean(1) >= _COMMON
    goals: dict[Term, list[int]] = {}
    for (term, column), plain in zip(found, common, strict=True):
        if not plain:
            goals.setdefault(term, []).append(column)
    steered = opened != whole and not isinstance(engine.policy, AcceptAll)
    empty = [] if opened != whole else sorted(set(sought) - {column for _, column in found})
    return goals, bool(common.any() or steered or not goals), empty


def _heads(columns: Floats, prices: Floats) -> list[dict[int, float]]:
    """Share out the terms. Neighbours in one total share a head, at their `prices` over the highest."""
    totals, prices = columns.argmax(0), np.where(prices > 0, prices, 1.0)
    each = math.ceil(len(prices) / MOST_HEADS)
    groups = [
        group
        for own in (np.flatnonzero(totals == column) for column in np.unique(totals))
        for group in np.array_split(own, math.ceil(len(own) / each))
    ]
    relative = [np.maximum(prices[group] / prices[group].max(), 1e-50) for group in groups]
    return [dict(zip(g.tolist(), r.tolist(), strict=True)) for g, r in zip(groups, relative, strict=True)]


def _typical_changes(model: Model, states: Floats) -> Floats:
    """A change that depends on the state counts at its mean over those of `states` that can make it."""
    changes, varying = model.changes.copy(), model.varying_changes
    steps = np.nan_to_num(Evaluator([step for _, _, step in varying])(states))
    weights = Evaluator([model.moves[move].enabled for move, _, _ in varying])(states) + 1e-9
    for (move, index, _), mean in zip(varying, np.average(steps, 1, weights) if varying else (), strict=True):
        changes[move, index] = mean
    return changes
