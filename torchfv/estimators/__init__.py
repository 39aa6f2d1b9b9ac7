"""Estimators of the stationary distribution."""

from __future__ import annotations

from typing import TYPE_CHECKING, Protocol, runtime_checkable

if TYPE_CHECKING:
    from torchfv.engine.interface import Engine
    from torchfv.results import Estimate
    from torchfv.runtime import Runtime, State

ESTIMATORS = {
    "ladder": "torchfv.estimators.ladder:Ladder",
    "guided": "torchfv.estimators.guided:Guided",
    "fv": "torchfv.estimators.fv:FlemingViot",
    "cells": "torchfv.estimators.cells:Cells",
    "mc": "torchfv.estimators.mc:MonteCarlo",
    "exact": "torchfv.estimators.exact:Exact",
}


@runtime_checkable
class Estimator(Protocol):
    """Samples the steady state of a system under a policy, either precisely or quickly.

    It may also offer any of these:

    - `reach(engine, runtime, rel_error, horizon)`, its own answer to a question of reach;
    - `guidance(engine, runtime)`, with which `reach` takes a horizon. None stands for plain paths;
    - `takes_episodes = True`, if it estimates an episodic task by whole episodes, with sound intervals;
    - `warm_up`, the samples that `collect` is to discard at first.
    """

    def estimate(self, engine: Engine, runtime: Runtime, rel_error: float) -> Estimate:
        """Run until the cost is known well enough, or a budget is used up.

        Args:
            engine: holds the `system` and the `policy`, and can simulate them.
            runtime: the source of randomness, the budgets, and the points from which a run resumes.
            rel_error: the wanted half-width of the 95% intervals, over their values.
        """

    def sample(self, engine: Engine, runtime: Runtime, memory: State) -> Estimate:
        """Make a rough estimate, whose `buffer` holds the particles for one update of learning.

        Args:
            engine, runtime: as for `estimate`.
            memory: a dict that starts empty, and carries to the next call whatever is still of use under a
                nearby policy. It is saved with each checkpoint.
        """
