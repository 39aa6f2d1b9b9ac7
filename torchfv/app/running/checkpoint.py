"""The file from which a run resumes."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchfv.app.config.settings import Settings
from torchfv.app.running import format_1
from torchfv.app.running.inputs import SYSTEM, Inputs, check_unchanged, inputs_of
from torchfv.app.running.upgrade import upgrade
from torchfv.errors import InputError
from torchfv.runtime import State
from torchfv.storage import read_archive, write_archive

FORMAT = 3
_ARRAY = "__ndarray__"


@dataclass(frozen=True)
class Checkpoint:
    """Where a run stands."""

    inputs: Inputs
    """Digests of what is being run."""
    snapshot: State | None = None
    """None at the very start."""
    finished: bool = False

    def write(self, path: Path) -> None:
        """Replace the file at `path` in one step."""
        write_archive(path, {"format": FORMAT, **_encode(vars(self))})


def read_checkpoint(path: Path, settings: Settings, system: Any) -> tuple[Checkpoint, bool]:
    """Load a checkpoint without running any code from it, and refuse it if the run's inputs have changed.

    Args:
        path: the file.
        settings, system: the run that is to go on from it.

    Returns:
        The checkpoint, and whether an unfinished estimate of an earlier format was dropped from it.
    """
    stored = _decode(read_archive(path) or {"format": FORMAT})
    if (version := stored["format"]) not in (1, 2, FORMAT):
        raise InputError(f"resume: {path} has format {version!r:.20}, and this torchfv reads up to {FORMAT}")
    if stored.keys() != {"format", "system" if version == 1 else "inputs", "snapshot", "finished"}:
        raise InputError(f"resume: {path} is damaged; delete it to restart the run from zero")
    inputs = inputs_of(settings, system)
    if version == 1:
        check_unchanged({SYSTEM: stored["system"]}, {SYSTEM: format_1.system_digest(settings, system)})
    else:
        check_unchanged(stored["inputs"], inputs)
    snapshot, dropped = upgrade(stored["snapshot"]) if version < FORMAT else (stored["snapshot"], False)
    return Checkpoint(inputs, snapshot, stored["finished"]), dropped


def _encode(value: Any) -> Any:
    """Replace NumPy's types, which `weights_only` refuses."""
    if isinstance(value, np.ndarray):
        return {_ARRAY: torch.from_numpy(value.copy())}
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, dict):
        return {key: _encode(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return type(value)(map(_encode, value))
    return value


def _decode(value: Any) -> Any:
    if isinstance(value, dict):
        return value[_ARRAY].numpy() if _ARRAY in value else {k: _decode(item) for k, item in value.items()}
    if isinstance(value, list | tuple):
        return type(value)(map(_decode, value))
    return value
