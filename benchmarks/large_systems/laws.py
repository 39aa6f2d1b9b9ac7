"""Distributions of counts, and of their sums, by sums of positive terms."""

from dataclasses import dataclass

import numpy as np
from scipy import special

COUNTS = np.arange(400)


@dataclass(frozen=True)
class Law:
    """The chances that a count equals, and that it is at least, each of `COUNTS`."""

    equals: np.ndarray
    at_least: np.ndarray

    @classmethod
    def geometric(cls, load: float) -> "Law":
        return cls((1 - load) * load**COUNTS, load**COUNTS)

    @classmethod
    def poisson(cls, mean: float) -> "Law":
        equals = np.exp(COUNTS * np.log(mean) - mean - special.gammaln(COUNTS + 1))
        return cls(equals, np.append(1, special.pdtrc(COUNTS[:-1], mean)))

    def __add__(self, other: "Law") -> "Law":
        """The law of the sum of independent counts."""
        lifted = np.convolve(self.equals, np.append(0, other.at_least[1:]))[: len(COUNTS)]
        return Law(np.convolve(self.equals, other.equals)[: len(COUNTS)], self.at_least + lifted)

    def threshold(self, depth: float) -> int:
        """The positive count whose tail is nearest to 10^-`depth`."""
        return 1 + int(np.abs(np.log10(np.maximum(self.at_least[1:], 1e-300)) + depth).argmin())


def at_least(count: int, chances: list[float]) -> float:
    """The chance that `count` or more of some independent events happen."""
    numbers = np.ones(1)
    for chance in chances:
        numbers = np.convolve(numbers, [max(1 - chance, 0), chance])
    return float(numbers[count:].sum())
