"""The loss by which a policy is fitted to the better action."""

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import logsigmoid

from torchfv.arrays import unique_rows
from torchfv.learners.improvement.advantages import AdvantageTable
from torchfv.losses import cross_entropy
from torchfv.policies.logits import logits
from torchfv.policies.shape import Shape


class CrossEntropy:
    """The loss of a policy on a table of advantages. At its least, the odds are favour : oppose."""

    def __init__(self, policy: nn.Module, shape: Shape, table: AdvantageTable) -> None:
        self._policy, self._shape = policy, shape
        states, rows = unique_rows(table.keys[:, :-2])
        choices, against = table.keys[:, -2:].T.astype(np.int64)
        self._states = torch.from_numpy(states)
        self._choices = torch.from_numpy(rows * shape.outputs + choices)
        self._against = torch.from_numpy(rows * shape.outputs + against)
        self._rivalled = torch.from_numpy(choices >= shape.controlled)
        size = table.favour + table.oppose
        # Each event is a problem of its own, on its own scale; actions compete with each other.
        problems = np.arange(shape.outputs)
        for group in shape.groups:
            problems[group] = group.start
        weights = size / np.bincount(problems[choices], size)[problems[choices]]
        self._weights, self._problems = torch.from_numpy(weights), float(weights.sum())
        self._targets = torch.from_numpy(np.column_stack([table.favour, table.oppose]) / size[:, None])

    def __call__(self) -> Tensor:
        scores = logits(self._policy, self._shape, self._states).flatten()
        margins = scores[self._choices] - scores[self._against].where(self._rivalled, 0)
        log_probabilities = logsigmoid(torch.stack([margins, -margins], 1))
        return self._problems * cross_entropy(log_probabilities, self._targets, self._weights)
