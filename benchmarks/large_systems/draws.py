"""Random draws that the families share."""

import math

from numpy.random import Generator

MOST_THRESHOLD = 150


def rounded(value: float) -> float:
    return float(f"{value:.3g}")


def spread(rng: Generator, low: float, high: float) -> float:
    """Uniform in the logarithm, to three digits."""
    return rounded(math.exp(rng.uniform(math.log(low), math.log(high))))


def around_one(rng: Generator, fold: float) -> float:
    """One of some numbers that are up to `fold` times apart."""
    return spread(rng, fold**-0.5, fold**0.5)


def load(rng: Generator, depth: float = 0) -> float:
    """From 0.1 to 0.85, but low enough that a queue's tail falls by `depth` decades within the thresholds."""
    return rng.uniform(0.1, max(0.1, min(0.85, 10 ** (-depth / (MOST_THRESHOLD - 10)))))


def horizon(rng: Generator, relaxation: float) -> float:
    return rounded(relaxation * spread(rng, 0.3, 5000))
