"""Turns the overrides that people type into those that Hydra's grammar wants."""

import os
import re
from typing import Any

from omegaconf import OmegaConf

GROUPS = ("task", "env", "policy", "estimator", "critic", "learner", "experiment")
INPUT_PATHS = ("env.file", "policy.folder", "policy.file", "resume")
OUTPUT_PATHS = ("hydra.run.dir", "hydra.sweep.dir")

_EXPRESSIONS = ("env.parameters.", "env.targets.")
_IMPLIED = {"env._target_": "env=custom", "env.file": "env=network", "env.id": "env=gymnasium"}
_NOT_TEXT = re.compile(r"[-+]?[\d.][\d._e+-]*|null|true|false|nan|inf", re.IGNORECASE)
_OVERRIDE = re.compile(r"(\+{0,2})(\w[\w./@]*)=(.*)", re.DOTALL)
_QUOTED = re.compile(r"'([^']*)'|\"([^\"]*)\"")
_LABEL = re.compile(r'"[^\W\d]\w*"')
_SWEEP_FUNCTION = re.compile(r"(choice|range|glob)\(.*\)")


def translate(arguments: list[str]) -> list[str]:
    """Return the command line with paths quoted, and with no `+` needed or in the way.

    The options of a method are the fields of its class, which the config does not repeat: they are added
    here, and checked when the method is built.
    """
    sweeping = bool({"-m", "--multirun", "hydra.mode=MULTIRUN"} & set(arguments))
    matches = [_OVERRIDE.fullmatch(argument) for argument in arguments]
    keys = {match[2] for match in matches if match}
    chosen = {"env", "resume"} & keys or any(
        argument.startswith(("--config-n", "-cn")) for argument in arguments
    )
    implied = [] if chosen else [choice for key, choice in _IMPLIED.items() if key in keys][:1]
    overrides = [_override(*match.groups(), sweeping=sweeping) for match in matches if match]
    others = [argument for argument, match in zip(arguments, matches, strict=True) if not match]
    return implied + overrides + others


def literal(text: str) -> str:
    """Escape `text`, so that OmegaConf finds no interpolation in it."""
    return re.sub(r"(\\*)\$\{", lambda match: 2 * match[1] + r"\${", text)


def quoted(text: str) -> str:
    """Quote `text` for Hydra's override grammar."""
    return "'" + re.sub(r"(\\*)('|$)", lambda match: 2 * match[1] + (match[2] and r"\'"), text) + "'"


def unresolved(node: Any) -> Any:
    """Return `node` as plain data, with any `${` left as it stands."""
    return OmegaConf.to_container(node, resolve=False)


def _override(prefix: str, key: str, value: str, *, sweeping: bool) -> str:
    if key in GROUPS:
        prefix, value = "", quoted(value) if _NOT_TEXT.fullmatch(value) else value
    elif key.partition(".")[0] in GROUPS or key.startswith("constraints."):
        prefix = "++"
    if key in INPUT_PATHS and sweeping and not os.path.exists(value):
        if not _SWEEP_FUNCTION.fullmatch(value) and not value.startswith(("'", '"')):
            value = ",".join(map(_path, value.split(",")))
    elif key in INPUT_PATHS + OUTPUT_PATHS:
        value = _path(value)
    elif key.startswith(_EXPRESSIONS):
        value = _expressions(value)
    elif not value.isascii() and not value.startswith(("'", '"', "[", "{")):
        value = ",".join(map(quoted, value.split(",") if sweeping else [value]))
    return f"{prefix}{key}={value}"


def _expressions(value: str) -> str:
    """Quote an expression, or each of those that a sweep lists. Hydra's own forms stay as they are."""
    if "${" in value or _SWEEP_FUNCTION.fullmatch(value):
        return value
    parts, depth = [""], 0
    for character in value:
        depth += (character == "(") - (character == ")")
        if character == "," and not depth:
            parts.append("")
        else:
            parts[-1] += character
    return ",".join(part if _is_for_hydra(part) else quoted(part) for part in parts)


def _is_for_hydra(text: str) -> bool:
    """Whether it is a number or has Hydra's quotes. Those round a name stay: they mark a label in PRISM."""
    return bool(_NOT_TEXT.fullmatch(text) or _QUOTED.fullmatch(text)) and not _LABEL.fullmatch(text)


def _path(value: str) -> str:
    """Quote a path. A `${` in the name of something that exists is no interpolation."""
    if value == "null":
        return value
    if match := _QUOTED.fullmatch(value):
        value = match[1] or match[2] or ""
    value = os.path.expanduser(value)
    existing = value
    while existing and not os.path.exists(existing):
        existing = existing.rpartition(os.sep)[0]
    return quoted(literal(existing) + value[len(existing) :])
