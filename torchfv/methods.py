"""Builds an estimator, critic or learner from its name and options."""

import dataclasses
import pkgutil
from collections.abc import Mapping, Sequence
from typing import Any

from torchfv.errors import InputError, check_choice

_NEEDS: dict[str, list[tuple[str, ...]]] = {
    "estimator": [("estimate", "sample")],
    "critic": [("differences",), ("evaluate",)],
    "learner": [("learn",)],
}
"""For each kind, the sets of methods of which a user's own object must have one."""


def build(kind: str, table: Mapping[str, str], method: Any, options: Mapping[str, Any] | None = None) -> Any:
    """Return the method that a name stands for, or a user's own object once it is checked.

    The import is deferred so that a method nobody asked for costs no start-up time, and so that the
    methods named `exact` are the only ones that load `torchfv.exact`.

    Args:
        kind: "estimator", "critic" or "learner".
        table: name -> "module:Class", a dataclass of options.
        method: a name in `table`, or an instance of the protocol.
        options: the keyword arguments of a named method.
    """
    if not isinstance(method, str):
        return _checked(kind, method, options)
    known = _keys(table[check_choice(kind, method, table)])
    for key in options or {}:
        if key not in known:
            raise InputError(f"{kind}.{key}: unknown key; {kind}={method} takes {', '.join(known) or 'none'}")
    return pkgutil.resolve_name(table[method])(**(options or {}))


def offers(method: object, feature: str) -> bool:
    """Whether a method has a `feature`, which is one of the optional members that its protocol lists."""
    return bool(getattr(method, feature, False))


def first_taking(table: Mapping[str, str], names: Sequence[str], options: Mapping[str, Any] | None) -> str:
    """The first of `names` that takes all the `options`, or else the very first."""
    return next((name for name in names if set(options or ()) <= set(_keys(table[name]))), names[0])


def _keys(path: str) -> list[str]:
    return [field.name for field in dataclasses.fields(pkgutil.resolve_name(path)) if field.init]


def _checked(kind: str, method: Any, options: Mapping[str, Any] | None) -> Any:
    if isinstance(method, type):
        raise InputError(f"{kind}: must be a name or an instance, got the class {method.__name__}")
    if not any(all(callable(getattr(method, name, None)) for name in needs) for needs in _NEEDS[kind]):
        needs = " and ".join(_NEEDS[kind][0])
        raise InputError(f"{kind}: must be a name, or an object with {needs}; got {method!r:.60}")
    if options:
        raise InputError(f"{kind}_options: go with a method's name; give your {kind} its options yourself")
    return method
