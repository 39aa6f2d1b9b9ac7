"""The columns of a network's policy, and what each of them does."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from torchfv.arrays import Bools, Floats, Ints
from torchfv.model.expressions import expression as ex
from torchfv.model.expressions.expression import Expression
from torchfv.model.expressions.spans import Box
from torchfv.model.expressions.trees import Evaluator, substitute
from torchfv.model.parts import Decision, Event, Transition


class Choices:
    """The columns are the controlled events, then the options of each decision. `len` counts them.

    A column's *share* is the probability with which it takes effect. For a controlled event that is the
    policy's output. For an option it is the output once the closed options are left out and the rest are
    scaled up to one.

    Attributes:
        controlled: the names of the controlled events.
        decisions: the name of each decision -> its columns.
        names: the name of each column; for an option, `decision.option`.
    """

    def __init__(
        self,
        events: Sequence[Event],
        decisions: Sequence[Decision],
        transitions: Sequence[Transition],
        box: Box,
    ) -> None:
        self._events, self._decisions, self._transitions, self._box = events, decisions, transitions, box
        self._controlled = [index for index, event in enumerate(events) if event.controlled]
        self.controlled = tuple(events[index].name for index in self._controlled)
        self.names: tuple[str, ...] = self.controlled
        self.decisions: dict[str, slice] = {}
        for decision in decisions:
            self.decisions[decision.name] = slice(len(self), len(self) + len(decision.options))
            self.names += tuple(f"{decision.name}.{option}" for option in decision.options)

    def __len__(self) -> int:
        return len(self.names)

    @cached_property
    def default(self) -> Floats:
        """`[column]`: accept every event, and share evenly among the open options that change something."""
        options = [events for decision in self._decisions for events in decision.options.values()]
        moving = [any(one.change for event in events for one in self._firings[event]) for events in options]
        return np.array([True] * len(self.controlled) + moving, dtype=float)

    def outputs(self, states: Floats, outputs: Floats | None) -> Floats:
        """`[column, particle]`: `outputs`, or the default in each of `states`."""
        chosen = self.default[:, None] if outputs is None else outputs
        return np.broadcast_to(chosen, (len(self), states.shape[1]))

    def open(self, states: Floats) -> Bools:
        """`[column, particle]`: whether a controlled event is offered and fits, or an option is open."""
        return self._open(states) > 0

    def shares(self, states: Floats, outputs: Floats | None = None) -> Floats:
        """`[column, particle]`: the probability with which each column takes effect."""
        return self._shares(states, self.outputs(states, outputs))

    def offer_rates(self, states: Floats, outputs: Floats | None = None) -> Floats:
        """`[controlled event, particle]`: how often each is offered and fits, so that the policy is asked."""
        return self._offer_rates(states, self.shares(states, outputs))

    def branches(self, states: Floats, columns: Ints) -> tuple[Floats, Floats, Floats]:
        """What follows the offer of one controlled event, of `columns` `[particle]`, to each particle.

        Returns the states after accepting it, those after rejecting it, and how much more rejecting is
        charged at once.
        """
        after, charges = np.array([states, states], dtype=float), np.zeros((2, states.shape[1]))
        for column in np.unique(columns).tolist():
            asked = np.flatnonzero(columns == column)
            for transition, outcome in self._outcomes[column]:
                holds, cost, *steps = outcome(states[:, asked])
                side, made = int(transition.blocked), holds > 0
                charges[side, asked[made]] = cost[made]
                for index, step in zip(transition.change, steps, strict=True):
                    after[side, index, asked[made]] += step[made]
        return after[0], after[1], charges[1] - charges[0]

    @cached_property
    def own_counters(self) -> Ints:
        """`[controlled event]`: the first counter that each raises, or else changes. Thresholds read it."""
        return np.array([index for index, _ in self._own], dtype=np.int64)

    @cached_property
    def own_steps(self) -> Floats:
        """`[controlled event]`: what each adds to its own counter; NaN where that depends on the state."""
        return np.array([np.nan if step.constant is None else step.constant for _, step in self._own])

    def scaled(self, expressions: Sequence[Expression]) -> list[Expression]:
        """Restate expressions of the shares as expressions of the policy's outputs."""
        options = range(len(self.controlled), len(self))
        return substitute(expressions, {ex.output(column): self.formulas[column] for column in options})

    @cached_property
    def conditions(self) -> list[Expression]:
        """`[column]`: the expressions behind `open`.

        Where no option of a decision can fire, those whose events are offered stay open, so that a job which
        finds every queue full is still blocked and charged.
        """
        conditions = [self._can_fire([event]) for event in self._controlled]
        for decision in self._decisions:
            firing = [self._can_fire(events) if events else ex.TRUE for events in decision.options.values()]
            none = ex.negation(ex.any_of(firing))
            for fires, events in zip(firing, decision.options.values(), strict=True):
                blocked = ex.any_of(one.enabled for event in events for one in self._blocks[event])
                conditions.append(ex.any_of([fires, ex.all_of([none, blocked])]))
        return conditions

    @cached_property
    def formulas(self) -> list[Expression]:
        """`[column]`: the expressions behind `shares`."""
        formulas = [ex.output(column) for column in range(len(self))]
        for columns in self.decisions.values():
            conditions = self.conditions[columns]
            weights = [ex.where(*pair) for pair in zip(conditions, formulas[columns], strict=True)]
            unweighted = ex.negation(ex.total(weights))
            weights = [ex.where(unweighted, *pair) for pair in zip(conditions, weights, strict=True)]
            whole = ex.total(weights)
            whole = ex.total([whole, ex.negation(whole)])  # With no option open, every share is 0 / 1.
            formulas[columns] = [weight / whole for weight in weights]
        return formulas

    def _can_fire(self, events: Sequence[int]) -> Expression:
        return ex.any_of(one.enabled for event in events for one in self._firings[event])

    def _by_event(self, *, blocked: bool) -> list[list[Transition]]:
        transitions: list[list[Transition]] = [[] for _ in self._events]
        for transition in self._transitions:
            if transition.blocked == blocked:
                transitions[transition.event].append(transition)
        return transitions

    @cached_property
    def _firings(self) -> list[list[Transition]]:
        return self._by_event(blocked=False)

    @cached_property
    def _blocks(self) -> list[list[Transition]]:
        return self._by_event(blocked=True)

    @cached_property
    def _own(self) -> list[tuple[int, Expression]]:
        own = []
        for event in self._controlled:
            steps = sorted(self._firings[event][0].change.items()) or [(0, ex.ZERO)]
            own.append(next((pair for pair in steps if self._box.span(pair[1])[1] > 0), steps[0]))
        return own

    @cached_property
    def _outcomes(self) -> list[list[tuple[Transition, Evaluator]]]:
        return [
            [
                (one, Evaluator([one.guard, one.cost, *one.change.values()]))
                for one in self._firings[event] + self._blocks[event]
            ]
            for event in self._controlled
        ]

    @cached_property
    def _open(self) -> Evaluator:
        return Evaluator(self.conditions)

    @cached_property
    def _shares(self) -> Evaluator:
        return Evaluator(self.formulas)

    @cached_property
    def _offer_rates(self) -> Evaluator:
        firings = [
            ex.total(ex.where(t.guard, t.rate) * t.share for t in self._firings[e]) for e in self._controlled
        ]
        return Evaluator(substitute(firings, {ex.output(column): ex.ONE for column in range(len(firings))}))
