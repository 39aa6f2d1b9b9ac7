"""Finds the class or function that a config or a stored file names by its import path.

A run's folder may come from someone else, so what is plainly no simulator, policy, method or function of
states is refused. That keeps a folder from calling `os.system` or `torch.load`. It is no sandbox: any other
module on the import path counts as the user's own.
"""

import inspect
import pkgutil
import re
import sys
from collections.abc import Callable
from typing import Any

from torchfv.errors import InputError

MOVED = {"torchfv.app.figures.": "torchfv.app.reporting.figures."}
"""The starts of paths that stored runs and users' configs hold, and what each has become."""

_TOOLS = re.compile(
    r"IPython|PIL|_?pytest|absl|build|cloudpickle|filelock|fsspec|grpc|hydra|jinja2|joblib|lark|llvmlite"
    r"|matplotlib|numba|omegaconf|pandas|pip|setuptools|submitit|sympy|tensorboard|tqdm|werkzeug|yaml"
)
"""Packages that get installed beside torchfv, and hold nothing that a run could be made of."""

_USABLE = {
    "gymnasium": r"envs\.registration\.make|(envs(?!\.registration)|wrappers)\..*",
    "numpy": r"ufunc|array|asarray|arange|linspace|zeros|ones|full|eye|random\..*",
    "scipy": r"(special|stats)\..*",
    "torch": r"(?!from_file$|compile$)\w+|(nn|optim|distributions|functional|_C\._(nn|special|linalg))\..*",
    "torchfv": r"(envs|model|policies|features|estimators|critics|values|learners|experiments)\..*"
    r"|app\.reporting\.figures\..*",
}
"""For the packages that also read files or run code, where a usable class or function is defined."""


def locate(key: str, target: object) -> Callable[..., Any]:
    """Import a class or a function, unless it belongs to the standard library or to a tool.

    Args:
        key: the config key that holds the path, for messages.
        target: the path, "module.name" or "module:name".
    """
    if not isinstance(target, str) or not re.fullmatch(r"\w+([.:]\w+)+", target):
        raise InputError(f"{key}: must be an import path such as my_module.MyClass, got {target!r:.60}")
    path = next((new + target[len(old) :] for old, new in MOVED.items() if target.startswith(old)), target)
    package, *inner = re.split("[.:]", path)
    refusal = InputError(
        f"{key}: {target} is part of Python or of a library, and no simulator, policy, method or feature; "
        "name a class or a function of your own"
    )
    if _is_tool(package) or any(part.startswith("__") for part in inner):  # Even importing runs code.
        raise refusal
    found = _import(key, path)
    if not callable(found):
        raise InputError(f"{key}: {target} is not a class or a function")
    # A module passes on all that it imports, as in `my_module.os.system`. An object that it makes is its own.
    may_be_foreign = package in _USABLE or inspect.isroutine(found) or inspect.isclass(found)
    if may_be_foreign and not _is_usable(found):
        raise refusal
    return found


def _import(key: str, path: str) -> Any:
    try:
        return pkgutil.resolve_name(path if ":" in path else ":".join(path.rsplit(".", 1)))
    except (ImportError, AttributeError, SyntaxError, ValueError) as error:
        try:
            return pkgutil.resolve_name(path)  # A method of a class, with no colon to mark the module.
        except (ImportError, AttributeError, SyntaxError, ValueError):
            raise InputError(f"{key}: cannot import {path} ({error})") from None


def _is_tool(package: str) -> bool:
    return package in sys.stdlib_module_names or bool(_TOOLS.fullmatch(package))


def _is_usable(found: Any) -> bool:
    """Judge `found` by where it is defined, whatever path led to it."""
    named = found if getattr(found, "__module__", None) and hasattr(found, "__name__") else type(found)
    named = type(found) if type(found).__name__ == "ufunc" else named
    package, _, inner = f"{named.__module__}.{named.__name__}".partition(".")
    return bool(re.fullmatch(_USABLE[package], inner)) if package in _USABLE else not _is_tool(package)
