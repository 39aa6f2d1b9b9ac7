"""Lowers the sections of a network file to a `Model`. All that the shorthand means is here."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from torchfv.errors import InputError, check_integer, check_number
from torchfv.model import checks
from torchfv.model.expressions import expression as ex
from torchfv.model.expressions.expression import ONE, TRUE, ZERO, Expression
from torchfv.model.expressions.linear import LinearForm
from torchfv.model.expressions.parser import parse, parse_measure
from torchfv.model.expressions.spans import Box
from torchfv.model.expressions.trees import without_parameters
from torchfv.model.model import Model
from torchfv.model.parts import (
    MAX_AMOUNT,
    MAX_COUNT,
    Check,
    Counter,
    Decision,
    Event,
    Load,
    Measure,
    Target,
    Transition,
)
from torchfv.model.readers.description import (
    check_flag,
    check_keys,
    check_mapping,
    check_name,
    check_section,
    shown,
)
from torchfv.model.readers.parameters import Parameters

Change = Mapping[int, Expression]

_RESIDUE = 1e-14
"""Some tens of rounding errors."""
_EVENT_KEYS = ("change", "per", "servers", "when", "cost", "controlled", "block_cost", "on_block", "arrival")


def lower(sections: Mapping[str, Any], parameters: Parameters) -> Model:
    """Check the `sections` of a description, and return what they mean."""
    return _Lowering(sections, parameters).model()


class _Lowering:
    def __init__(self, sections: Mapping[str, Any], parameters: Parameters) -> None:
        self.sections, self.parameters = sections, parameters
        self.initial = self._section("counters", required=True)
        self.columns = {name: index for index, name in enumerate(self.initial)}
        self.event_numbers = {
            name: index for index, name in enumerate(self._section("events", required=True))
        }
        self.names = {name: ex.counter(index) for name, index in self.columns.items()}
        for name, value in self._section("parameters").items():
            if name in self.columns:
                raise InputError(f"parameters.{name}: is also the name of a counter")
            self.names[name] = parameters.declare(name, value)
        self.box = Box([0.0] * len(self.columns), [math.inf] * len(self.columns))
        self.notes: list[str] = []
        self.checks: list[Check] = []
        self.limits: list[Load] = []
        self.usages: list[list[tuple[int, float]]] = [[] for _ in self.columns]
        """For each counter, the limits that it is in and its weight there."""
        self.room: dict[tuple[int, Expression], Expression] = {}

    def model(self) -> Model:
        counters = tuple(
            Counter(name, self._fixed(f"counters.{name}", value, check_integer, 0, MAX_COUNT))
            for name, value in self.initial.items()
        )
        for name, row in self._rows("limits", ("usage", "capacity"), ()).items():
            self._add_limit(name, row, [counter.initial for counter in counters])
        decisions = tuple(self._decision(*entry) for entry in self._section("decisions").items())
        events, transitions = self._events(decisions)
        targets = self._rows("targets", (), ("when", "usage", "at_least", "cost"))
        holding = self.sections.get("holding_costs")
        prices = self._by_counter("holding_costs", {} if holding is None else holding, self._amount)
        return Model(
            counters=counters,
            events=events,
            transitions=transitions,
            limits=tuple(self.limits),
            targets=tuple(self._target(*entry) for entry in targets.items()),
            holding_cost=ex.total(price * ex.counter(index) for index, price in prices.items()),
            decisions=decisions,
            measures=tuple(self._measure(*entry) for entry in self._section("measures").items()),
            checks=tuple(self.checks),
            names=self.names,
            notes=tuple(self.notes),
        )

    def _events(self, decisions: tuple[Decision, ...]) -> tuple[tuple[Event, ...], tuple[Transition, ...]]:
        rows = self._rows("events", ("rate",), _EVENT_KEYS)
        controlled = [
            name
            for name, row in rows.items()
            if check_flag(f"events.{name}.controlled", row.get("controlled", False))
        ]
        acceptances = {name: ex.output(column) for column, name in enumerate(controlled)}
        shares = _option_shares(decisions, first_column=len(controlled))
        events, firings, blocks, adding, priced = [], [], [], [], []
        for (name, row), number in zip(rows.items(), self.event_numbers.values(), strict=True):
            offer = self._offer(f"events.{name}", row, number, shares.get(number))
            fits, accepted = self._fits(offer.change), acceptances.get(name, ONE)
            block = dataclasses.replace(
                offer,
                change=self._by_counter(f"{offer.place}.on_block", row.get("on_block", {}), self._step),
                cost=self._amount(f"{offer.place}.block_cost", row.get("block_cost", 0)),
                blocked=True,
            )
            firings.append(
                dataclasses.replace(offer, guard=ex.all_of([offer.guard, fits]), share=accepted * offer.share)
            )
            blockable = name in acceptances or fits is not TRUE
            blocks += self._blocks(block, fits, accepted) if blockable else []
            offered = ex.where(offer.guard, offer.rate) * offer.share if blockable else None
            events.append(Event(name, offered, controlled=name in acceptances))
            adding.append(self._only_adds(offer))
            priced.append(adding[-1] and (name in acceptances or self.box.span(block.cost) != (0, 0)))
        for number, by_default in enumerate(priced if any(priced) else adding):
            name = events[number].name
            arrival = check_flag(f"events.{name}.arrival", rows[name].get("arrival", by_default))
            events[number] = dataclasses.replace(events[number], arrival=arrival)
        return tuple(events), (*firings, *blocks)

    def _offer(self, key: str, row: Mapping[str, Any], event: int, share: Expression | None) -> Transition:
        """The event as it would be with no limits and no rejections."""
        rate = self._without_residue(self._amount(f"{key}.rate", row["rate"]))
        if "per" in row:
            busy = ex.counter(check_name(f"{key}.per", "counter", row["per"], self.columns))
            if "servers" in row:
                busy = ex.minimum(busy, self._fixed(f"{key}.servers", row["servers"], check_integer, 1))
            rate *= busy
        elif "servers" in row:
            raise InputError(f"{key}.servers: needs `per`, the counter that the servers work on")
        change = self._by_counter(f"{key}.change", row.get("change", {}), self._step)
        written = any(isinstance(step, str) for step in row.get("change", {}).values())
        if not (change or written or share is not None or row.keys() & {"cost", "when"}):
            cause = "must give some counter a value other than 0" if "change" in row else "is missing"
            raise InputError(f"{key}.change: {cause}")
        offer = Transition(
            event=event,
            rate=rate,
            guard=self._condition(f"{key}.when", row.get("when", True)),
            change=change,
            cost=self._amount(f"{key}.cost", row.get("cost", 0)),
            share=ONE if share is None else share,
            place=key,
        )
        return dataclasses.replace(offer, guard=ex.all_of([offer.guard, self._stays_non_negative(offer)]))

    def _without_residue(self, rate: Expression) -> Expression:
        """A difference that cancels but for rounding, such as 0.3 - 0.1 n at n = 3, is made exactly zero."""
        if rate.op in ("mul", "div"):
            return ex.rebuild(rate, [self._without_residue(arg) for arg in rate.args])
        if rate.op != "add" or rate.whole or not rate.counters or self.box.span(rate)[0] >= 0:
            return rate
        size, first = (ex.apply("abs", node) for node in without_parameters([rate, rate.args[0]]))
        return ex.where(ex.compare("<", size, _RESIDUE * first), 0, rate)

    def _blocks(self, block: Transition, fits: Expression, accepted: Expression) -> list[Transition]:
        """A blocked event's transitions: one makes the change `on_block`, and one is for when it cannot."""
        if accepted is ONE:
            block = dataclasses.replace(block, guard=ex.all_of([block.guard, ex.negation(fits)]))
        else:
            block = dataclasses.replace(block, share=(1 - ex.where(fits, accepted)) * block.share)
        needs = ex.conjuncts(ex.all_of([self._stays_non_negative(block), self._fits(block.change)]))
        possible = ex.all_of(need for need in needs if need not in ex.conjuncts(block.guard))
        blocks = (
            dataclasses.replace(block, guard=ex.all_of([block.guard, possible])),
            dataclasses.replace(block, guard=ex.all_of([block.guard, ex.negation(possible)]), change={}),
        )
        return [one for one in blocks if one.guard is not ex.FALSE]

    def _stays_non_negative(self, transition: Transition) -> Expression:
        """Whether its change leaves no counter negative. A change is checked here, before it is judged."""
        conditions = []
        for index, step in transition.change.items():
            if step.constant is None:
                subject = f"{transition.place}: its change of {list(self.columns)[index]}"
                self.checks.append(checks.of_change(subject, step, transition.enabled))
            if self.box.span(value := ex.counter(index) + step)[0] < 0:
                conditions.append(ex.compare(">=", value, 0))
        return ex.all_of(conditions)

    def _fits(self, change: Change) -> Expression:
        """Whether `change` keeps within every limit."""
        demands: dict[int, list[Expression]] = {}
        for index, step in change.items():
            for limit, weight in self.usages[index]:
                demands.setdefault(limit, []).append(weight * step)
        return ex.all_of(self._has_room(limit, ex.total(demands[limit])) for limit in sorted(demands))

    def _has_room(self, number: int, demand: Expression) -> Expression:
        if (number, demand) not in self.room:
            limit = self.limits[number]
            load = ex.from_linear(
                LinearForm({int(i): limit.weights[i] for i in np.flatnonzero(limit.weights)})
            )
            harmless = self.box.span(demand)[1] <= 0
            self.room[number, demand] = TRUE if harmless else ex.compare("<=", load + demand, limit.bound)
        return self.room[number, demand]

    def _only_adds(self, offer: Transition) -> bool:
        spans = [self.box.span(step, offer.guard) for step in offer.change.values()]
        return all(low >= 0 for low, _ in spans) and any(high > 0 for _, high in spans)

    def _add_limit(self, name: str, row: Mapping[str, Any], initial: list[float]) -> None:
        usage = self._usage(f"limits.{name}.usage", row["usage"])
        capacity = self._size(f"limits.{name}.capacity", row["capacity"])
        weights, bound = usage.at_most(capacity, len(self.columns))
        if weights @ initial > bound:
            raise InputError(
                f"limits.{name}: the counters start outside this limit, of capacity {capacity:g}"
            )
        if (
            all(size.is_integer() for size in usage.weights.values())
            and abs(capacity - round(capacity)) > 1e-9
        ):
            self.notes.append(
                f"limits.{name}: the capacity {capacity:g} acts as {math.floor(capacity)}, "
                "since every usage is a whole number."
            )
        for index in usage.weights:
            self.usages[index].append((len(self.limits), weights[index]))
        self.limits.append(Load(name, weights, bound))

    def _target(self, name: str, row: Mapping[str, Any]) -> Target:
        key = f"targets.{name}"
        if "when" in row and row.keys() & {"usage", "at_least"}:
            raise InputError(f"{key}: give either `when`, or `usage` and `at_least`, but not both")
        if "when" in row:
            condition = self._condition(f"{key}.when", row["when"])
        else:
            check_keys(key, row, ("usage", "at_least"), ("cost",))
            load = ex.from_linear(self._usage(f"{key}.usage", row["usage"]))
            condition = ex.compare(">=", load, self._size(f"{key}.at_least", row["at_least"]))
        return Target(name, condition, self._amount(f"{key}.cost", row.get("cost", 0)))

    def _decision(self, name: str, options: object) -> Decision:
        chosen = {}
        for option, events in check_section(f"decisions.{name}", options).items():
            key = f"decisions.{name}.{option}"
            listed = [] if events is None else [events] if isinstance(events, str) else events
            if not isinstance(listed, list | tuple):
                raise InputError(f"{key}: must be a list of events, got {shown(events, quoted=True)}")
            numbers = (check_name(key, "event", event, self.event_numbers) for event in listed)
            chosen[option] = tuple(dict.fromkeys(numbers))
        if len(chosen) < 2:
            raise InputError(
                f"decisions.{name}: must have at least two options; `idle: []` is one that does nothing"
            )
        return Decision(name, chosen)

    def _measure(self, name: str, text: object) -> Measure:
        if not isinstance(text, str):
            raise InputError(f"measures.{name}: must be an expression, got {shown(text, quoted=True)}")
        return parse_measure(name, text, self.names, self.event_numbers)

    def _section(self, name: str, *, required: bool = False) -> Mapping[str, Any]:
        return check_section(name, self.sections.get(name), required=required)

    def _rows(self, section: str, required: tuple[str, ...], optional: tuple[str, ...]) -> dict[str, Any]:
        entries = self._section(section).items()
        return {name: check_keys(f"{section}.{name}", row, required, optional) for name, row in entries}

    def _by_counter(self, key: str, value: object, read: Callable[[str, Any], Expression]) -> Change:
        """The entries of a mapping from counters, less those that are zero."""
        entries = {
            check_name(key, "counter", name, self.columns): read(f"{key}.{name}", entry)
            for name, entry in check_mapping(key, value).items()
        }
        return {index: entries[index] for index in sorted(entries) if entries[index] is not ZERO}

    def _usage(self, key: str, value: object) -> LinearForm:
        sizes = self._by_counter(key, value, lambda key, entry: ex.number(self._size(key, entry)))
        if not sizes:
            raise InputError(f"{key}: must give some counter a value other than 0")
        return LinearForm({index: size.value for index, size in sizes.items()})

    def _expression(self, key: str, value: Any) -> Expression:
        return parse(key, value, self.names) if isinstance(value, str) else self.parameters.number(key, value)

    def _condition(self, key: str, value: Any) -> Expression:
        node = ex.number(value) if isinstance(value, bool) else self._expression(key, value)
        return ex.truth(self.parameters.fixed(key, node))

    def _amount(self, key: str, value: Any) -> Expression:
        """A rate or a cost."""
        node = self._expression(key, value)
        if not node.counters:
            check_number(key, without_parameters([node])[0].constant, 0, MAX_AMOUNT)
        return node

    def _step(self, key: str, value: Any) -> Expression:
        node = self.parameters.fixed(key, self._expression(key, value))
        return node if node.counters else ex.number(check_integer(key, node.value, -MAX_COUNT, MAX_COUNT))

    def _size(self, key: str, value: Any) -> float:
        return self._fixed(key, value, check_number, -MAX_AMOUNT, MAX_AMOUNT)

    def _fixed(self, key: str, value: Any, check: Callable[..., float], *ends: float) -> float:
        """A number that is part of the structure."""
        node = self.parameters.fixed(key, self._expression(key, value))
        if node.counters:
            raise InputError(f"{key}: must be the same in every state, so it cannot use a counter")
        return float(check(key, node.value, *ends))


def _option_shares(decisions: tuple[Decision, ...], first_column: int) -> dict[int, Expression]:
    """For each event in a decision, the probability that every such decision takes an option that has it."""
    shares: dict[int, Expression] = {}
    for decision in decisions:
        columns: dict[int, list[Expression]] = {}
        for column, events in enumerate(decision.options.values(), first_column):
            for event in events:
                columns.setdefault(event, []).append(ex.output(column))
        shares |= {event: shares.get(event, ONE) * ex.total(parts) for event, parts in columns.items()}
        first_column += len(decision.options)
    return shares
