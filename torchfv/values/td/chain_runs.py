"""TD, ASA and REASA on a finite chain."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import sparse

from torchfv.errors import InputError
from torchfv.values.td import kernels
from torchfv.values.td.kernels import Episodes, Rows, Tilt
from torchfv.values.td.moves import horizon, lay_out, open_states
from torchfv.values.td.runs import Control, Runs, bias_for

if TYPE_CHECKING:
    from torchfv.arrays import Bools, Floats
    from torchfv.model.chain import MarkovChain
    from torchfv.runtime import Runtime
    from torchfv.values.td.options import Options

EVENTS_A_CALL = 2**16
"""Their random numbers take a megabyte, which stays in the cache."""
THIN = 30
"""A transition taken less often than this is not left to the central limit theorem."""
LONGEST_DEFAULT_EPISODE = 100
"""Restarts must be frequent, since only they visit the states that the chain seldom enters."""


class ChainRuns(Runs):
    """Runs on a chain. With features too, REASA keeps a sampling probability for each state."""

    patience = 5e8

    def __init__(self, chain: MarkovChain, critic: Options, runtime: Runtime) -> None:
        if chain.average or chain.horizon is not None:
            raise InputError(
                "critic: td, asa and reasa serve no horizon and no average reward; use control_variates"
            )
        going = open_states(chain)
        self.chain, self.moves, self.starts = chain, lay_out(chain, going), going.nonzero()[0]
        self.features = _features(chain, going, critic)
        super().__init__(
            critic, runtime, chain.discount, horizon(chain, going), self.features.shape[1], chain.size
        )
        self.states = list(range(chain.size))
        self.approximates = critic.features is not None
        self.events_per_step = count = critic.runs
        self.first_round = max(2**18, 2**8 * chain.size) // count + 1
        traced_steps = 1 / max(1 - critic.trace_decay, 1 / LONGEST_DEFAULT_EPISODE)
        self.episode_length = int(critic.episode_length or min(3 * traced_steps - 2, LONGEST_DEFAULT_EPISODE))
        self.source = np.repeat(np.arange(chain.size), np.diff(self.moves.start))
        self.rows = Rows(
            self.features.indptr.astype(np.int64), self.features.indices.astype(np.int64), self.features.data
        )
        self.walk = Episodes(
            state=np.zeros(count, dtype=np.int64),
            age=np.full(count, self.episode_length),
            episodes=np.zeros(count, dtype=np.int64),
            tallies=np.zeros((len(self.source), 3)),
        )
        shares = (self.moves.probability + 1 / np.diff(self.moves.start)[self.source]) / 2
        tilted = count if critic.tilts_every_transition else 0
        self.tilt = Tilt(np.tile(shares, (tilted, 1)), np.zeros((tilted, chain.size)))
        self._walk(0)
        self.sampling_probabilities()

    def advance(self, steps: int) -> None:
        batch = EVENTS_A_CALL // self.critic.runs
        for done in range(0, steps if len(self.starts) else 0, batch):
            self._walk(min(batch, steps - done))

    def values(self, weights: Floats) -> Floats:
        return weights @ self.features.T + self.chain.final_rewards * self.chain.terminal

    def sampling_probabilities(self) -> Floats | None:
        if not self.rule.floor or self.critic.tilts_every_transition:
            return None
        return self._chances(np.tile(self.moves.rare_probability, (self.critic.runs, 1)))

    def check(self, weights: Floats, steps: int) -> Control:
        """Solve for the values at which the TD errors of the round's samples would have averaged zero."""
        moves, values = self.moves, self.features @ weights
        taken, weight, square = self.walk.tallies.T.copy()
        self.walk.tallies[:] = 0
        visits = np.maximum(self._by_state(taken), 1)
        sampled = weight / visits[self.source]
        targets = moves.reward + self.rule.discount * values[moves.target]
        expected = np.where(self._by_state(taken) > 0, self._by_state(sampled * targets), values)
        # In units of the largest target, so that no square overflows or vanishes.
        unit = abs(sampled * targets).max(initial=0) or 1.0
        second = self._by_state((np.sqrt(square) * targets / unit) ** 2) / visits
        variance = np.maximum(second - (expected / unit) ** 2, 0) / visits
        thin = taken < THIN
        misjudged = thin * (moves.probability - sampled) * (targets - values[self.source])
        reach = self._reach(np.where(thin, moves.probability, sampled))
        noise = 2 * unit * np.sqrt(reach**2 @ variance)
        missed = 1.5 * reach @ abs(self._by_state(misjudged))
        checked = self.values(weights[None])[0] + reach @ (expected - values)
        gross = reach @ self._by_state(sampled * abs(moves.reward))
        unseen = bool(moves.rare_probability.any() and not self.split.counts[..., 1].any())
        return Control(checked, noise + missed, gross, self._omission(unseen, missed > noise), unseen)

    def _walk(self, steps: int) -> None:
        uniforms = self.runtime.rng.random((self.critic.runs, steps, 2))
        kernels.walk_chain(
            self.learner,
            self.rule,
            self.split,
            self.tilt,
            self.walk,
            self.moves,
            self.rows,
            self.starts,
            self.episode_length,
            uniforms,
        )
        self.runtime.spend(self.critic.runs * steps)

    def _by_state(self, amounts: Floats) -> Floats:
        return np.bincount(self.source, amounts, self.chain.size).astype(float)

    def _reach(self, frequencies: Floats) -> Floats:
        """`[state, state]`: the discounted visits by which an error in one step spreads to the values."""
        moves = np.zeros((self.chain.size, self.chain.size))
        moves[self.source, self.moves.target] = frequencies / self._by_state(frequencies)[self.source]
        going = np.ix_(self.starts, self.starts)
        reach = np.zeros_like(moves)
        kept = min(self.rule.discount, 1 - 1e-14)
        reach[going] = abs(np.linalg.inv(np.eye(len(self.starts)) - kept * moves[going]))
        return reach

    def _omission(self, saw_no_event: bool, doubtful: Bools) -> str | None:
        remedy = "use critic=asa" if self.rule.floor else "use critic=reasa"
        if self.critic.tilts_every_transition:
            remedy = "raise the budget"
        if saw_no_event:
            return f"No rare event was seen, so the values leave out what it earns or costs; {remedy}."
        if doubtful.any():
            return f"Rare transitions that weigh on state {doubtful.argmax()} were hardly seen; {remedy}."
        return None

    def _memory(self) -> list[NamedTuple]:
        return [self.learner, self.split, self.tilt, self.walk]


def _features(chain: MarkovChain, going: Bools, critic: Options) -> sparse.csr_array:
    """`[state, feature]`, zero where the value is known."""
    if critic.features is None:
        return sparse.csr_array(np.diag(going.astype(float)))
    import torch

    from torchfv.features import make_basis

    basis = make_basis(critic.features, chain.coordinates.min(0), chain.coordinates.max(0))
    dense = basis(torch.from_numpy(chain.coordinates)).detach().numpy()
    return sparse.csr_array(np.column_stack([dense, np.full(chain.size, bias_for(dense))]) * going[:, None])
