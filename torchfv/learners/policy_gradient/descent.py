"""The steps of the policy-gradient learner.

They use the functional forms in `torch.optim`: its classes import the compiler, which takes two seconds.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.optim.adam import adam
from torch.optim.rprop import rprop

from torchfv.arrays import Floats
from torchfv.critics import Critic
from torchfv.engine.interface import Engine
from torchfv.errors import InputError
from torchfv.learners.decision_points import DecisionPoints
from torchfv.learners.fit import given_optimiser
from torchfv.learners.loop import Updater
from torchfv.learners.surrogate import Gradient, Sampling, Surrogate
from torchfv.policies.threshold import Threshold
from torchfv.results import Estimate
from torchfv.runtime import Runtime

_UPDATES = 300
"""At the default rate, Adam can move a weight by 15 in so many steps."""
_MAX_THRESHOLD_UPDATES = 1000
"""A bound for thresholds that never settle; a step is at most 1 by default."""
_PATIENCE = 12
"""Thresholds have settled after this many updates without a change; the least steps add up to over 1."""
_LEAST_STEP = 0.1
"""Steps that shrank further would leave theta wherever noise had last turned it."""
_MARGIN = 0.1
"""Theta stays this far below the value from which a limit, not the threshold, does the blocking."""
_SAMPLES = 4096
"""For each output at first. A step needs little more than a sign, and an unclear one gets more."""


class Descent(Updater):
    """Gradient descent on any module, with the options of `PolicyGradient`."""

    def __init__(
        self,
        system: Any,
        policy: nn.Module,
        step: str,
        learning_rate: float | None,
        clip: float | None,
        theta_floor: float,
        updates: int | None,
        optimiser: Any,
    ) -> None:
        super().__init__(system, policy)
        self.step, self.learning_rate, self.clip = step, learning_rate, clip
        self.theta_floor, self.updates, self._adaptive = theta_floor, updates, step == "adaptive"
        self._given = given_optimiser(optimiser, self.parameters)
        self.state |= {"informed": 0, "optimiser": None}

    @property
    def done(self) -> float:
        return self.state["updates"] / (self.updates or _UPDATES)

    def update(
        self, engine: Engine, estimate: Estimate, critic: Critic, runtime: Runtime
    ) -> dict[str, float]:
        """Make one step, unless the estimator has no estimate, and return the norm of the gradient."""
        self.state["updates"] += 1
        if not len(estimate.buffer):
            return {}
        gradient = self._gradient(engine, estimate, critic, runtime)
        norm, self.state["unmet"] = gradient.norm, gradient.unmet
        if 0 < norm < np.inf:
            self.state["informed"] += 1
            self._move(gradient, estimate)
        return {"gradient_norm": norm}

    def doubts(self) -> list[str]:
        if self.state["informed"]:
            return []
        return [
            "The gradient was zero in every update, so nothing was learned: no decision was seen to matter."
        ]

    def _gradient(self, engine: Engine, estimate: Estimate, critic: Critic, runtime: Runtime) -> Gradient:
        points = DecisionPoints.of(engine, estimate.buffer, runtime.rng)
        flows = points.flows if self._adaptive else points.weights * (points.rates > 0)
        surrogate = Surrogate(engine, estimate, points, flows)
        return surrogate.gradient(critic, runtime, self.state["critic"], self._effort(engine))

    def _effort(self, engine: Engine) -> Sampling:
        return Sampling(_SAMPLES, 4 * _SAMPLES if self._adaptive else _SAMPLES, 1.0)

    @torch.no_grad()
    def _move(self, gradient: Gradient, estimate: Estimate) -> None:
        before = [tensor.clone() for tensor in self.parameters]
        if self._given:
            for tensor, slope in zip(self.parameters, self._log_slopes(gradient, estimate), strict=True):
                tensor.grad = slope
            self._given.step()
            self._given.zero_grad()
        elif self._adaptive:
            self._adapt(gradient, estimate)
        else:
            rate = (self.learning_rate or 1.0) / (self.state["updates"] if self.step == "inverse" else 1)
            for tensor, slope in zip(self.parameters, gradient.tensors, strict=True):
                tensor.sub_(slope, alpha=rate)
        if self.clip is not None:
            for tensor, old in zip(self.parameters, before, strict=True):
                tensor.clamp_(old - self.clip, old + self.clip)

    def _log_slopes(self, gradient: Gradient, estimate: Estimate) -> list[Tensor]:
        """The gradient of the log of the cost, with a norm of at most 10."""
        cost = abs(estimate.cost_rate.value)
        scale = max(cost, gradient.norm / 10) if cost > 0 else gradient.norm
        return [
            (slope / scale).to(like) for slope, like in zip(gradient.tensors, self.parameters, strict=True)
        ]

    def _adapt(self, gradient: Gradient, estimate: Estimate) -> None:
        slopes = self._log_slopes(gradient, estimate)
        means, squares, steps = self._slots(0.0)
        rate = self.learning_rate or 0.05
        settings: Any = {
            "amsgrad": False,
            "weight_decay": 0.0,
            "eps": 1e-8,
            "maximize": False,
            "foreach": False,
        }
        adam(self.parameters, slopes, means, squares, [], steps, lr=rate, beta1=0.9, beta2=0.99, **settings)

    def _slots(self, fill: float) -> list[list[Tensor]]:
        """An optimiser's two tensors and step count for each parameter; the second starts at `fill`."""
        saved = self.state["optimiser"] or [
            [torch.zeros_like(tensor) for tensor in self.parameters],
            [torch.full_like(tensor, fill) for tensor in self.parameters],
            [torch.zeros(()) for _ in self.parameters],
        ]
        moved = [
            [slot.to(like) for slot, like in zip(row, self.parameters, strict=True)] for row in saved[:2]
        ]
        self.state["optimiser"] = [*moved, saved[2]]
        return self.state["optimiser"]


