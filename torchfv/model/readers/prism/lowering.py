"""Composes the modules of a PRISM program into the transitions of a `Model`."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from torchfv.errors import InputError
from torchfv.model.expressions import expression as ex
from torchfv.model.expressions.expression import Expression
from torchfv.model.expressions.parser import suggestion
from torchfv.model.expressions.spans import Box
from torchfv.model.expressions.trees import members
from torchfv.model.model import Model
from torchfv.model.parts import Check, Event, Measure, Target, Transition
from torchfv.model.readers.parameters import Parameters
from torchfv.model.readers.prism.scope import Instance, Scope
from torchfv.model.readers.prism.syntax import Alternative, Command, Declarations, Reward, error_at

MAX_TRANSITIONS = 5000
"""All are evaluated at every step, and by synchronising a short file can ask for any number of them."""


class _Firing(NamedTuple):
    """One update of a command, or several that synchronise. `values` are the new ones, by counter."""

    lines: tuple[int, ...]
    guard: Expression
    rates: tuple[Expression, ...]
    values: Mapping[int, Expression]


def lower(program: Declarations, targets: Mapping[str, Any], parameters: Parameters) -> Model:
    """Return the model that `program` describes: its labels become targets, and its rewards measures.

    Args:
        program: the parsed file.
        targets: name -> condition; if any are given, they replace the labels as targets.
        parameters: gives each constant its value.
    """
    scope = Scope(program, parameters)
    if not scope.counters:
        raise InputError("the model has no variables")
    composition = _Composition(scope)
    if not composition.transitions:
        raise InputError("the model has no command that can ever be taken")
    if targets:
        conditions = {name: scope.condition(f"targets.{name}", str(text)) for name, text in targets.items()}
    else:
        conditions = {name.strip('"'): scope.names[name] for name in program.definitions if name[0] == '"'}
    rewards = {name: ex.total(map(composition.earned, items)) for name, items in program.rewards.items()}
    return Model(
        counters=tuple(scope.counters),
        events=tuple(map(Event, composition.events)),
        transitions=tuple(composition.transitions),
        targets=tuple(Target(name, condition) for name, condition in conditions.items()),
        measures=tuple(Measure(name, ex.term(0), (rate,)) for name, rate in rewards.items()),
        checks=tuple(composition.checks),
        names=scope.names,
    )


class _Composition:
    """The modules in parallel. An action takes one command from each module that knows it, all at once.

    Attributes:
        events: each action, and `MODULE.K` for the K-th command of a module if it has no action.
    """

    def __init__(self, scope: Scope) -> None:
        self._scope = scope
        self._indices = {name: index for index, name in enumerate(scope.owners)}
        self._box = Box([one.low for one in scope.counters], [one.high for one in scope.counters])
        self._by_action: dict[str, list[Transition]] = {"": []}
        self.events: list[str] = []
        self.transitions: list[Transition] = []
        self.checks: list[Check] = []
        offers: dict[tuple[str, str], dict[str, list[_Firing]]] = {}
        for instance in scope.instances:
            for number, command in enumerate(instance.module.commands, 1):
                action = instance.renamed(command.action.name)
                steps = offers.setdefault((action or f"{instance.name}.{number}", action), {})
                steps.setdefault(instance.name, []).extend(self._steps(command, instance))
        for (event, action), steps in offers.items():
            transitions = [self._transition(step) for step in self._synchronised(event, list(steps.values()))]
            self._by_action.setdefault(action, []).extend(transitions)
            self.transitions += transitions
            self.events.append(event)

    def earned(self, reward: Reward) -> Expression:
        """What one item of a reward structure earns per unit time."""
        guard = self._scope.value(reward.guard, "bool", "the guard of a reward")
        value = self._scope.value(reward.value, "double", "a reward")
        if reward.action is None:
            return ex.where(guard, value)
        line, action = reward.action
        if action not in self._by_action:
            known = [name for name in self._by_action if name]
            raise InputError(f"line {line}: no command has the action {action}; {suggestion(action, known)}")
        taken = self._by_action[action]
        return ex.total(ex.where(ex.all_of([guard, one.guard]), one.rate * value) for one in taken)

    def _steps(self, command: Command, instance: Instance) -> Iterator[_Firing]:
        guard = self._scope.value(command.guard, "bool", "the guard", instance)
        for update in command.updates:
            rate = self._scope.value(update.rate, "double", "the rate", instance) if update.rate else ex.ONE
            needed = ex.conjuncts(guard)
            if rate.parameters and self._box.span(rate)[0] >= 0:  # In `k*x > 0 -> k*x`, k is no threshold.
                needed = tuple(part for part in needed if part is not ex.compare(">", rate, 0))
            yield _Firing(
                (command.action.line,), ex.all_of(needed), (rate,), self._values(update, command, instance)
            )

    def _values(self, update: Alternative, command: Command, instance: Instance) -> dict[int, Expression]:
        values, owners = {}, self._scope.owners
        for token, tree in update.assignments:
            name = instance.renamed(token)
            if name not in owners:
                raise error_at(token, f"unknown variable {name}; {suggestion(name, owners)}")
            if owners[name] is None and command.action.name:
                raise error_at(token, f"a command with an action cannot change the global variable {name}")
            if owners[name] not in (None, instance.name):
                raise error_at(
                    token, f"{instance.name} cannot change {name}, which belongs to {owners[name]}"
                )
            if self._indices[name] in values:
                raise error_at(token, f"{name} is given two new values at once")
            kind = self._scope.kind_of(name)
            values[self._indices[name]] = self._scope.value(tree, kind, f"the new value of {name}", instance)
        return values

    def _synchronised(self, event: str, modules: list[list[_Firing]]) -> list[_Firing]:
        """Every way to take one step from each of `modules`, less those whose guards exclude each other."""
        joint = [_Firing((), ex.TRUE, (), {})]
        for steps in modules:
            if len(self.transitions) + len(joint) * len(steps) > MAX_TRANSITIONS:
                raise InputError(
                    f"line {steps[0].lines[0]}: with {event}, the model has too many transitions; "
                    f"the limit is {MAX_TRANSITIONS:,}"
                )
            joint = [
                _Firing(a.lines + b.lines, guard, a.rates + b.rates, {**a.values, **b.values})
                for a in joint
                for b in steps
                if self._may_hold(guard := ex.all_of([a.guard, b.guard]))
            ]
        return joint

    def _may_hold(self, guard: Expression) -> bool:
        read = members(guard.counters, len(self._indices)).nonzero()[0].tolist()
        sides = (self._box.side(index, guard) for index in read)
        return guard is not ex.FALSE and all(low <= high for low, high in sides)

    def _transition(self, step: _Firing) -> Transition:
        lines = list(dict.fromkeys(step.lines))
        place = f"line{'s' * (len(lines) > 1)} {', '.join(map(str, lines))}"
        rate, change = ex.ONE, {}
        for line, factor in zip(step.lines, step.rates, strict=True):
            rate *= factor
            if sum(other is not ex.ONE for other in step.rates) > 1:  # Two negative rates must not cancel.
                self.checks.append(
                    Check(subject=f"line {line}: its rate", value=factor, given=step.guard, low=0)
                )
        for index, value in step.values.items():
            # Where the guard fixes the old value, as in `s=1 -> (s'=2)`, the change is a constant.
            amount = value - ex.counter(index)
            least, most = self._box.span(amount, step.guard)
            amount = ex.number(least) if least == most and not amount.parameters else amount
            if amount is not ex.ZERO:
                change[index] = amount
        return Transition(event=len(self.events), rate=rate, guard=step.guard, change=change, place=place)
