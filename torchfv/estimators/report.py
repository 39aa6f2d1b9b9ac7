"""Turns totals into an `Estimate`: judged, rough, or of a run that ended before its first round."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from torch import Tensor

from torchfv.arrays import Floats
from torchfv.engine.interface import Engine
from torchfv.errors import InputError
from torchfv.estimators.burn_in import Settled
from torchfv.estimators.figures import Figures
from torchfv.estimators.structure import counter_names
from torchfv.estimators.verdict import Evidence, Verdict, judge
from torchfv.particles.buffer import ParticleBuffer
from torchfv.particles.sample import Sample
from torchfv.results import Estimate
from torchfv.runtime import Runtime


def summarise(
    engine: Engine, runtime: Runtime, totals: Tensor, buffer: ParticleBuffer, rel_error: float | None = None
) -> Estimate:
    """The `Estimate` that independent replicas give, with the intervals and the checks of any built-in one.

    Args:
        engine, runtime: as an estimator receives them.
        totals: `[replica, column]`: for each replica, the weighted sum of the `totals` of its steps.
        buffer: the particles.
        rel_error: the precision at which it has converged. Without one it is a rough estimate, for `sample`.
    """
    if totals.ndim != 2 or totals.shape[1] != engine.columns.size:
        raise InputError(
            f"totals: must have shape [replica, {engine.columns.size}], got {list(totals.shape)}"
        )
    sums = totals.double().numpy(force=True)
    if rel_error is None:
        return rough(engine, sums, buffer)
    return report(engine, runtime, judge(Evidence(engine, sums, rel_error, "Raise the budget.")), buffer)


def report(
    engine: Engine, runtime: Runtime, verdict: Verdict, buffer: ParticleBuffer, drivers: Sequence[int] = ()
) -> Estimate:
    return Estimate(
        **engine.columns.named(verdict.intervals),
        converged=verdict.converged,
        warnings=verdict.warnings(runtime),
        buffer=buffer,
        drivers=[counter_names(engine)[counter] for counter in drivers],
    )


def rough(engine: Engine, totals: Floats, buffer: ParticleBuffer, warning: str | None = None) -> Estimate:
    """From `totals` `[replica, column]` that nothing has checked. A single replica gives no intervals."""
    intervals = Figures.of(engine.columns, totals).intervals()
    return Estimate(
        **engine.columns.named(intervals),
        converged=False,
        warnings=[warning] if warning else [],
        buffer=buffer,
    )


def no_estimate(engine: Engine, warning: str) -> Estimate:
    counters = len(engine.initial)
    return rough(engine, np.zeros((1, engine.columns.size)), Sample.empty(counters).buffer(counters), warning)


def unfinished(
    engine: Engine, runtime: Runtime, settled: Settled | None, totals: Floats, drivers: Sequence[int] = ()
) -> Estimate:
    """The `totals` `[column]` of the burn-in or the scout may be biased, so they get no intervals."""
    warning = (settled and settled.warning) or (
        "The run stopped before its first round, so its values are rough and may be orders of magnitude off; "
        f"one that it has not seen is unknown and may be large. Raise {runtime.spent_budget}."
    )
    totals, counters = np.zeros_like(totals) if settled and settled.drifts else totals, len(engine.initial)
    sample = settled.sample(runtime.rng) if settled else Sample.empty(counters)
    result = rough(engine, totals[None], sample.buffer(counters), warning)
    return replace(result, drivers=[counter_names(engine)[counter] for counter in drivers])
