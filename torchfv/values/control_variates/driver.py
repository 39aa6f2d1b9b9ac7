"""Runs sequences of rounds to their end, with progress reports and resume points."""

import dataclasses
import math

from torchfv.estimators.rounds import Method, Round, run_rounds
from torchfv.runtime import Runtime, State
from torchfv.values.control_variates.equation import Equation
from torchfv.values.control_variates.intervals import EPSILON
from torchfv.values.control_variates.kernels import Returns
from torchfv.values.control_variates.pace import Pace
from torchfv.values.control_variates.records import Estimates, Iterate, Scheme
from torchfv.values.control_variates.sequence import Refinement

PHASE = "evaluate"


def solve(equations: list[Equation], plan: Scheme, runtime: Runtime, rel_error: float) -> list[Estimates]:
    """Solve `equations` by turns, so that a budget leaves none without an estimate; report on the first."""
    sequences = [Refinement(equation, plan, runtime) for equation in equations]
    run_rounds(_Turns(sequences, rel_error), runtime, PHASE)
    return [sequence.conclude(rel_error) for sequence in sequences]


@dataclasses.dataclass(frozen=True)
class _Turns(Method):
    sequences: list[Refinement]
    rel_error: float

    def state(self) -> State:
        return {"sequences": [_packed(sequence.now) for sequence in self.sequences]}

    def resume(self, state: State) -> None:
        for sequence, saved in zip(self.sequences, state["sequences"], strict=True):
            sequence.now = _unpacked(saved)

    def advance(self) -> Round:
        stepped = [sequence.step(self.rel_error) for sequence in self.sequences]
        first, finished = self.sequences[0], all(sequence.now.finished for sequence in self.sequences)
        if not (history := first.now.history):
            return Round(0, 0.0, {}, last=True)
        return Round(
            len(history), _share_done(first, self.rel_error), history[-1], finished or not any(stepped)
        )


def _share_done(sequence: Refinement, rel_error: float) -> float:
    now = sequence.now
    if now.finished:
        return 1.0
    if sequence.plan.rounds:
        return len(now.history) / sequence.plan.rounds
    error = max(now.history[-1]["value_error"] / (abs(sequence.estimates[:, 0]).max() or 1), EPSILON)
    return min((rel_error / error) ** 2 if now.averaging else math.log(min(error, 1), EPSILON), 0.99)


def _packed(progress: Iterate) -> State:
    return vars(progress) | {"pace": dataclasses.asdict(progress.pace), "tally": list(progress.tally or ())}


def _unpacked(state: State) -> Iterate:
    tally = Returns(*state["tally"]) if state["tally"] else None
    return dataclasses.replace(Iterate(**state), pace=Pace(**state["pace"]), tally=tally)
