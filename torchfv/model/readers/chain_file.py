"""Reads the arrays of a finite chain from an .npz file, which can never run code."""

import math
import os
import zipfile
import zlib
from typing import IO

import numpy as np
from numpy.lib import format as npy

from torchfv.errors import InputError

MAX_STATES = 5_000
"""The matrices are dense, and each then takes 200 MB."""
REQUIRED = ("transitions", "rewards")
OPTIONAL = ("rare", "final_rewards", "coordinates")


def read_arrays(path: str | os.PathLike[str]) -> dict[str, np.ndarray]:
    """Return the file's arrays by name. Errors leave it to the caller to name the file."""
    try:
        with zipfile.ZipFile(path) as archive:
            members = {member.removesuffix(".npy"): member for member in archive.namelist()}
            _check_names(list(members))
            arrays = {}
            for name, member in members.items():
                with archive.open(member) as stream:
                    arrays[name] = _read_array(name, stream)
            return arrays
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror or error}") from error
    except (zipfile.BadZipFile, zlib.error, ValueError, EOFError, RuntimeError) as error:
        raise InputError("is damaged or not an .npz file; write it with numpy.savez") from error


def _check_names(names: list[str]) -> None:
    for name in REQUIRED:
        if name not in names:
            raise InputError(f"{name}: missing; the file holds {', '.join(names) or 'nothing':.80}")
    for name in names:
        if name not in REQUIRED + OPTIONAL:
            raise InputError(f"{name:.60}: unknown array; a chain takes {', '.join(REQUIRED + OPTIONAL)}")


def _read_array(name: str, stream: IO[bytes]) -> np.ndarray:
    """Judge the header before any data is unpacked."""
    read_header = npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read_header(stream)
    if dtype.hasobject:
        raise InputError(f"{name}: is a pickled array of objects, which is never loaded; save plain numbers")
    if math.prod(shape) * max(dtype.itemsize, 8) > 8 * MAX_STATES**2:
        raise InputError(f"{name}: shape {list(shape)} is too large; the limit is {MAX_STATES:,} states")
    stream.seek(0)
    return npy.read_array(stream, allow_pickle=False)
