"""The file in which a run leaves its final policy."""

import dataclasses
import os
from pathlib import Path
from typing import Any

from torch import nn

from torchfv.errors import InputError
from torchfv.policies.factory import build_policy, recipe_of
from torchfv.policies.greedy import Greedy
from torchfv.policies.shape import Shape
from torchfv.storage import read_archive, write_archive

FILE_NAME = "policy.pt"
FORMAT = 1


def save_policy(folder: str | os.PathLike[str], policy: nn.Module) -> Path:
    """Write `policy` to `folder` in one atomic step, as plain data and tensors, and return the file."""
    module = policy.module if isinstance(policy, Greedy) else policy
    recipe = recipe_of(module)
    content = {
        "format": FORMAT,
        "target": recipe.target,
        "arguments": recipe.arguments,
        "shape": dataclasses.asdict(recipe.shape),
        "greedy": module is not policy,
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
    path = Path(run_folder)
    path = path if path.is_file() else path / FILE_NAME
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
