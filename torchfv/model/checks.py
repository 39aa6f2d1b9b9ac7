"""What must hold in every state that a network reaches, and what is said when it does not."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence

from torchfv.model.expressions import expression as ex
from torchfv.model.expressions.expression import Expression
from torchfv.model.expressions.spans import Box
from torchfv.model.parts import MAX_COUNT, Check, Counter, Measure, Target, Transition

MAX_COST = 1e270
"""A cost that depends on the state may grow to this, which leaves room for a rate and a time."""


def of_parts(
    counters: Sequence[Counter],
    transitions: Iterable[Transition],
    targets: Iterable[Target],
    holding_cost: Expression,
    measures: Iterable[Measure],
) -> Iterator[Check]:
    """The checks of a model's transitions, costs and measures."""
    for transition in transitions:
        yield from _of_transition(transition, counters)
    for target in targets:
        yield Check(
            subject=f"targets.{target.name}: its cost", value=target.cost, given=target.condition, low=0
        )
    yield Check(subject="holding_costs: their sum", value=holding_cost, low=0, high=MAX_COST)
    for measure in measures:
        subject = f"measures.{measure.name}: what it averages"
        yield from (Check(subject=subject, value=t) for t in measure.terms if isinstance(t, Expression))


def _of_transition(transition: Transition, counters: Sequence[Counter]) -> Iterator[Check]:
    """Its rate and its cost are finite and not negative, and its changes are whole and stay in range."""
    place, enabled = transition.place, transition.enabled
    yield Check(subject=f"{place}: its rate", value=transition.rate, given=transition.guard, low=0)
    yield Check(subject=f"{place}: its cost", value=transition.cost, given=enabled, low=0, high=MAX_COST)
    for index, step in transition.change.items():
        counter = counters[index]
        yield of_change(f"{place}: its change of {counter.name}", step, enabled)
        yield Check(
            subject=f"{place}: the new value of {counter.name}",
            value=ex.counter(index) + step,
            given=enabled,
            low=counter.low,
            high=counter.high,
        )


def of_change(subject: str, step: Expression, given: Expression) -> Check:
    """`step` is a whole number of modest size."""
    return Check(subject=subject, value=step, given=given, low=-MAX_COUNT, high=MAX_COUNT, whole=True)


def in_doubt(checks: Iterable[Check], box: Box) -> list[Check]:
    """The checks that interval arithmetic cannot show to pass everywhere in `box`."""
    doubtful = []
    for check in dict.fromkeys(checks):
        low, high = box.span(check.value, check.given)
        inside = check.low <= low and high <= check.high and math.isfinite(low)
        if check.given is not ex.FALSE and not (inside and (check.value.whole or not check.whole)):
            doubtful.append(check)
    return doubtful


def failure(check: Check) -> Expression:
    """The condition under which `check` fails."""
    passes = [ex.Expression("within", (check.value,), (float(check.low), float(check.high)))]
    if check.whole and not check.value.whole:
        passes.append(ex.compare("==", ex.floor(check.value), check.value))
    return ex.all_of([check.given, ex.negation(ex.all_of(passes))])


def message(check: Check, value: float, state: str) -> str:
    """Say that `check` found `value` in the state described by `state`."""
    if not math.isfinite(value):
        demand = "be finite"
    elif value < check.low:
        demand = f"be at least {check.low:g}"
    elif value > check.high:
        demand = f"be at most {check.high:g}"
    else:
        demand = "be a whole number"
    return f"{check.subject} is {value:.15g} at {state}, and must {demand}"
