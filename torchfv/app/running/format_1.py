"""How a checkpoint of format 1 tells that its system is unchanged."""

import hashlib
import inspect
import os
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

from torchfv.app.config.settings import Settings
from torchfv.app.running.inputs import plain_code
from torchfv.imports import locate
from torchfv.model.network import Network
from torchfv.model.released import table_bytes


def system_digest(settings: Settings, system: Any) -> str:
    """The digest that format 1 holds: of the system, its keys, and the module of each `_target_`."""
    digest = hashlib.sha256()
    if isinstance(system, Network):
        digest.update(table_bytes(system) or b"")
    elif system is not None and os.path.isfile(file := str(settings.env.get("file"))):
        digest.update(Path(file).read_bytes())
    digest.update(repr(sorted((k, v) for k, v in settings.env.items() if k != "file")).encode())
    for key, target in settings.flat().items():
        if key.endswith("._target_") and not target.startswith(("torch.", "torchfv.")):
            with suppress(OSError, TypeError, KeyError, AttributeError):
                module = sys.modules[locate(key, target).__module__]
                digest.update(plain_code(inspect.getsource(module)).encode())
    return digest.hexdigest()
