"""The named numbers of a description, and which of them derivatives are taken in."""

from __future__ import annotations

import math
import sys
from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any

from torchfv.errors import InputError, check_number
from torchfv.model.expressions import expression as ex
from torchfv.model.expressions.expression import Expression
from torchfv.model.expressions.parser import parse, suggestion
from torchfv.model.expressions.trees import members, nodes, without_parameters
from torchfv.model.readers.description import shown

if TYPE_CHECKING:
    import torch

    from torchfv.model.model import Model


def is_tensor(value: object) -> bool:
    """Whether `value` is a torch tensor, found out without importing torch."""
    return isinstance(value, getattr(sys.modules.get("torch"), "Tensor", ()))


def as_number(key: str, value: Any, low: float = -math.inf, high: float = math.inf, **options: bool) -> float:
    """`check_number` for a number or a tensor with one element."""
    if is_tensor(value):
        if value.numel() != 1:
            raise InputError(f"{key}: must be one number, got a tensor of shape {list(value.shape)}")
        value = value.item()
    return check_number(key, value, low, high, **options)


class Parameters:
    """What a reader asks for the value of each parameter while it builds one model.

    Args:
        overrides: name -> a number, a tensor or an expression, in place of the default.
        wanted: the names in which derivatives are wanted, besides tensors that require a gradient.

    Attributes:
        values: the value of each parameter that was declared.
        marked: the name and the value of each `parameter` node, in the order of their indices.
        tensors: those that are tensors, by name. A tensor given in place of a number is named by its key.
        rigid: for each marked name in which the model is not smooth, a key where that shows.
    """

    def __init__(self, overrides: Mapping[str, Any], wanted: Collection[str] = ()) -> None:
        self.overrides, self.wanted = overrides, wanted
        self.values: dict[str, float] = {}
        self.marked: dict[str, float] = {}
        self.tensors: dict[str, torch.Tensor] = {}
        self.rigid: dict[str, str] = {}
        self._declared: dict[str, Expression] = {}

    def declare(self, name: str, default: Any) -> Expression:
        """Return what stands for the parameter `name`: its override if it has one, and else `default`.

        Either may be a number, a tensor, an expression of earlier parameters, or the text of one.
        """
        key, value = f"parameters.{name}", self.overrides.get(name, default)
        if isinstance(value, str):
            value = parse(key, value, self._declared)
        elif isinstance(value, bool):
            value = float(value)
        node = self._declared[name] = self._node(name, key, value)
        self.values[name] = check_number(key, without_parameters([node])[0].constant)
        return node

    def number(self, key: str, value: Any) -> Expression:
        """Return what stands for a number or a tensor that is given at `key`."""
        return self._node(key, key, value)

    def fixed(self, key: str, expression: Expression) -> Expression:
        """Return `expression` without `parameter` nodes, for a place such as a capacity that has no slope."""
        for name, is_read in zip(self.marked, members(expression.parameters, len(self.marked)), strict=True):
            if is_read:
                self.rigid.setdefault(name, key)
        return without_parameters([expression])[0]

    def inspect(self, model: Model) -> None:
        """Refuse overrides that the reader never asked for, and find the rest of `rigid` in its `model`."""
        for name in self.overrides.keys() - self.values.keys():
            raise InputError(
                f"parameters.{shown(name)}: unknown parameter; {suggestion(shown(name), self.values)}"
            )
        if not self.marked:
            return
        smooth = [("holding_costs", model.holding_cost)]
        for one in model.transitions:
            smooth += [(one.place, one.rate), (one.place, one.cost)]
            for part in (one.guard, *one.change.values()):
                self.fixed(one.place, part)
        for target in model.targets:
            smooth.append((f"targets.{target.name}", target.cost))
            self.fixed(f"targets.{target.name}", target.condition)
        for measure in model.measures:
            parts = (measure.formula, *measure.terms)
            smooth += [(f"measures.{measure.name}", part) for part in parts if isinstance(part, Expression)]
        for key, expression in smooth:
            for node in nodes([expression] if expression.parameters else []):
                if node.op in ("within", "floor") or (node.op in ("min", "max", "abs") and node.counters):
                    self.fixed(key, node)

    def _node(self, name: str, key: str, value: Any) -> Expression:
        node = value if isinstance(value, Expression) else ex.number(as_number(key, value))
        if is_tensor(value):
            self.tensors[name] = value
        if name not in self.wanted and not (is_tensor(value) and value.requires_grad):
            return node
        self.marked[name] = without_parameters([node])[0].value
        return ex.parameter(list(self.marked).index(name), node)
