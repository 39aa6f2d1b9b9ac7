"""The optimiser's steps on a loss, for the learners that fit a policy to targets."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

from torch import Tensor, nn
from torch.optim import LBFGS, Optimizer

from torchfv.errors import InputError
from torchfv.learners.scaling import InputLayers
from torchfv.policies.parametric import Linear
from torchfv.runtime import BudgetSpent, Runtime

_DECAY = 1e-5
"""It keeps the weights finite where the targets can be met exactly."""
_AFFINE_DECAY = 1e-9
"""A built-in policy's affine part is all but free, so the rest only corrects it and rare states follow it."""


def given_optimiser(optimiser: Any, parameters: list[Tensor]) -> Optimizer | None:
    """A user's optimiser, given as such or as a function of the parameters."""
    if optimiser is None:
        return None
    made = optimiser(parameters) if callable(optimiser) else optimiser
    if not isinstance(made, Optimizer):
        raise InputError(
            f"optimiser: must be a torch optimiser or a function that makes one, got {made!r:.60}"
        )
    held = {id(tensor) for group in made.param_groups for tensor in group["params"]}
    if held.isdisjoint(map(id, parameters)):
        raise InputError("optimiser: holds none of the policy's parameters")
    return made


class Fitter:
    """Lowers one loss after another, by default with L-BFGS, which needs no step size.

    Args:
        system: what the policy is for.
        policy: the module, and `parameters` those of it that are trained.
        optimiser: a user's own, if any.
        steps: the optimiser's steps on each loss.
        decay: the weight of the squared parameters in the loss.
    """

    def __init__(
        self,
        system: Any,
        policy: nn.Module,
        parameters: list[Tensor],
        optimiser: Any,
        steps: int,
        runtime: Runtime,
        decay: float = _DECAY,
    ) -> None:
        self._parameters, self._steps, self._runtime = parameters, steps, runtime
        affine = {id(policy.weight), id(policy.bias)} if isinstance(policy, Linear) else set()
        self._decays = [_AFFINE_DECAY if id(tensor) in affine else decay for tensor in parameters]
        with runtime.off_the_clock():
            self._lbfgs()  # The first optimiser imports torch's compiler, which takes two seconds.
            self._given = given_optimiser(optimiser, parameters)
        own = not (self._given or isinstance(policy, Linear)) and nn.Linear in map(type, policy.modules())
        self._scaled = InputLayers(system, policy).standardised if own else nullcontext

    def fit(self, loss: Callable[[], Tensor]) -> dict[str, float]:
        """Lower `loss` from where the parameters stand; return it, and the norm of its gradient, there."""
        optimiser, figures = self._given or self._lbfgs(), dict[str, float]()

        def evaluate() -> Any:
            if figures and self._runtime.exhausted:
                raise BudgetSpent
            optimiser.zero_grad()
            value = loss()
            if not value.requires_grad:
                raise InputError("policy: its probabilities are not differentiable in its parameters")
            pairs = zip(self._decays, self._parameters, strict=True)
            total = value + sum(decay * tensor.square().sum().to(value) for decay, tensor in pairs)
            total.backward()
            if not figures:
                squares = sum(float(t.grad.square().sum()) for t in self._parameters if t.grad is not None)
                figures.update(policy_loss=value.item(), gradient_norm=squares**0.5)
            return total.detach()

        try:
            with self._scaled():
                for _ in range(1 if isinstance(optimiser, LBFGS) else self._steps):
                    optimiser.step(evaluate)
        finally:
            optimiser.zero_grad()
        return figures

    def _lbfgs(self) -> LBFGS:
        return LBFGS(
            self._parameters,
            max_iter=self._steps,
            history_size=20,
            line_search_fn="strong_wolfe",
            tolerance_grad=1e-9,
            tolerance_change=1e-11,
        )
