"""The network that users hold: a description, and the model that it means at present."""

from __future__ import annotations

import copy
import dataclasses
import os
from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

from torchfv.errors import InputError
from torchfv.model.expressions import expression as ex
from torchfv.model.expressions.parser import parse, suggestion
from torchfv.model.model import Model
from torchfv.model.parts import Target
from torchfv.model.readers.description import check_section, shown
from torchfv.model.readers.lowering import lower
from torchfv.model.readers.parameters import Parameters

if TYPE_CHECKING:
    import torch

Reader = Callable[[Parameters], Model]
"""Builds a model, asking its argument for the value of each parameter. It must be picklable."""


class Network:
    """A continuous-time Markov chain on integer counters, which a policy may control.

    The arguments are the sections of a network file, as plain mappings. Any number may be the text of an
    expression. A parameter, a rate or a cost may be a torch tensor with one element: the network follows its
    value, and estimates are differentiable in it.

    Args:
        counters: name -> initial value.
        events: name -> `{rate, change}`, and optionally `per`, `servers`, `when`, `cost`, `controlled`,
            `block_cost`, `on_block` and `arrival`.
        limits: name -> `{usage, capacity}`; the sum of usage x counter never exceeds the capacity.
        targets: name -> `{when}` or `{usage, at_least}`, and optionally `cost`, per unit time in the target.
        holding_costs: counter -> cost per unit and unit time.
        parameters: name -> a number, or an expression of earlier parameters.
        measures: name -> an expression of `mean(EXPRESSION)` and `flow(EVENT)`.
        decisions: name -> option -> the list of events that the option enables.
    """

    sections: Mapping[str, Any] | None = None
    """The description as it was given, if it was given in these sections."""

    cost_name = "the cost"
    """What messages call the cost, which in a variant may stand for something else."""

    def __init__(
        self,
        counters: Mapping[str, Any],
        events: Mapping[str, Mapping[str, Any]],
        limits: Mapping[str, Mapping[str, Any]] | None = None,
        targets: Mapping[str, Mapping[str, Any]] | None = None,
        holding_costs: Mapping[str, Any] | None = None,
        *,
        parameters: Mapping[str, Any] | None = None,
        measures: Mapping[str, str] | None = None,
        decisions: Mapping[str, Mapping[str, list[str]]] | None = None,
    ) -> None:
        sections = {
            "counters": counters,
            "events": events,
            "limits": limits,
            "targets": targets,
            "holding_costs": holding_costs,
            "parameters": parameters,
            "measures": measures,
            "decisions": decisions,
        }
        self._start(partial(lower, _copied(sections)), {})
        self.sections = _copied(sections)

    @classmethod
    def from_file(
        cls,
        path: str | os.PathLike[str],
        parameters: Mapping[str, Any] | None = None,
        targets: Mapping[str, str] | None = None,
    ) -> Network:
        """Read a network file, in YAML or JSON, or a CTMC in the PRISM language.

        Args:
            path: the file. PRISM models end in `.prism` or `.sm`.
            parameters: name -> a number, a tensor or an expression, in place of the file's value.
            targets: name -> a condition. These are reported in place of the file's targets, whose costs stay.
        """
        from torchfv.model.readers import prism
        from torchfv.model.readers.network_file import naming_file, read_sections

        with naming_file(path):
            if os.path.splitext(path)[1].lower() in prism.SUFFIXES:
                return cls.from_reader(prism.reader(path, check_section("targets", targets)), parameters)
            sections = read_sections(path)
            network = cls.from_reader(partial(lower, sections), parameters, targets)
        network.sections = sections
        return network

    @classmethod
    def from_reader(
        cls,
        reader: Reader,
        parameters: Mapping[str, Any] | None = None,
        targets: Mapping[str, str] | None = None,
    ) -> Network:
        """The network that `reader` builds, with `parameters` and `targets` as in `from_file`."""
        network = cls.__new__(cls)
        if targets := dict(check_section("targets", targets)):
            reader = partial(_with_targets, reader, targets)
        network._start(reader, dict(check_section("parameters", parameters)))
        return network

    @property
    def model(self) -> Model:
        """What the network means. It is the same object for as long as no tensor changes."""
        if self._tensor_values() != self._built_from:
            self._build()
        return self._model

    @property
    def parameters(self) -> dict[str, float]:
        """The value of each parameter."""
        _ = self.model
        return dict(self._parameters.values)

    @property
    def tensors(self) -> dict[str, torch.Tensor]:
        """The tensors that require a gradient, by their names in `model.parameters`."""
        return {name: tensor for name, tensor in self._parameters.tensors.items() if tensor.requires_grad}

    def differentiated(self, names: Collection[str] | None = None) -> Network:
        """A copy whose model has derivatives in the parameters `names`; by default in all that allow it."""
        if names is None:
            trial = Parameters(self._overrides, self.parameters)
            trial.inspect(self._reader(trial))
            names = [name for name in self.parameters if name not in trial.rigid]
        for name in set(names) - self.parameters.keys():
            raise InputError(
                f"parameters.{shown(name)}: unknown parameter; {suggestion(shown(name), self.parameters)}"
            )
        network = copy.copy(self)
        network._start(self._reader, self._overrides, tuple(names))
        return network

    def __repr__(self) -> str:
        events = [event.name for event in self._model.events]
        return f"Network(counters={list(self._model.counter_names)}, events={events})"

    def _start(self, reader: Reader, overrides: Mapping[str, Any], wanted: tuple[str, ...] = ()) -> None:
        self._reader, self._overrides, self._wanted = reader, overrides, wanted
        self._build()

    def _build(self) -> None:
        parameters = Parameters(self._overrides, self._wanted)
        model = self._reader(parameters)
        parameters.inspect(model)
        for name, key in parameters.rigid.items():
            subject = f"parameters.{name}" if name in parameters.values else name
            raise InputError(
                f"{subject}: has no gradient, since it sets a size, a threshold or a change in {key}; "
                "compare runs at several values instead"
            )
        self._model = dataclasses.replace(model, parameters=parameters.marked)
        self._parameters = parameters
        self._built_from = self._tensor_values()

    def _tensor_values(self) -> list[tuple[float, bool]]:
        return [(tensor.item(), tensor.requires_grad) for tensor in self._parameters.tensors.values()]


def _with_targets(reader: Reader, conditions: Mapping[str, Any], parameters: Parameters) -> Model:
    model = reader(parameters)
    names = {target.name: target.condition for target in model.targets} | dict(model.names)
    targets = []
    for name, text in conditions.items():
        if not isinstance(text, str):
            raise InputError(f"targets.{name}: must be a condition such as 'jobs >= 10', got {shown(text)}")
        targets.append(Target(name, ex.truth(parse(f"targets.{name}", text, names))))
    stays = [ex.where(target.condition, target.cost) for target in model.targets]
    return dataclasses.replace(
        model, targets=tuple(targets), holding_cost=ex.total([*stays, model.holding_cost])
    )


def _copied(value: Any, depth: int = 5) -> Any:
    """A copy of the mappings and lists of a description, which shares its tensors."""
    if isinstance(value, Mapping) and depth:
        return {key: _copied(entry, depth - 1) for key, entry in value.items()}
    return list(value) if isinstance(value, list) else value


def model_of(system: object) -> Model | None:
    """The rates and the structure that a system offers; None for one that can only be sampled."""
    return system.model if isinstance(system, Network) else None
