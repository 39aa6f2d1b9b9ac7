"""Builds an estimator, critic or learner from its name and options."""

import dataclasses
import importlib
from collections.abc import Mapping
from typing import Any

from torchfv.errors import InputError, check_choice


def build(kind: str, table: Mapping[str, str], name: str, options: Mapping[str, Any] | None = None) -> Any:
    """Instantiate the dataclass that `table` lists under `name` as "module:Class".

    The import is deferred so that a method nobody asked for costs no start-up time, and so that the
    methods named `exact` are the only ones that load `torchfv.exact`.
    """
    module, _, attribute = table[check_choice(kind, name, table)].partition(":")
    method = getattr(importlib.import_module(module), attribute)
    known = [field.name for field in dataclasses.fields(method) if field.init]
    for key in options or {}:
        if key not in known:
            raise InputError(f"{kind}.{key}: unknown key; {kind}={name} takes {', '.join(known) or 'none'}")
    return method(**(options or {}))
