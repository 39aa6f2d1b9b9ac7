"""The file from which a run resumes."""

import io
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchfv.app.folder import write_atomically
from torchfv.errors import InputError
from torchfv.runtime import State

FORMAT = 1
_ARRAY = "__ndarray__"


@dataclass(frozen=True)
class Checkpoint:
    """Where a run stands."""

    system: str
    """A fingerprint of what is being run."""
    snapshot: State | None = None
    """None at the very start."""
    finished: bool = False

    def write(self, path: Path) -> None:
        """Replace the file at `path` in one step."""
        content = io.BytesIO()
        torch.save({"format": FORMAT, **_encode(vars(self))}, content)
        write_atomically(path, content.getvalue())

    @classmethod
    def read(cls, path: Path) -> "Checkpoint":
        """Load a checkpoint without running any code from it."""
        content = io.BytesIO(path.read_bytes())
        try:
            # torch.load does not verify the archive's checksums.
            if zipfile.ZipFile(content).testzip():
                raise ValueError("bad checksum")
            content.seek(0)
            stored = torch.load(content, map_location="cpu", weights_only=True)
            version = stored.pop("format")
            if version == FORMAT:
                return cls(**_decode(stored))
        except Exception as error:  # Damage can surface as nearly any error of the unpickler.
            raise InputError(f"resume: {path} is damaged; delete it to restart the run from zero") from error
        raise InputError(f"resume: {path} has format {version!r}, and this torchfv reads format {FORMAT}")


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
