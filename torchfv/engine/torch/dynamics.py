"""One jump of a network or of a black box, on the torch backend's work matrix."""

from __future__ import annotations

import functools
from typing import Protocol

import numpy as np
import torch
from torch import Tensor, nn

from torchfv.arrays import Floats
from torchfv.engine.code.interpreter import Interpreter
from torchfv.engine.code.policy import Called, PolicyForm
from torchfv.engine.code.program import HOLD, ONE, PICK, STATE, TOTAL
from torchfv.engine.code.translate import translate
from torchfv.engine.columns import COST, Columns
from torchfv.engine.interface import refuse_actions
from torchfv.engine.torch.noise import Noise
from torchfv.model.model import Model
from torchfv.model.simulator import Simulator, checked_step, initial_states, observe
from torchfv.policies.accept_all import AcceptAll
from torchfv.policies.call import check_sums, probabilities, within_mask
from torchfv.policies.continuous import sampled
from torchfv.policies.shape import Shape

_PART = 4096
"""States in one call of a policy: enough to hide its cost, and few enough for its layers to stay in cache."""
_FEW_MOVES = 48
"""Up to this many moves, a matrix product gives their running sums faster than `cumsum` does."""


class Work:
    """The open lanes of a work matrix, with a view of each row."""

    def __init__(self, matrix: Tensor, counters: int) -> None:
        self.matrix, self.rows, self.states = matrix, matrix.unbind(), matrix[STATE : STATE + counters]

    @classmethod
    def at(cls, states: Tensor, height: int) -> Work:
        work = cls(states.new_zeros(height, states.shape[1]), len(states))
        work.rows[ONE].fill_(1)
        work.states.copy_(states)
        return work

    def narrow(self, lanes: int) -> Work:
        return Work(self.matrix[:, :lanes], len(self.states))


class Dynamics(Protocol):
    """Tallies are rows: the time, then whatever `to_columns` turns into `Columns`."""

    height: int
    to_columns: Floats

    def hold(self, work: Work, noise: Noise, tallies: Tensor) -> None:
        """Add to `tallies` what accrues before the next jump."""

    def jump(self, work: Work, noise: Noise) -> None:
        """Make the jump that ends the last `hold`."""

    def step(self, states: Tensor, noise: Noise, actions: Tensor | None) -> tuple[Tensor, Tensor]:
        """Both, for `states` `[particle, coordinate]`: return the next states, and the tallies."""

    def couple(self, left: Work, right: Work, noise: Noise, actions: Tensor | None) -> Tensor:
        """Move both copies on common random numbers; return the gaps in time and cost, `[2, pair]`."""


class NetworkDynamics:
    """A network under a policy, with a mover for each number of marks."""

    def __init__(self, model: Model, policy: nn.Module, form: PolicyForm, device: torch.device) -> None:
        self.columns, self.initial, self.device = Columns.of(model), model.initial, device
        called = policy if isinstance(form, Called) else None
        self.mover = functools.cache(functools.partial(NetworkMover, model, called, form, device))


class NetworkMover:
    """Interprets a network's program with torch."""

    def __init__(
        self, model: Model, called: nn.Module | None, form: PolicyForm, device: torch.device, marks: int
    ) -> None:
        program = self._program = translate(model, form, marks)
        self.height, self.to_columns = program.height, program.to_columns
        self._model, self._called = model, called
        self._run = Interpreter(program.code, device)
        self._outputs = slice(program.outputs, program.outputs + len(model.choices))
        self._moves = slice(program.moves, program.moves + len(model.moves))
        self._carried = slice(STATE, STATE + program.counters + marks)
        self._tallies: list[int] = program.tallies.tolist()
        self._tally_rows = torch.tensor([ONE, *self._tallies], device=device)

        firsts, rows, amounts = program.updates
        moves, fixed = np.repeat(np.arange(len(model.moves)), np.diff(firsts)), rows[:, 1] == ONE
        changes = np.zeros((program.counters + marks, len(model.moves) + 1))  # The last is for no move.
        changes[rows[fixed, 0] - STATE, moves[fixed]] = amounts[fixed]
        self._varying = list(zip(moves[~fixed].tolist(), rows[~fixed].tolist(), strict=True))
        self._changes = torch.tensor(changes, device=device)
        # A draw past the first k running sums picks move k.
        self._increments = torch.diff(self._changes)
        few = len(model.moves) <= _FEW_MOVES
        self._triangle = torch.tensor(np.tri(len(model.moves)), device=device) if few else None

    def rates(self, work: Work) -> Tensor:
        """Run the program and return the rates `[move, particle]`."""
        if self._called is not None:
            _forward(self._called, work.states.T, work.matrix[self._outputs])
        self._run(work.rows)
        if self._program.fault != ONE and (faults := work.rows[self._program.fault]).any():
            raise self._model.fault_at(work.states[:, faults.argmax()].cpu().numpy())
        return self.last_rates(work)

    def last_rates(self, work: Work) -> Tensor:
        """The same, once `rates` or `hold` has run."""
        return work.matrix[self._moves]

    def changes(self, work: Work, moves: Tensor, lanes: Tensor | slice = slice(None)) -> Tensor:
        """`[counter and mark, entry]`: what each of `moves` adds in its lane, once `rates` has run."""
        changes = self._changes.index_select(1, moves)
        for move, (row, source) in self._varying:
            changes[row - STATE].addcmul_(work.rows[source][lanes], moves == move)
        return changes

    def hold(self, work: Work, noise: Noise, tallies: Tensor) -> None:
        self.rates(work)
        hold = _mean_stay(work.rows[TOTAL], work.rows[HOLD])
        tallies.addcmul_(work.matrix.index_select(0, self._tally_rows), hold)
        for mark, drift in enumerate(self._program.drifts.tolist(), STATE + self._program.counters):
            work.rows[mark].addcmul_(work.rows[drift], hold, value=-1)

    def jump(self, work: Work, noise: Noise) -> None:
        pick = noise.spread(work.rows[PICK]).mul_(work.rows[TOTAL])
        passed = self._running_sums(work.matrix[self._moves]).le_(pick)
        if self._varying or self._triangle is None:
            work.matrix[self._carried] += self.changes(work, passed.sum(0).long())
        else:
            work.matrix[self._carried].addmm_(self._increments, passed).add_(self._changes[:, :1])

    def step(self, states: Tensor, noise: Noise, actions: Tensor | None) -> tuple[Tensor, Tensor]:
        refuse_actions(actions)
        work, tallies = Work.at(states.T, self.height), states.new_zeros(len(self._tally_rows), len(states))
        self.hold(work, noise, tallies)
        self.jump(work, noise)
        return work.states.T, tallies

    def couple(self, left: Work, right: Work, noise: Noise, actions: Tensor | None) -> Tensor:
        sides = [(work, self.rates(work)) for work in (left, right)]
        spans = torch.maximum(sides[0][1], sides[1][1])
        ends = self._running_sums(spans)
        gaps = spans.new_zeros(2, spans.shape[1])
        for row, price in zip(self._tallies, self.to_columns[COST, 1:], strict=True):
            if price:
                gaps[1].add_(left.rows[row] - right.rows[row], alpha=price)
        gaps[1].mul_(_mean_stay(ends[-1], left.rows[HOLD]))
        into = noise.fill(left.rows[PICK]).mul_(ends[-1]) - (ends - spans)
        for work, rates in sides:
            fired = ((into >= 0) & (into < rates)).to(spans)
            work.states.addmm_(self._changes[:, :-1], fired)
            for move, (row, source) in self._varying:
                work.rows[row].addcmul_(work.rows[source], fired[move])
        return gaps

    def _running_sums(self, rates: Tensor) -> Tensor:
        return rates.cumsum(0) if self._triangle is None else self._triangle @ rates


