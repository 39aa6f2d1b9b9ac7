"""Lays a chain out for the kernels."""

import numpy as np
from scipy.sparse import csgraph, csr_array

from torchfv.arrays import Bools, Floats
from torchfv.model.chain import MarkovChain
from torchfv.values.td.kernels import Moves

RARE_AT_MOST = 0.02
"""Of a chain that names no rare states, transitions count as rare only if together they are this unlikely."""
MAX_DOUBLINGS = 40
"""No run takes 2^40 steps, so a longer horizon makes no difference."""


def open_states(chain: MarkovChain) -> Bools:
    """`[S]`: the states whose value is not known beforehand: they can still reach a reward."""
    possible = chain.transitions > 0
    earning = (possible & (_rewards(chain) != 0)).any(1) & ~chain.terminal
    if not earning.any():
        return earning
    steps = csgraph.dijkstra(csr_array(possible.T), indices=earning.nonzero()[0], min_only=True)
    return np.isfinite(steps)


def lay_out(chain: MarkovChain, going: Bools) -> Moves:
    """List the transitions of the states `going`. A final reward joins the step that ends the chain."""
    rewards = _rewards(chain)
    sizes = abs(rewards) + (chain.transitions * abs(rewards)).sum(1)
    targets, cumulative = [np.zeros(0, dtype=np.int64)], [np.zeros(0)]
    lengths, masses = np.zeros((chain.size, 2), dtype=np.int64), np.zeros((chain.size, 2))
    for state in going.nonzero()[0]:
        row = chain.transitions[state]
        rare = _guess_rare(row, sizes[state]) if chain.rare is None else chain.rare
        for kind, members in enumerate((~rare, rare)):
            group = (members & (row > 0)).nonzero()[0]
            lengths[state, kind], masses[state, kind] = len(group), row[group].sum()
            targets.append(group)
            cumulative.append(row[group].cumsum() / masses[state, kind])
    start = np.concatenate([[0], lengths.sum(1).cumsum()])
    source, target = np.repeat(np.arange(chain.size), lengths.sum(1)), np.concatenate(targets)
    return Moves(
        start=start,
        first_rare=start[:-1] + lengths[:, 0],
        rare_probability=masses[:, 1] / np.where(going, masses.sum(1), 1),
        target=target,
        probability=chain.transitions[source, target],
        cumulative=np.concatenate(cumulative),
        reward=rewards[source, target],
    )


def horizon(chain: MarkovChain, going: Bools) -> float:
    """Roughly the number of steps over which a reward still counts, which sets the default step sizes."""
    longest = 1 / (1 - chain.discount) if chain.discount < 1 else np.inf
    if going.all():
        return longest
    survival = chain.discount * chain.transitions[np.ix_(going, going)]
    steps = 1
    while steps < min(longest, 2**MAX_DOUBLINGS) and survival.sum(1).max(initial=0) > 1 / np.e:
        survival, steps = survival @ survival, 2 * steps
    return min(longest, steps)


def _rewards(chain: MarkovChain) -> Floats:
    return chain.rewards + chain.discount * chain.final_rewards * chain.terminal


def _guess_rare(row: Floats, sizes: Floats) -> Bools:
    """Mark the unlikeliest transitions of `row`, on which and just after which `sizes` are earned.

    The cut is where it most reduces the noise of sampling the sizes. If no cut halves that, the rewards may
    come later, and the cut is at the widest gap, as a ratio, between the probabilities.
    """
    order = row.argsort()[np.count_nonzero(row == 0) :]
    chances = row[order]
    below = chances.cumsum()[:-1]
    allowed = (below <= RARE_AT_MOST) & (np.diff(chances) > 0)
    if not allowed.any():
        return row < 0
    squares = chances * (sizes[order] / (sizes[order].max() or 1)) ** 2
    noise = np.sqrt(below * squares.cumsum()[:-1]) + np.sqrt(squares[::-1].cumsum()[-2::-1])
    cut = np.where(allowed, noise, np.inf).argmin()
    if noise[cut] >= np.sqrt(squares.sum()) / 2:
        cut = (np.diff(np.log(chances)) * allowed).argmax()
    return row <= chances[cut]
