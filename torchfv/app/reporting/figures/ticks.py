"""Ticks for axes that count."""

from matplotlib.ticker import MaxNLocator


def whole_ticks(least: int = 2) -> MaxNLocator:
    """A locator that keeps to round whole numbers, if at least `least` of them are in view."""
    return MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10], min_n_ticks=least)
