"""Reads a model's file as text, however an editor has saved it."""

import codecs
import os
import re
from pathlib import Path

from torchfv.errors import InputError

MAX_BYTES = 1_000_000

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_UNDECODED = re.compile("[\udc80-\udcff]")
"""What the `surrogateescape` handler makes of the bytes that are not UTF-8."""


def read_text(path: str | os.PathLike[str], comment: str = "#") -> str:
    """Return the text of a file in UTF-8, UTF-16 or UTF-32, with plain line ends and spaces.

    A file in a legacy code page does not say which one it is in. It is read if all its doubtful bytes
    stand in comments, where they mean nothing.

    Args:
        path: the file, of at most `MAX_BYTES`.
        comment: the mark that starts a comment: "#" after a space as in YAML, or "//" as in PRISM.
    """
    text = _decode(_read(Path(path).expanduser()))
    text = re.sub(r"\r\n?", "\n", text.lstrip("\ufeff").rstrip("\x1a\0")).replace("\xa0", " ")
    if not _UNDECODED.search(text):
        return text
    return "\n".join(_without_doubt(line, number, comment) for number, line in enumerate(text.split("\n"), 1))


def _read(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot be read: {getattr(error, 'strerror', error)}") from None
    if len(data) > MAX_BYTES:
        raise InputError(f"the file is too large; the limit is {MAX_BYTES:,} bytes")
    return data


def _decode(data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and data[:2].count(0) == 1:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        return data.decode(encoding, "surrogateescape" if encoding == "utf-8" else "strict")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"line {line}: the text is not {encoding.upper()}; save the file as UTF-8") from None


def _without_doubt(line: str, number: int, comment: str) -> str:
    """Cut a comment that is not UTF-8 from `line`, and refuse such bytes anywhere else."""
    if not _UNDECODED.search(line):
        return line
    start = r"(?<!\S)#" if comment == "#" else re.escape(comment)
    marks = re.finditer(rf"""(?<!\w)'[^']*'|"[^"]*"|(?P<comment>{start})""", line)
    code = line[: next((mark.start() for mark in marks if mark["comment"]), len(line))]
    if word := next((word for word in code.split() if _UNDECODED.search(word)), None):
        raise InputError(
            f"line {number}: {_UNDECODED.sub('?', word):.60} is not UTF-8, and the file does not say which "
            "code page it is in; save the file as UTF-8"
        )
    return code
