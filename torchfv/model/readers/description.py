"""Checks the shape of a description: its sections, their keys and their names."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from torchfv.errors import InputError
from torchfv.model.expressions.parser import suggestion

REQUIRED_SECTIONS = ("counters", "events")
OPTIONAL_SECTIONS = ("limits", "targets", "holding_costs", "parameters", "measures", "decisions")
MAX_ENTRIES = {"events": 2000} | dict.fromkeys(
    ("counters", "limits", "targets", "parameters", "measures", "decisions"), 500
)
MAX_NAME_LENGTH = 200


def check_keys(key: str, value: object, required: Sequence[str], optional: Sequence[str]) -> dict[str, Any]:
    """Return the entries of a mapping with fixed keys, less the optional ones that are None."""
    given, known = check_mapping(key or "the top level", value), [*required, *optional]
    prefix = key and f"{key}."
    for name in given:
        if name not in known:
            after_comma = given[name] is None and str(name)[:1].isdigit()
            hint = "write numbers with a decimal point, and no comma" if after_comma else _hint(name, known)
            raise InputError(f"{prefix}{shown(name)}: unknown key; {hint}")
    for name in required:
        if given.get(name) is None:
            raise InputError(f"{prefix}{name}: is missing")
    return {name: entry for name, entry in given.items() if entry is not None}


def check_mapping(key: str, value: object) -> Mapping[Any, Any]:
    """Return `value` if it is a mapping."""
    if not isinstance(value, Mapping):
        raise InputError(f"{key}: must be a mapping of names to values, got {shown(value, quoted=True)}")
    return value


def check_section(key: str, value: object, *, required: bool = False) -> Mapping[str, Any]:
    """Return a mapping whose keys are names that the user chose. None stands for an empty one."""
    entries = check_mapping(key, {} if value is None else value)
    if required and not entries:
        raise InputError(f"{key}: must have at least one entry")
    if len(entries) > (limit := MAX_ENTRIES[key.partition(".")[0]]):
        raise InputError(f"{key}: has {len(entries)} entries, and the limit is {limit}")
    for name in entries:
        if not (isinstance(name, str) and name.strip() and name.isprintable()) or len(name) > MAX_NAME_LENGTH:
            raise InputError(
                f"{key}: a name must be printable text of 1 to {MAX_NAME_LENGTH} characters, got {name!r:.60}"
            )
    return entries


def check_name(key: str, kind: str, name: object, known: Mapping[str, int]) -> int:
    """Return the index of `name` among the `known` counters or events, which `kind` says."""
    if not isinstance(name, str) or name not in known:
        raise InputError(f"{key}: unknown {kind} {shown(name, quoted=True)}; {_hint(name, known)}")
    return known[name]


def check_flag(key: str, value: object) -> bool:
    """Return `value` if it is true or false."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{key}: must be true or false, got {shown(value, quoted=True)}")
    return bool(value)


def shown(value: object, *, quoted: bool = False) -> str:
    """A short form of `value` on one line."""
    plain = isinstance(value, str) and value.isprintable() and not quoted
    return " ".join(f"{value if plain else repr(value):.60}".splitlines())


def _hint(name: object, known: Collection[str]) -> str:
    return "put a space after the colon" if ":" in shown(name) else suggestion(shown(name), known)