def _forward(policy: nn.Module, states: Tensor, outputs: Tensor) -> Tensor:
    """Fill `outputs` `[column, particle]` with the probabilities in `states` `[particle, coordinate]`."""
    count = max(-(-len(states) // _PART), 1) if states.is_cpu else 1
    for part, filled in zip(states.tensor_split(count), outputs.tensor_split(count, 1), strict=True):
        filled.copy_(probabilities(policy, part.clone(), len(outputs)).T)
    return outputs


def _mean_stay(total: Tensor, out: Tensor) -> Tensor:
    """A state that nothing leaves is held for one unit of time a step."""
    return torch.reciprocal(total, out=out).nan_to_num_(posinf=1.0)


class BlackBoxDynamics:
    """A user's simulator; it is its own mover, since it has no marks."""

    columns = Columns()
    to_columns = np.eye(3)

    def __init__(self, simulator: Simulator, policy: nn.Module, device: torch.device) -> None:
        self.simulator, self.device = simulator, device
        self._shape = shape = Shape.of(simulator)
        settled = not (shape.bounds or shape.masked) and (shape.outputs == 1 or type(policy) is AcceptAll)
        self._policy = None if settled else policy
        self.initial = initial_states(simulator, 1)[0].numpy()
        self.height = STATE + len(self.initial)

    def mover(self, marks: int) -> BlackBoxDynamics:
        return self

    def hold(self, work: Work, noise: Noise, tallies: Tensor) -> None:
        self._next, accrued = self.step(work.states.T, noise, None)
        tallies += accrued

    def jump(self, work: Work, noise: Noise) -> None:
        work.states.copy_(self._next.T)

    def step(self, states: Tensor, noise: Noise, actions: Tensor | None) -> tuple[Tensor, Tensor]:
        if not len(states):
            return states, states.new_zeros(3, 0)
        if actions is None:
            actions = self.act(states, noise.fill(states.new_empty(len(states))))
        after, cost, time = checked_step(self.simulator, states, actions.to(states.device), noise.generator)
        return after, torch.stack([time, cost, torch.ones_like(time)])

    def couple(self, left: Work, right: Work, noise: Noise, actions: Tensor | None) -> Tensor:
        pick, before, accrued = noise.fill(left.rows[PICK]), noise.generator.get_state(), []
        for side, work in enumerate((left, right)):
            noise.generator.set_state(before)
            chosen = self.act(work.states.T, pick) if actions is None else actions[side]
            after, tallies = self.step(work.states.T, noise, chosen)
            work.states.copy_(after.T)
            accrued.append(tallies[:2])
        return accrued[0] - accrued[1]

    def act(self, states: Tensor, pick: Tensor) -> Tensor:
        """The policy's action in each of `states` `[particle, coordinate]`, given uniform numbers."""
        if self._policy is None:
            return torch.zeros_like(pick, dtype=torch.long)
        seen = observe(self.simulator, states.contiguous())
        if self._shape.bounds:
            return sampled(self._policy, self._shape, seen.clone(), int(pick[0] * 2**53))
        chances = _forward(self._policy, seen, pick.new_empty(self._shape.outputs, len(pick)))
        check_sums(chances.sum(0))
        bounds = within_mask(self.simulator, states, chances.T).T.cumsum(0)
        return (bounds[:-1] <= pick * bounds[-1]).sum(0)
