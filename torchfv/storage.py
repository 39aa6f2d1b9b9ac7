"""Files that are replaced in one step, and archives of tensors that are checked when read."""

import io
import os
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import Any


def write_atomically(path: Path, content: bytes) -> None:
    """Leave either the old file or the whole new one at `path`, whatever happens."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        with open(partial, "wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        with suppress(OSError):
            partial.unlink()
        raise OSError(error.errno, error.strerror, str(path)) from error


def write_archive(path: Path, content: dict[str, Any]) -> None:
    """Save tensors and plain data, which must include a `format`."""
    import torch  # late, since the command line writes other files before it needs torch

    stream = io.BytesIO()
    torch.save(content, stream)
    write_atomically(path, stream.getvalue())


def read_archive(path: Path) -> dict[str, Any] | None:
    """Load what `write_archive` saved, without running any code from it; None if the file is damaged."""
    import torch

    stream = io.BytesIO(path.read_bytes())
    try:
        if zipfile.ZipFile(stream).testzip():  # torch.load does not verify the checksums
            return None
        stream.seek(0)
        content = torch.load(stream, map_location="cpu", weights_only=True)
    except Exception:  # Damage can surface as nearly any error of the unpickler.
        return None
    return content if isinstance(content, dict) and "format" in content else None
