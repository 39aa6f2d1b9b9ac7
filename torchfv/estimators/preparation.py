"""What comes before the first round of a stationary estimate: the burn-in, and then the scout."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace

from torchfv.arrays import Floats
from torchfv.engine.interface import Engine
from torchfv.estimators.burn_in import Settled, settle
from torchfv.estimators.exploration import Findings, solve
from torchfv.estimators.guidance import Guidance
from torchfv.estimators.guided.survey import survey
from torchfv.estimators.rounds import ESTIMATE
from torchfv.runtime import BudgetSpent, Runtime


@dataclass(frozen=True)
class Outset:
    """The chains, and what the scout has found, if anything."""

    settled: Settled
    findings: Findings | None = None
    ready: bool = False
    """Whether rounds can follow: the chains are in steady state, and no budget has run out."""

    @property
    def totals(self) -> Floats:
        """`[column]`: the best that are known without a round."""
        return self.findings.rough(self.settled.totals) if self.findings else self.settled.totals

    @property
    def drivers(self) -> list[int]:
        return self.findings.drivers if self.findings else []


def prepare(
    engine: Engine,
    runtime: Runtime,
    guidance: Guidance | None,
    max_burn_in: int | None,
    settable: bool = True,
) -> Outset:
    """Burn in and `explore`. `settable` says whether the method has the option `max_burn_in`."""
    runtime.observer.progress(ESTIMATE, 0, 0.0, {})
    settled = settle(engine, runtime, max_burn_in, settable=settable)
    with suppress(BudgetSpent):
        if settled.warning:  # A solved chain still gives rough values.
            hopeful = guidance and not settled.drifts and not runtime.exhausted
            return Outset(settled, solve(engine, runtime, settled.chains) if hopeful else None)
        findings = explore(engine, runtime, settled, guidance)
        if findings is None or findings.trap is None:
            return Outset(settled, findings, ready=True)
        assert engine.model is not None
        warning = (
            f"Exploration found that the system can get to {engine.model.describe(findings.trap)} and then "
            "never, or almost never, come back. Its long run may differ from the states that it starts in. "
            "Add an event that leads back, start it there, or use task=reach."
        )
        return Outset(replace(settled, warning=warning), findings)
    return Outset(settled)


def explore(engine: Engine, runtime: Runtime, settled: Settled, guidance: Guidance | None) -> Findings | None:
    """Solve the states that matter, or failing that survey them with guided particles.

    A method whose `guidance` lets it hand over to those particles gets None in place of their survey.
    """
    findings = solve(engine, runtime, settled.chains)
    if findings or (guidance and guidance.explores):
        return findings
    return survey(engine, runtime, settled, guidance or Guidance.of(engine, runtime, None, fit=True))
