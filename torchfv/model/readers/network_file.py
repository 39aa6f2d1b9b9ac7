"""Reads network files: YAML or JSON, as plain data only.

The file is walked as a stream of parser events, so no tag builds an object, names such as `on` stay names,
and a scalar becomes a number or a flag only where the format expects one.
"""

import json
import os
import re
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import yaml

from torchfv.errors import InputError
from torchfv.model.readers.description import OPTIONAL_SECTIONS, REQUIRED_SECTIONS, check_keys
from torchfv.model.readers.text import read_text

MAX_VALUES = 200_000
"""Keys and values in a file, with every alias counted at its full size."""
MAX_DEPTH = 10

_NUMBER = re.compile(r"[-+]?(\d+(_\d+)*(\.\d*)?|\.\d+)(e[-+]?\d+)?|[-+]?\.?(inf|nan)", re.I | re.A)
_FLAGS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_NULLS = ("", "~", "null", "Null", "NULL")
_PLAIN_TAGS = {None, *(f"tag:yaml.org,2002:{kind}" for kind in ("str", "int", "float", "bool", "map"))}


@contextmanager
def naming_file(path: object) -> Iterator[None]:
    """Put the name of the file in front of the errors raised inside."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"file: must be the path of a network file, got {path!r:.60}")
    try:
        yield
    except InputError as error:
        raise InputError(f"{os.fspath(path)}: {error}") from None


def read_sections(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Return the arguments of `Network` that the file gives."""
    document = _parse(read_text(path))
    if document is None:
        raise InputError("the file is empty; it needs `counters` and `events`")
    sections = check_keys("", document, REQUIRED_SECTIONS, OPTIONAL_SECTIONS)
    return {name: _typed(section, (name,)) for name, section in sections.items()}


def _parse(text: str) -> Any:
    try:
        events = yaml.parse(_json_as_yaml(text), Loader=getattr(yaml, "CBaseLoader", yaml.BaseLoader))
        documents = [document for document in _Reader(events).documents() if document is not None]
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line if error.problem_mark else 0
        has_tab = "\t" in "".join(text.splitlines()[line : line + 1])
        cause = (
            "indent with spaces, not tabs" if has_tab else f"{error.problem} {error.context or ''}".strip()
        )
        raise InputError(f"line {line + 1}: not valid YAML: {cause}") from None
    except yaml.YAMLError as error:
        raise InputError(f"not valid YAML: {str(error).splitlines()[0]}") from None
    if len(documents) > 1:
        raise InputError("the file holds several YAML documents; keep one network to a file")
    return documents[0] if documents else None


def _json_as_yaml(text: str) -> str:
    """Rewrite what JSON allows and YAML 1.1 does not: tabs, and characters escaped as surrogate pairs."""
    if not text.lstrip().startswith("{"):
        return text
    pair = re.compile(r"(?<!\\)\\ud[89ab][0-9a-f]{2}\\ud[c-f][0-9a-f]{2}", re.I)
    return pair.sub(lambda match: json.loads(f'"{match[0]}"'), text.replace("\t", " "))


