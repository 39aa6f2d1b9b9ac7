"""Errors as the one line that the user sees."""

import difflib
import re
import sys
from collections.abc import Collection

from hydra.errors import MissingConfigException, OverrideParseException
from omegaconf.errors import OmegaConfBaseException

FAILED, BAD_INPUT = 1, 2
"""Exit codes."""


def complain(message: str, code: int) -> int:
    """Print `message` on one line, and return the exit `code`."""
    print("error:", " ".join(message.splitlines()), file=sys.stderr, flush=True)
    return code


def unknown_key(key: str, known: Collection[str]) -> str:
    """Say that `key` is none of the `known` keys, with the likeliest correction."""
    if close := difflib.get_close_matches(key, known, n=1, cutoff=0.8):
        return f"{key}: unknown key; did you mean {close[0]}?"
    return f"{key}: unknown key; " + (f"the keys are {', '.join(known)}" if known else "there are no options")


def explain_os_error(error: OSError) -> str:
    """Name the file and what the system said about it."""
    return f"{error.filename}: {error.strerror}" if error.filename else str(error)


def explain_config_error(error: Exception) -> str:
    """Shorten an error of Hydra or OmegaConf to its key and cause."""
    first = str(error).strip().partition("\n")[0]
    if isinstance(error, OverrideParseException):
        return f"{error.override.lstrip('+')}: not a valid key=value override ({first})"
    if isinstance(error, MissingConfigException) and error.options and error.missing_cfg_file:
        group, _, choice = error.missing_cfg_file.rpartition("/")
        extras = "; joblib and submitit are extras of torchfv" if group == "hydra/launcher" else ""
        return f"{group}: must be one of {', '.join(error.options)}, got {choice!r}{extras}"
    if match := re.match(r"Could not override '(.*?)'", first):
        return f"{match[1]}: unknown key; --help lists the keys"
    if match := re.match(r"Ambiguous value for argument '\+*(.*)'", first):
        return f"{match[1]}: several values; write a list as [a,b], or add --multirun to sweep over them"
    if isinstance(error, OmegaConfBaseException) and error.full_key:
        return f"{error.full_key}: {first}"
    cause = str(error.__cause__ or "").strip().partition("\n")[0]
    return f"{first}: {cause}" if cause else first
