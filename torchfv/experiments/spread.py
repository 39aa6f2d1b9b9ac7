"""Bias and variance, measured over independent runs."""

import numpy as np
from scipy import stats

from torchfv.arrays import Floats

RESAMPLES = 1000
"""Of the bootstrap, which leaves 25 beyond each end of an interval."""


def errors_over_runs(estimates: Floats, truth: float, rng: np.random.Generator) -> dict[str, dict[str, list]]:
    """Summarise `estimates` `[time, run]`: each statistic has a `value`, `low` and `high` for each time.

    The 95% intervals are Student's for the bias, and bootstrap percentiles for the variance and the root mean
    squared error.
    """
    errors, runs = estimates - truth, estimates.shape[1]
    bias, half = errors.mean(1), stats.t.ppf(0.975, runs - 1) * stats.sem(errors, axis=1)
    resampled = errors[:, rng.integers(runs, size=(RESAMPLES, runs))]
    return {
        "bias": _curve(bias, bias - half, bias + half),
        "variance": _curve(errors.var(-1, ddof=1), *_central(resampled.var(-1, ddof=1))),
        "rmse": _curve(np.sqrt((errors**2).mean(-1)), *_central(np.sqrt((resampled**2).mean(-1)))),
    }


def _central(samples: Floats) -> Floats:
    return np.quantile(samples, [0.025, 0.975], axis=-1)


def _curve(value: Floats, low: Floats, high: Floats) -> dict[str, list]:
    return {"value": value.tolist(), "low": low.tolist(), "high": high.tolist()}
