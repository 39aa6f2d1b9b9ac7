"""The file in which a run leaves its final policy."""

import dataclasses
import os
from pathlib import Path
from typing import Any

from torch import nn

from torchfv.errors import InputError
from torchfv.model.network import model_of
from torchfv.policies.factory import build_policy, recipe_of
from torchfv.policies.greedy import Greedy, module_of
from torchfv.policies.shape import Shape
from torchfv.storage import read_archive, write_archive

FILE_NAME = "policy.pt"
FORMAT = 1


def save_policy(folder: str | os.PathLike[str], policy: nn.Module, system: Any = None) -> Path:
    """Write `policy` to `folder` in one atomic step, as plain data and tensors, and return the file.

    If the `system` that it was made for is a network, the names of its inputs and columns are kept too.
    """
    module = module_of(policy)
    recipe = recipe_of(module)
    content = {
        "format": FORMAT,
        "target": recipe.target,
        "arguments": recipe.arguments,
        "shape": dataclasses.asdict(recipe.shape),
        "greedy": module is not policy,
        "names": _names(system),
        "weights": {name: tensor.cpu() for name, tensor in module.state_dict().items()},
    }
    path = Path(folder, FILE_NAME)
    write_archive(path, content)
    return path


def load_policy(run_folder: str | os.PathLike[str]) -> nn.Module:
    """Return the final policy of a training run, exactly as it was evaluated, on the CPU.

    It maps float states `[batch, counter]` to acceptance probabilities `[batch, controlled event]`, or for
    a black box to the probabilities of the actions. A class or a feature function of your own is imported
    by the path that the run recorded, so load only runs that you trust.

    Args:
        run_folder: the run's folder, or the policy.pt in it.
    """
    path = policy_path(run_folder)
    content = _read(path)
    try:
        shape = Shape(**content["shape"])
        module = build_policy(shape, content["target"], content["arguments"])
        module.load_state_dict(content["weights"], assign=True)
        return Greedy(module, shape).eval() if content["greedy"] else module
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except (KeyError, TypeError, RuntimeError) as error:
        cause = " ".join(str(error).split())
        raise InputError(f"{path}: is damaged, or its class has changed since: {cause:.200}") from error


def policy_path(run_folder: str | os.PathLike[str]) -> Path:
    """The file of a run's policy, given that run's folder or the file itself."""
    path = Path(run_folder)
    return path if path.is_file() else path / FILE_NAME


def refuse_if_reordered(run_folder: str | os.PathLike[str], system: Any) -> None:
    """Refuse a network in which a name that the stored policy knows has moved, since it goes by position."""
    stored = _read(policy_path(run_folder)).get("names", {})
    for kind, names in _names(system).items():
        before = stored.get(kind, [])
        if any(name in before and before.index(name) != place for place, name in enumerate(names)):
            raise InputError(
                f"policy.folder: the policy was made for the {kind} {', '.join(before):.200}, in that order, "
                f"but the network has {', '.join(names):.200}"
            )


def _names(system: Any) -> dict[str, list[str]]:
    if (model := model_of(system)) is None:
        return {}
    return {"counters": list(model.counter_names), "columns": list(model.choices.names)}


def _read(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise InputError(f"{path}: no such file; a finished run of task=train leaves one in its folder")
    try:
        content = read_archive(path)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from error
    if content is None:
        raise InputError(f"{path}: is damaged, or is not a policy file")
    if content["format"] != FORMAT:
        raise InputError(f"{path}: has format {content['format']!r:.20}, and this version reads {FORMAT}")
    return content
