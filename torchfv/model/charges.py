"""The parts of a network's cost, under the names that a user knows them by."""

from collections.abc import Iterator
from typing import NamedTuple

from torchfv.model.expressions import expression as ex
from torchfv.model.expressions.expression import ZERO, Expression
from torchfv.model.expressions.trees import without_parameters
from torchfv.model.model import Model


class Charge(NamedTuple):
    """A part of the cost.

    Attributes:
        name: what is charged for, such as `arrive blocked`.
        rate: its cost per unit time, of the counters and the policy's outputs.
        price: what is charged where it applies, and zero elsewhere. It reads only the counters.
        blocked: whether it is charged for a block.
    """

    name: str
    rate: Expression
    price: Expression
    blocked: bool = False


def charges_of(model: Model) -> Iterator[Charge]:
    """The charges, whose rates add up to `model.cost`."""
    for one, flow in zip(model.transitions, model.flows, strict=True):
        if one.cost is not ZERO:
            name = model.events[one.event].name + " blocked" * one.blocked
            yield Charge(name, flow * model.finite(one.cost, one), ex.where(one.guard, one.cost), one.blocked)
    for target in model.targets:
        if target.cost is not ZERO:
            stay = ex.where(target.condition, target.cost)
            yield Charge(f"target {target.name}", stay, stay)
    yield from _holding(model)


def _holding(model: Model) -> Iterator[Charge]:
    """A charge for each counter, if each has a fixed price."""
    (cost,) = without_parameters([model.holding_cost])
    if cost.linear is None or cost.linear.constant:
        yield Charge("holding cost", cost, cost)
        return
    for index, price in cost.linear.weights.items():
        yield Charge(f"holding {model.counter_names[index]}", price * ex.counter(index), ex.ONE)
