"""What a network means, stated once, and the questions that other code may ask of it."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from torchfv.arrays import Bools, Floats, Ints
from torchfv.errors import InputError
from torchfv.model import checks as checking
from torchfv.model.choices import Choices
from torchfv.model.expressions import expression as ex
from torchfv.model.expressions.expression import ZERO, Expression
from torchfv.model.expressions.spans import ANY, Box
from torchfv.model.expressions.trees import (
    Evaluator,
    derivatives,
    members,
    nodes,
    substitute,
    without_parameters,
)
from torchfv.model.parts import Check, Counter, Decision, Event, Load, Measure, Target, Transition
from torchfv.model.ranges import conserved_bounds, guarded_box

_SHOWN_COUNTERS = 8
"""So many fit in a message of one line."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Model:
    """A controlled continuous-time Markov chain on whole numbers, as a list of transitions.

    States are arrays `[counter, particle]`. `outputs` are what the policy returns in them, as
    `[column, particle]`; None stands for `choices.default`. A *move* is a transition that changes something.

    Attributes:
        counters: the parts of the state.
        events: the names under which transitions are reported.
        transitions: all that can happen.
        limits: loads that never pass their bounds. The guards already see to that.
        targets: the sets of states whose probabilities are wanted.
        holding_cost: the cost per unit time in a state, besides that of the targets.
        decisions: the choices among options.
        measures: the further figures that are wanted.
        checks: what must hold in every state, besides the sanity of each transition.
        names: what each name means in an expression that a user adds later.
        parameters: the name and the value of each `parameter` node, in which derivatives are wanted.
        notes: sentences on what the description may not mean as its author thinks.
    """

    counters: tuple[Counter, ...]
    events: tuple[Event, ...]
    transitions: tuple[Transition, ...]
    limits: tuple[Load, ...] = ()
    targets: tuple[Target, ...] = ()
    holding_cost: Expression = ZERO
    decisions: tuple[Decision, ...] = ()
    measures: tuple[Measure, ...] = ()
    checks: tuple[Check, ...] = ()
    names: Mapping[str, Expression] = field(default_factory=dict)
    parameters: Mapping[str, float] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    # The states

    @cached_property
    def counter_names(self) -> tuple[str, ...]:
        return tuple(counter.name for counter in self.counters)

    @cached_property
    def initial(self) -> Floats:
        """`[counter]`: the state in which the chain starts."""
        return np.array([counter.initial for counter in self.counters], dtype=float)

    @cached_property
    def box(self) -> Box:
        """Holds every state that can be reached."""
        return guarded_box(self.counters, self.moves, self.limits)

    @cached_property
    def lower_bounds(self) -> Floats:
        """`[counter]`: a value that each counter never goes below under any policy, or -inf."""
        return np.array(self.box.sides)[:, 0]

    @cached_property
    def upper_bounds(self) -> Floats:
        """`[counter]`: a value that each counter never exceeds under any policy, or inf."""
        free = np.eye(len(self.counters))[sorted({index for _, index, _ in self.varying_changes})]
        return conserved_bounds(self.box, self.initial, np.vstack([self.changes, free, -free]), self.limits)

    def within_limits(self, states: Floats) -> Bools:
        """`[particle]`: whether each state keeps within every limit."""
        within = np.ones(states.shape[1], dtype=bool)
        for limit in self.limits:
            within &= limit.weights @ states <= limit.bound
        return within

    def describe(self, state: Floats) -> str:
        """A state as `{name: value, ...}`; among many counters, only the first few that are not zero."""
        many = len(state) > _SHOWN_COUNTERS
        shown = np.flatnonzero(state)[:_SHOWN_COUNTERS] if many else np.arange(len(state))
        entries = [f"{self.counter_names[index]}: {state[index]:.0f}" for index in shown]
        return "{" + ", ".join(entries + ["..."] * many) + "}"

    # The moves

    @cached_property
    def moves(self) -> tuple[Transition, ...]:
        return tuple(transition for transition in self.transitions if transition.change)

    @cached_property
    def changes(self) -> Floats:
        """`[move, counter]`: the changes that are the same in every state, with 0 for `varying_changes`."""
        changes = np.zeros((len(self.moves), len(self.counters)))
        for row, move in zip(changes, self.moves, strict=True):
            row[list(move.change)] = [step.constant or 0.0 for step in move.change.values()]
        return changes

    @cached_property
    def varying_changes(self) -> tuple[tuple[int, int, Expression], ...]:
        """The move, the counter and the amount of each change that depends on the state."""
        return tuple(
            (number, index, self.finite(step, move))
            for number, move in enumerate(self.moves)
            for index, step in move.change.items()
            if step.constant is None
        )

    def rates(self, states: Floats, outputs: Floats | None = None) -> Floats:
        """`[move, particle]`: the rate of each move. A state in which a check fails raises `InputError`."""
        self.check(states)
        return self._rates(states, self.choices.outputs(states, outputs))

    def possible(self, states: Floats, output: float = 0.5) -> Bools:
        """`[move, particle]`: whether each move can be made if every output of the policy is `output`.

        The default stands for any policy. Nothing is raised: where a check fails, no move can be made.
        """
        rates = self._rates(states, self.choices.outputs(states, np.array(output)))
        return (rates > 0) & ~self._failures(states).any(0)

    def after(self, states: Floats, moves: Ints) -> Floats:
        """`[counter, particle]`: where each particle's own move, of `moves` `[particle]`, takes it."""
        after = states + self.changes[moves].T
        for move, (counters, steps) in self._varying.items():
            if len(made := np.flatnonzero(moves == move)):
                after[np.array(counters)[:, None], made] += steps(states[:, made])
        return after

    def check(self, states: Floats) -> None:
        """Raise `InputError` at a state where a rate, a cost or a change is not what it must be."""
        if self.fault is not ex.FALSE:
            for state in states.T[self._failures(states).any(0)]:
                raise self.fault_at(state)

    def fault_at(self, state: Floats) -> InputError:
        """The error for a state in which a check fails."""
        check = self._doubtful[int(self._failures(state[:, None]).argmax())]
        value = Evaluator([check.value])(state[:, None]).item()
        return InputError(checking.message(check, value, self.describe(state)))

    @cached_property
    def fault(self) -> Expression:
        """The condition under which `check` raises."""
        return ex.any_of(map(checking.failure, self._doubtful))

    # What accrues per unit time, as expressions of the counters and the policy's outputs

    @cached_property
    def choices(self) -> Choices:
        """The columns of the policy, and what they do."""
        return Choices(self.events, self.decisions, self.transitions, self.box)

    @cached_property
    def shared_flows(self) -> tuple[Expression, ...]:
        """`[transition]`: how often each happens, with `output` nodes as in `Transition.share`."""
        return tuple(ex.where(self._needed_guard(one), one.rate) * one.share for one in self.transitions)

    @cached_property
    def flows(self) -> tuple[Expression, ...]:
        """`[transition]`: how often each happens."""
        return tuple(self.choices.scaled(self.shared_flows))

    @cached_property
    def move_flows(self) -> tuple[Expression, ...]:
        """`[move]`: how often each happens."""
        return tuple(flow for one, flow in zip(self.transitions, self.flows, strict=True) if one.change)

    @cached_property
    def firings(self) -> tuple[Expression, ...]:
        """`[event]`: how often each fires."""
        return self._by_event(blocked=False)

    @cached_property
    def blocks(self) -> tuple[Expression, ...]:
        """`[event]`: how often each is blocked."""
        return self._by_event(blocked=True)

    @cached_property
    def offers(self) -> tuple[Expression, ...]:
        """`[event]`: how often each is offered."""
        offered = self.choices.scaled([event.offered or ZERO for event in self.events])
        return tuple(
            fired if event.offered is None else offer
            for event, offer, fired in zip(self.events, offered, self.firings, strict=True)
        )

    @cached_property
    def cost(self) -> Expression:
        """The cost per unit time."""
        return self.cost_of(self.flows)

    def cost_of(self, flows: Sequence[Expression]) -> Expression:
        """The cost per unit time if the transitions happen at `flows`."""
        charges = [
            flow * self.finite(one.cost, one) for one, flow in zip(self.transitions, flows, strict=True)
        ]
        stays = [ex.where(target.condition, target.cost) for target in self.targets]
        return ex.total([*charges, *stays, self.holding_cost])

    def costs(self, states: Floats, outputs: Floats | None = None) -> Floats:
        """`[particle]`: the cost per unit time."""
        return self._cost(states, self.choices.outputs(states, outputs))[0]

    def effects(self, column: int, states: Floats, shares: Floats) -> tuple[Floats, Floats]:
        """What a unit of one column's share adds to the rates `[move, particle]` and the cost `[particle]`.

        Both are linear in that share. With values V, the column is therefore worth the added cost plus the
        sum over moves of the added rate times V(after the move) - V(before it).
        """
        if column not in self._effects:
            flows = derivatives([*self.shared_flows, self.cost_of(self.shared_flows)], "output", column)
            moving = [flow for one, flow in zip(self.transitions, flows[:-1], strict=True) if one.change]
            self._effects[column] = Evaluator([*moving, flows[-1]])
        added = self._effects[column](states, shares)
        return added[:-1], added[-1]

    def in_targets(self, states: Floats) -> Bools:
        """`[target, particle]`: whether each target holds."""
        return self._targets(states) > 0

    def finite(self, value: Expression, transition: Transition) -> Expression:
        """`value`, made zero where `transition` cannot happen if it might not be finite there."""
        return ex.where(transition.enabled, value) if self.box.span(value) == ANY else value

    # The structure

    def is_free(self, *, accepting_all: bool = False) -> bool:
        """Whether the cost is certainly zero in every state: under any policy, or if none rejects."""
        accepted = {ex.output(column): ex.ONE for column in range(len(self.choices.controlled))}
        (cost,) = substitute([self.cost_of(self.shared_flows)], accepted if accepting_all else {})
        return self.box.span(cost) == (0, 0)

    @cached_property
    def block_prices(self) -> Floats:
        """`[event]`: the charge for a block; NaN where it depends on the state."""
        prices = np.zeros(len(self.events))
        for block in (one for one in self.transitions if one.blocked):
            price = without_parameters([block.cost])[0].constant
            prices[block.event] = math.nan if price is None else price
        return prices

    @cached_property
    def target_loads(self) -> tuple[Load, ...]:
        """The weighted sums that the targets compare with a bound, under the name of the target."""
        return tuple(load for one in self.targets for load in self.loads_in(one.name, one.condition))

    def loads_in(self, name: str, expression: Expression) -> Iterator[Load]:
        """The weighted sums that `expression` compares with a bound.

        Each is signed so that it rises from the initial state to where the comparison turns.
        """
        for node in nodes([expression]):
            if node.op == "within" and (form := node.args[0].linear) is not None:
                weights, (low, high) = form.vector(len(self.counters)), node.value
                start = weights @ self.initial
                above, below = low if start < low else high + 1, high if start > high else low - 1
                if start < above < math.inf:
                    yield Load(name, weights, above)
                if -math.inf < below < start:
                    yield Load(name, 0.0 - weights, -below)

    def reads(self, expressions: Sequence[Expression], policy_reads: Bools | None = None) -> Bools:
        """`[expression, counter]`: the counters that each reads, itself or through the policy.

        `policy_reads` `[column, counter]` says which counters each of its columns reads; by default all.
        """
        counters, columns = len(self.counters), len(self.choices)
        through = np.ones((columns, counters), dtype=bool) if policy_reads is None else policy_reads
        read = np.zeros((len(expressions), counters), dtype=bool)
        for row, node in zip(read, expressions, strict=True):
            row[:] = members(node.counters, counters) | through[members(node.outputs, columns)].any(0)
        return read

    def influences(self, policy_reads: Bools | None = None) -> Bools:
        """`[counter, other]`: whether the rate or the size of a change of the counter reads the other.

        `policy_reads` is as in `reads`. A counter that an event changes alike whether or not it is blocked
        changes at the rate of the offers, so what blocks the event has no influence on it.
        """
        size = len(self.counters)
        paces, offers = self.reads(self.flows, policy_reads), self.reads(self.offers, policy_reads)
        cases: list[list[Transition]] = [[] for _ in self.events]
        for transition in self.transitions:
            cases[transition.event].append(transition)
        influenced = np.zeros((size, size), dtype=bool)
        for one, pace in zip(self.transitions, paces, strict=True):
            blockable = self.events[one.event].offered is not None
            for index, step in one.change.items():
                alike = blockable and all(case.change.get(index) is step for case in cases[one.event])
                influenced[index] |= (offers[one.event] if alike else pace) | members(step.counters, size)
        return influenced

    def _needed_guard(self, transition: Transition) -> Expression:
        """Its guard, less each demand for a counter to be above zero where its rate is zero anyway."""
        marked = np.flatnonzero(members(transition.rate.parameters, len(self.parameters))).tolist()
        # A parameter that is zero at present must not hide the guard from the derivatives in it.
        rates = [transition.rate, *(derivatives([transition.rate], "parameter", k)[0] for k in marked)]

        def needless(condition: Expression) -> bool:
            if condition.op != "within" or condition.args[0].op != "counter":
                return False
            empty = ex.negation(condition)
            return condition.value == (1, math.inf) and all(self.box.span(r, empty) == (0, 0) for r in rates)

        return ex.all_of(part for part in ex.conjuncts(transition.guard) if not needless(part))

    def _by_event(self, *, blocked: bool) -> tuple[Expression, ...]:
        flows: list[list[Expression]] = [[] for _ in self.events]
        for transition, flow in zip(self.transitions, self.flows, strict=True):
            if transition.blocked == blocked:
                flows[transition.event].append(flow)
        return tuple(map(ex.total, flows))

    @cached_property
    def _doubtful(self) -> list[Check]:
        own = checking.of_parts(
            self.counters, self.transitions, self.targets, self.holding_cost, self.measures
        )
        return checking.in_doubt([*self.checks, *own], self.box)

    @cached_property
    def _effects(self) -> dict[int, Evaluator]:
        return {}

    @cached_property
    def _failures(self) -> Evaluator:
        return Evaluator([checking.failure(check) for check in self._doubtful])

    @cached_property
    def _rates(self) -> Evaluator:
        return Evaluator(self.move_flows)

    @cached_property
    def _cost(self) -> Evaluator:
        return Evaluator([self.cost])

    @cached_property
    def _targets(self) -> Evaluator:
        return Evaluator([target.condition for target in self.targets])

    @cached_property
    def _varying(self) -> dict[int, tuple[list[int], Evaluator]]:
        steps: dict[int, dict[int, Expression]] = {}
        for move, index, step in self.varying_changes:
            steps.setdefault(move, {})[index] = step
        return {move: (list(step), Evaluator(list(step.values()))) for move, step in steps.items()}

    def __getstate__(self) -> dict[str, object]:
        """Only the fields are pickled; the rest is found again when it is asked for."""
        return {name: getattr(self, name) for name in self.__dataclass_fields__}
