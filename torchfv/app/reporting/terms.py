"""The rows that say which terms make up a figure."""

from collections.abc import Iterator, Mapping

MAX_TERMS = 5
MAX_WIDTH = 80
"""Characters of a term. The result has it in full."""


def term_rows(shares: Mapping[str, float], interval: Mapping[str, float | None]) -> Iterator[tuple[str, str]]:
    """The largest of several terms. Those of a figure without an interval are as doubtful as it is."""
    if len(shares) < 2 or None in interval.values():
        return
    rows = [(share, _shortened(term)) for term, share in list(shares.items())[:MAX_TERMS]]
    if len(shares) > MAX_TERMS:
        rows.append((1 - sum(share for share, _ in rows), "other terms"))
    for share, term in rows:
        yield f"  {_percent(share, sampled=interval['low'] != interval['high'])} from", term


def _percent(share: float, sampled: bool) -> str:
    if share < 0.01:
        return "under 1%"
    return "over 99%" if share > 0.99 else "about " * sampled + f"{share:.0%}"


def _shortened(term: str) -> str:
    """Leave out the middle, since the end of a long sum holds its bound."""
    if len(term) <= MAX_WIDTH:
        return term
    head, tail = term[: MAX_WIDTH - 25], term[-20:]
    return f"{head.rpartition(' ')[0] or head} ... {tail.partition(' ')[2] or tail}"