class _Reader:
    """Builds mappings, lists and strings from parser events, within the limits on size and depth."""

    def __init__(self, events: Iterator[Any]) -> None:
        self.events = events
        self.anchors: dict[str, tuple[Any, int]] = {}
        self.values = 0

    def documents(self) -> Iterator[Any]:
        for event in self.events:
            if isinstance(event, yaml.NodeEvent):
                yield self._node(event, ())

    def _node(self, event: Any, path: tuple[str, ...]) -> Any:
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self.anchors:
                raise _error(event, path, f"the alias *{event.anchor:.60} has no finished anchor before it")
            value, size = self.anchors[event.anchor]
            self._count(size, event, path)
            _check_depth(len(path) + _depth(value), event, path)
            return value
        if event.tag not in _PLAIN_TAGS:
            # YAML takes the ! of `when: ! broken` for a tag, and would drop it.
            hint = "write `not` for !" if path[-1:] == ("when",) else "a network file is plain data"
            raise _error(event, path, f"the tag {event.tag!r:.80} is not allowed; {hint}")
        _check_depth(len(path), event, path)
        before = self.values
        self._count(1, event, path)
        if isinstance(event, yaml.ScalarEvent):
            value = None if not event.style and event.value in _NULLS else _text(event)
        elif isinstance(event, yaml.MappingStartEvent):
            value = self._mapping(path)
        else:
            value = [self._node(item, (*path, str(index))) for index, item in enumerate(self._children())]
        if event.anchor:
            self.anchors[event.anchor] = (value, self.values - before)
        return value

    def _mapping(self, path: tuple[str, ...]) -> dict[str, Any]:
        entries: dict[str, Any] = {}
        last = ""
        for event in self._children():
            key = self._node(event, (*path, "?"))
            key = _text(event) if isinstance(event, yaml.ScalarEvent) else key
            if not isinstance(key, str) or not key.isprintable():
                raise _error(event, path, "a key must be printable text on one line")
            # Inside braces, YAML ends `min(a, b)` at the comma.
            if last != "per" and _is_cut(entries.get(last)):
                if self._node(next(self.events), (*path, key)) is not None:
                    raise _error(event, (*path, last), "its brackets do not match")
                entries[last] += f", {key}"
                continue
            if key in entries:
                raise _error(event, (*path, key), "duplicate key")
            if path == ("counters",) and key in _NULLS:
                raise _error(event, path, f"{key!r} cannot name a counter, since it means no value in YAML")
            entries[key], last = self._node(next(self.events), (*path, key)), key
        merged = entries.pop("<<", [])
        for defaults in merged if isinstance(merged, list) else [merged]:
            if not isinstance(defaults, dict):
                raise _error(event, (*path, "<<"), "only mappings can be merged")
            entries = defaults | entries
        return entries

    def _children(self) -> Iterator[Any]:
        while not isinstance(event := next(self.events), yaml.CollectionEndEvent):
            yield event

    def _count(self, values: int, event: Any, path: tuple[str, ...]) -> None:
        self.values += values
        if self.values > MAX_VALUES:
            raise _error(event, path, f"too many values, aliases expanded; the limit is {MAX_VALUES:,}")


def _is_cut(value: Any) -> bool:
    return isinstance(value, str) and value.count("(") > value.count(")")


def _depth(value: Any) -> int:
    if not isinstance(value, dict | list):
        return 0
    return 1 + max(map(_depth, value.values() if isinstance(value, dict) else value), default=0)


def _check_depth(depth: int, event: Any, path: tuple[str, ...]) -> None:
    if depth > MAX_DEPTH:
        raise _error(event, path, f"nested too deeply; the limit is {MAX_DEPTH} levels")


def _text(event: Any) -> str:
    return unicodedata.normalize("NFC", event.value).strip()


def _error(event: Any, path: tuple[str, ...], cause: str) -> InputError:
    key = f"{'.'.join(path):.200}: " if path else ""
    return InputError(f"{key}{cause} (line {event.start_mark.line + 1})")


def _typed(value: Any, path: tuple[str, ...]) -> Any:
    """Turn text into what its place calls for. Text that does not fit is left for `Network` to refuse."""
    if isinstance(value, dict):
        return {key: _typed(entry, (*path, key)) for key, entry in value.items()}
    if not isinstance(value, str):
        return value
    event_key = path[2] if len(path) == 3 and path[0] == "events" else None
    if event_key in ("controlled", "arrival"):
        return _FLAGS.get(value.lower(), value)
    number = value.replace("\N{MINUS SIGN}", "-")
    if event_key == "per" or path[0] in ("measures", "decisions") or not _NUMBER.fullmatch(number):
        return value
    return float(number.replace(".", "") if number[-1].isalpha() else number)
