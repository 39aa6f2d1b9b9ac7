"""Nested Python data as a row of numbers, and back. Unlike a pickle, a row can name no code to run."""

from __future__ import annotations

import math
import zlib
from collections import deque
from collections.abc import Iterator
from enum import Enum
from itertools import islice
from numbers import Real
from typing import Any

import numpy as np

from torchfv.errors import InputError

_DEEPEST = 16
"""Deeper data is taken to refer to itself."""


class Packer:
    """Writes each value as a tag for its kind, and then its numbers or its parts.

    A tag is a checksum of the kind, so it is the same in every process. Only kinds that this packer has
    written can be read.
    """

    def __init__(self) -> None:
        self._tags: dict[tuple[Any, Any], int] = {}
        self._kinds: dict[int, tuple[Any, Any]] = {}

    def pack(self, value: Any, depth: int = 0) -> list[float]:
        """Raises `TypeError` for what is not made of numbers, strings, containers and plain objects."""
        if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
            return [self._tag(np.ndarray, value.dtype), value.ndim, *value.shape, *value.ravel().tolist()]
        if value is None or isinstance(value, Enum):
            return [self._tag(None, (type(value), value))]
        if isinstance(value, Real | np.bool_):
            number = float(value)
            if math.isfinite(number):
                return [self._tag(Real, type(value)), number]
            return [self._tag(float, repr(number))]
        if depth > _DEEPEST:
            raise TypeError("it refers to itself")
        parts = _parts(value)
        detail = getattr(value, "maxlen" if isinstance(value, deque) else "default_factory", None)
        row: list[float] = [self._tag(type(value), detail), len(parts)]
        for part in parts:
            row += self.pack(part, depth + 1)
        return row

    def unpack(self, row: Iterator[float]) -> Any:
        """Take one value from the front of `row`."""
        if (tag := int(next(row))) not in self._kinds:
            raise InputError("env: a saved particle holds a kind of value that is unknown; start a new run")
        kind, detail = self._kinds[tag]
        if kind is None:
            return detail[1]
        if kind is Real:
            return detail(next(row))
        if kind is float:
            return float(detail)
        count = int(next(row))
        if kind is np.ndarray:
            shape = [int(size) for size in islice(row, count)]
            return np.fromiter(row, float, math.prod(shape)).astype(detail).reshape(shape)
        return _whole(kind, detail, [self.unpack(row) for _ in range(count)])

    def _tag(self, *kind: Any) -> int:
        if kind not in self._tags:
            self._tags[kind] = zlib.crc32(repr(kind).partition(" at 0x")[0].encode())
            self._kinds[self._tags[kind]] = kind
        return self._tags[kind]


def _parts(value: Any) -> list[Any]:
    if isinstance(value, str):
        return [np.array([ord(letter) for letter in value], int)]
    if isinstance(value, list | tuple | set | frozenset | deque):
        return list(value)
    if isinstance(value, dict):
        return [part for pair in value.items() for part in pair]
    if callable(value) or hasattr(value, "__slots__") or hasattr(value, "__del__"):
        raise TypeError(f"it holds a {type(value).__name__}")
    object.__new__(type(value))  # This refuses a class that keeps state outside Python.
    return [vars(value)]


def _whole(kind: Any, detail: Any, parts: list[Any]) -> Any:
    if issubclass(kind, str):
        return kind("".join(map(chr, parts[0])))
    if issubclass(kind, deque):
        return kind(parts, detail)
    if issubclass(kind, list | tuple | set | frozenset):
        return getattr(kind, "_make", kind)(parts)
    if issubclass(kind, dict):
        whole = kind(detail) if detail else kind()
        for key, part in zip(parts[::2], parts[1::2], strict=True):
            whole[key] = part
        return whole
    whole = object.__new__(kind)
    vars(whole).update(parts[0])
    return whole