class ThresholdDescent(Descent):
    """Descent on thresholds, which keeps them where they matter and stops once their roundings stay put."""

    policy: Threshold

    def __init__(self, system: Any, policy: nn.Module, **options: Any) -> None:
        super().__init__(system, policy, **options)
        if self.policy.shape != self.shape:
            raise InputError("policy: this threshold was made for a network with other counters or events")
        model = system.model
        self._reads, jumps = model.choices.own_counters, np.fmax(model.choices.own_steps, 0)
        self._ceiling = np.maximum(model.upper_bounds[self._reads] - jumps - _MARGIN, self.theta_floor)
        self.state["steady"] = 0
        self._place(self._theta)

    @property
    def done(self) -> float:
        if self.updates:
            return super().done
        return max(self.state["steady"] / self._patience, self.state["updates"] / _MAX_THRESHOLD_UPDATES)

    def update(
        self, engine: Engine, estimate: Estimate, critic: Critic, runtime: Runtime
    ) -> dict[str, float]:
        before = self.policy.thresholds
        figures = super().update(engine, estimate, critic, runtime)
        self._place(self._theta)
        self.state["steady"] = self.state["steady"] + 1 if self.policy.thresholds == before else 0
        return figures

    def finish(self) -> nn.Module:
        with torch.no_grad():
            self.policy.theta.round_()
        return self.policy

    def doubts(self) -> list[str]:
        if self.updates or self.state["steady"] >= self._patience:
            return super().doubts()
        return [
            f"The thresholds were still moving after {self.state['updates']} updates; train on from them."
        ]

    @property
    def _patience(self) -> float:
        """Shorter steps need longer to show that they lead nowhere; plain steps have no least length."""
        if not self._adaptive:
            return 100
        return _PATIENCE * max(1, _LEAST_STEP / min(self.learning_rate or 1, self.clip or 1))

    @property
    def _theta(self) -> Floats:
        return self.policy.theta.detach().cpu().double().numpy().copy()

    def _place(self, theta: Floats) -> None:
        with torch.no_grad():
            self.policy.theta.copy_(torch.from_numpy(theta.clip(self.theta_floor, self._ceiling)))

    def _effort(self, engine: Engine) -> Sampling:
        if not self._adaptive:
            return super()._effort(engine)
        # Rare hits can overturn a sign that looks sure, so thresholds that stay put face ever more samples.
        most = 2**18 if engine.fast else 2**16
        return Sampling(min(_SAMPLES * 2 ** (self.state["steady"] // 3), most), most, 0.7)

    def _gradient(self, engine: Engine, estimate: Estimate, critic: Critic, runtime: Runtime) -> Gradient:
        """Where no state lies on a ramp, take the slope at the nearest theta for which some do.

        The policy is the same at both, so theta may jump there if the slope leads further that way.
        """
        if not self._adaptive:
            return super()._gradient(engine, estimate, critic, runtime)
        theta, points = self._theta, DecisionPoints.of(engine, estimate.buffer, runtime.rng)
        sizes, open_ = points.states[self._reads], points.flows > 0
        ramp = np.ceil(theta)[:, None]
        below = sizes.max(1, where=open_ & (sizes <= ramp), initial=-np.inf)
        above = sizes.min(1, where=open_ & (sizes > ramp), initial=np.inf)
        nearest = np.where(np.isfinite(below), below, np.where(np.isfinite(above), above - 1 + 1e-6, theta))
        nearest = np.where(below == ramp[:, 0], theta, nearest)
        self._place(nearest)
        surrogate = Surrogate(engine, estimate, points, points.flows)
        gradient = surrogate.gradient(critic, runtime, self.state["critic"], self._effort(engine))
        (slope,) = gradient.tensors
        heading = -np.sign(slope.cpu().numpy())
        self._place(np.where(heading == np.sign(nearest - theta), nearest, theta))
        out_of_reach = (nearest < theta) & (heading > 0) & np.isinf(above) & np.isinf(self._ceiling)
        slope[torch.from_numpy(out_of_reach)] = 0
        return gradient

    def _adapt(self, gradient: Gradient, estimate: Estimate) -> None:
        largest = self.learning_rate or 1.0
        signs = [slope.sign().to(self.policy.theta) for slope in gradient.tensors]
        previous, lengths, steps = self._slots(largest)
        rprop(
            self.parameters,
            signs,
            previous,
            lengths,
            steps,
            foreach=False,
            step_size_min=min(_LEAST_STEP, largest),
            step_size_max=largest,
            etaminus=0.5,
            etaplus=1.2,
        )
