"""The values that the exact solver gives: for checking the other methods."""

from dataclasses import dataclass

import numpy as np

from torchfv.exact.chains import chain_values
from torchfv.model.chain import require_chain
from torchfv.runtime import Runtime
from torchfv.values import Evaluation, tabulate


@dataclass(frozen=True)
class ExactValues:
    """The true values and gradients of a finite chain."""

    def evaluate(self, system: object, runtime: Runtime, rel_error: float) -> Evaluation:
        chain = require_chain(system, "exact")
        table = chain_values(chain)
        return tabulate(list(range(chain.size)), table, np.zeros_like(table), chain.average)
