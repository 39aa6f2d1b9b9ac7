"""The report of a run that ended before its first round."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from torchfv.arrays import Floats
from torchfv.engine.interface import Engine
from torchfv.estimators.burn_in import Settled
from torchfv.estimators.figures import Figures, summarise
from torchfv.estimators.sample import Sample
from torchfv.estimators.verdict import spent_budget
from torchfv.model.network import Network
from torchfv.results import Estimate
from torchfv.runtime import Runtime


def trapped(engine: Engine, settled: Settled, trap: Floats) -> Settled:
    """`settled`, with a warning that its chains may not be in steady state, given the `trap`."""
    assert isinstance(engine.system, Network)
    warning = (
        f"Exploration found that the system can get to {engine.system.model.describe(trap)} and then "
        "never, or almost never, come back. Its long run may differ from the states that it starts in. Add "
        "an event that leads back, start it there, or use task=reach."
    )
    return replace(settled, warning=warning)


def unfinished(
    engine: Engine, runtime: Runtime, settled: Settled | None, rough: Floats, drivers: Sequence[str] = ()
) -> Estimate:
    """The `rough` totals of the burn-in or the scout may be biased, so they get no intervals."""
    warning = (settled and settled.warning) or (
        "The run stopped before its first round, so its values are rough and may be orders of magnitude off; "
        f"one that it has not seen is unknown and may be large. Raise {spent_budget(runtime)}."
    )
    totals = np.zeros_like(rough) if settled and settled.drifts else rough
    sample = settled.sample(runtime.rng) if settled else Sample.empty(len(engine.initial))
    intervals = Figures.of(engine.columns, totals[None]).intervals()
    return summarise(engine.columns, intervals, sample.buffer(len(engine.initial)), False, [warning], drivers)
