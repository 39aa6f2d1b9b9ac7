"""Digests of all that a run's result depends on, so that a resumed run never mixes two different ones."""

import ast
import hashlib
import importlib.util
import os
import re
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import suppress
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from typing import Any

from torchfv.api.policy_file import policy_path
from torchfv.app.config.settings import FREE_ON_RESUME, Settings
from torchfv.app.running.digests import digest_of
from torchfv.errors import InputError
from torchfv.model.network import Network
from torchfv.storage import read_archive

Inputs = dict[str, str]
"""What a run depends on, in words for a message, and the digest of each."""

SYSTEM = "the system"

_INSTALLED = tuple({sysconfig.get_path(kind) + os.sep for kind in ("stdlib", "purelib", "platlib")})
_OURS = ("torch", "torchfv")
"""Packages that may be upgraded in the middle of a run."""


def inputs_of(settings: Settings, system: Any) -> Inputs:
    """Digest the config, the network, the stored policy, and each file and module that a key names."""
    keys = {key: value for key, value in settings.flat().items() if value is not None}
    contents = {"the config": repr(sorted(item for item in keys.items() if item[0] not in FREE_ON_RESUME))}
    if isinstance(system, Network):
        contents[SYSTEM] = digest_of(system.model)
        keys.pop("env.file", None)  # Its comments and layout do not count.
    if "policy._target_" not in keys and isinstance(folder := keys.get("policy.folder"), str):
        stored = policy_path(folder)
        recipe = read_archive(stored) or {}
        keys["policy.folder"] = [str(stored), recipe.get("target"), recipe.get("arguments")]
    for key, value in keys.items():
        texts = list(_texts(value))
        if files := [Path(text) for text in texts if os.path.isfile(text)]:
            contents[f"the file of {key}"] = "".join(map(_file_digest, files))
        if code := "".join(map(_code_behind, texts)):
            contents[f"the code behind {key}"] = code
    return {name: hashlib.sha256(os.fsencode(text)).hexdigest() for name, text in contents.items()}


def check_unchanged(before: Inputs, now: Inputs) -> None:
    """Refuse to go on unless all that the run started with is still the same."""
    for name, digest in before.items():
        if now.get(name) != digest:
            raise InputError(f"resume: {name} has changed since the checkpoint; undo that, or start anew")


def plain_code(source: str | bytes) -> str:
    """Return Python source less its comments and layout."""
    return ast.unparse(ast.parse(source))


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, list | tuple | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _texts(item)


def _file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _code_behind(text: str) -> str:
    """If `text` is an import path, the code of its module and of the user's modules that this imports."""
    if not re.fullmatch(r"\w+([.:][\w/-]+)+", text):  # Gymnasium takes "module:Task-v0".
        return ""
    path = text.replace(":", ".")
    home, code, waiting = path.partition(".")[0], {}, [path]
    while waiting:
        for spec in _modules_along(waiting.pop()):
            package, origin = spec.name.partition(".")[0], spec.origin or ""
            own = (package == home or not origin.startswith(_INSTALLED)) and package not in _OURS
            if own and origin.endswith(".py") and spec.name not in code:
                with suppress(OSError, SyntaxError, ValueError):
                    code[spec.name] = plain_code(Path(origin).read_bytes())
                    waiting += _imports(code[spec.name], spec.parent or "")
    return repr(sorted(code.items())) if code else ""


def _modules_along(path: str) -> Iterator[ModuleSpec]:
    """The package `a` and the modules `a.b` and `a.b.c` of the path "a.b.c", found without running them."""
    name, *parts = path.split(".")
    spec = None
    with suppress(ImportError, ValueError):
        spec = None if name in sys.stdlib_module_names else importlib.util.find_spec(name)
    while spec:
        yield spec
        if not parts or not spec.submodule_search_locations:
            return
        name, folders = f"{name}.{parts[0]}", list(spec.submodule_search_locations)
        # Under its bare name, since the finder would look for a namespace's parent among the loaded modules.
        if spec := PathFinder.find_spec(parts.pop(0), folders):
            spec.name = name


def _imports(code: str, package: str) -> Iterator[str]:
    for node in ast.walk(ast.parse(code)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            with suppress(ImportError):
                module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
                yield from (f"{module}.{alias.name}" for alias in node.names)
