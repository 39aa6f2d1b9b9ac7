"""The average reward and the relative values, from the reward and the length of cycles."""

import dataclasses

import numpy as np
from scipy import sparse

from torchfv.arrays import Floats
from torchfv.model.chain import MarkovChain
from torchfv.values.control_variates.equation import Equation
from torchfv.values.control_variates.intervals import EPSILON
from torchfv.values.control_variates.records import Estimates


def busy_state(chain: MarkovChain) -> int:
    """Find a recurrent state that is visited often, so that the cycles through it are short."""
    backwards = sparse.csr_array(chain.transitions.T)
    share = np.ones(chain.size)
    for _ in range(min(2000, 200_000_000 // backwards.nnz)):
        share = (share + backwards @ share) / 2
    return int(np.where(chain.recurrent, share, -1).argmax())


def cycle_length(cycle: Equation, durations: Floats | float = 1.0) -> Equation:
    """Return `cycle` with the duration of each step for its reward."""
    rewards = np.zeros_like(cycle.rewards)
    rewards[:-1, 0] = durations
    return dataclasses.replace(cycle, rewards=rewards)


def relative_values(reward: Estimates, length: Estimates, anchor: int) -> Estimates:
    """Return values relative to that of the first row, followed by a row for the average reward.

    `reward` and `length` are totals until the state in row `anchor` is next entered. Their errors are added
    as if they conspired, so the intervals are wider than they need be.
    """
    table, error = reward.estimates.copy(), reward.half_widths.copy()
    time, time_error = length.estimates, length.half_widths
    average, average_error = np.empty_like(table[0]), np.empty_like(table[0])
    shortest = np.maximum(time[anchor, 0] - time_error[anchor, 0], 1)
    for column in range(table.shape[1]):
        rate = average[column] = table[anchor, column] / time[anchor, 0]
        rate_error = (error[anchor, column] + abs(rate) * time_error[anchor, 0]) / shortest
        rate_error = average_error[column] = rate_error + EPSILON * abs(rate)
        # By the product rule the average takes a share of every column, and each derivative of its own.
        into, of = (slice(None), slice(None)) if column == 0 else (slice(column, column + 1), slice(1))
        table[:, into] -= rate * time[:, of]
        error[:, into] += (abs(rate) + rate_error) * time_error[:, of] + rate_error * abs(time[:, of])
    error[1:] += error[0]
    error[0] *= 0
    return Estimates(
        np.vstack([table - table[0], average]),
        np.vstack([error, average_error]),
        list(dict.fromkeys(reward.warnings + length.warnings)),
        reward.history,
    )
