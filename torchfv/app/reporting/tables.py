"""Tables as CSV files and as text."""

import csv
import io
import math
import re
from collections.abc import Iterable, Sequence
from typing import Any

MAX_ROWS = 10
"""Rows of one kind in a summary."""

_FORMULA = re.compile(r"(?!-[\d.]+(e[-+]?\d+)?\Z)(\s*[=+\-@]|[\t\r])")
"""What a spreadsheet would run as a formula. A negative number is none."""


def to_csv(rows: Iterable[Sequence[Any]]) -> str:
    """Return `rows` as CSV. Text that looks like a formula gets a leading quote, which keeps it text."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(_inert, row) for row in rows)
    return text.getvalue()


def aligned(rows: Sequence[Sequence[str]]) -> str:
    """Return `rows` as columns of text."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("   ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def show_interval(interval: dict[str, float | None], *, bounds: bool = True) -> str:
    """Return an interval of result.json as text, with its `bounds` or only its half-width."""
    value, low, high = interval["value"], interval["low"], interval["high"]
    if value is None:
        return "unknown"
    if low is None or high is None:
        return f"{value:.4g}  (rough: may be orders of magnitude off)"
    if low == high:
        return f"{value:.7g}"
    half = (high - low) / 2
    if half < 1e-4 * abs(value):
        return f"{value:.10g} +- {half:.1g}"
    spread = f"{100 * half / abs(value):.2g}%" if half < 0.99 * abs(value) else f"{half:.2g}"
    return f"{value:.4g} +- {spread}" + (f"  [{low:.4g}, {high:.4g}]" if bounds else "")


def scaled(interval: dict[str, float | None], factor: float) -> dict[str, float | None]:
    """Return an interval of result.json times `factor`."""
    value, low, high = (
        None if end is None or math.isnan(factor) else end * factor for end in interval.values()
    )
    return {"value": value, "low": low if factor > 0 else high, "high": high if factor > 0 else low}


def _inert(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell
