"""A policy's forward pass on a large batch, in parts that threads share.

It is the only work of the torch backend that runs on threads. Most other calls take microseconds, so two
threads would spend their time handing each other Python's lock. Torch's own threads wait for each other
after every call, which makes a run fifty times slower on a busy machine.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor, wait

import torch
from torch import Tensor, nn

from torchfv.policies.call import probabilities

PART = 4096
"""States in one call: enough to hide its cost, and few enough for hidden layers to stay in the cache."""
_FEWEST_WEIGHTS = 2**15
"""A second thread gains nothing on two hidden layers of 64 units, and about a third on two of 256."""


class Forward:
    """Calls a fixed policy, without gradients. The parts depend only on the batch, and so does the result.

    Each thread calls a copy of its own, since a module may keep scratch values. One that is small, cannot be
    copied, or draws random numbers is called from one thread.
    """

    def __init__(self, policy: nn.Module, width: int, threads: int) -> None:
        self._policy, self._width, self._threads = policy, width, threads
        small = sum(weights.numel() for weights in policy.parameters()) < _FEWEST_WEIGHTS
        self._copies: list[nn.Module] | None = [] if small else None
        self._pool = ThreadPoolExecutor(threads)

    def __call__(self, states: Tensor) -> Tensor:
        """`[column, particle]`: the probabilities in `states` `[particle, coordinate]`."""
        outputs = torch.empty(self._width, len(states), dtype=torch.float64, device=states.device)
        count = -(-len(states) // PART) if states.is_cpu else 1
        parts = list(zip(states.tensor_split(count or 1), outputs.tensor_split(count or 1, 1), strict=True))
        own, *others = self._modules(min(count, self._threads), parts[0][0]) if count > 1 else [self._policy]
        # Each thread takes the next part when it is free, so one that gets no core holds nothing up.
        waiting = iter(parts)
        helpers = [self._pool.submit(self._fill, module, waiting) for module in others]
        try:
            self._fill(own, waiting)
        finally:
            started = [helper for helper in helpers if not helper.cancel()]
            wait(started)
        for helper in started:
            helper.result()
        return outputs

    def _fill(self, module: nn.Module, parts: Iterator[tuple[Tensor, Tensor]]) -> None:
        with torch.no_grad():
            for states, outputs in parts:
                outputs.copy_(probabilities(module, states.clone(), self._width).T)

    def _modules(self, count: int, states: Tensor) -> list[nn.Module]:
        """Up to `count` modules that may run at once. The trial on `states` is the same for any threads."""
        if self._copies is None:
            try:
                trial = copy.deepcopy(self._policy)
            except Exception:  # What a module holds may refuse in any way.
                self._copies = []
            else:
                first, second = (probabilities(trial, states.clone(), self._width) for _ in range(2))
                self._copies = [trial] if first.equal(second) else []
        if self._copies:
            self._copies += [copy.deepcopy(self._policy) for _ in range(count - len(self._copies))]
        return self._copies[:count] or [self._policy]
