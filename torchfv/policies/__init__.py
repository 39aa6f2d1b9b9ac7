"""Policies, as torch modules.

On a network a policy maps states `[batch, counter]` to acceptance probabilities `[batch, controlled event]`.
On a black box it maps them to the probabilities of the actions `[batch, num_actions]`, or to continuous ones.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchfv.policies.accept_all import AcceptAll
    from torchfv.policies.parametric import MLP, Linear
    from torchfv.policies.threshold import Threshold

__all__ = ["MLP", "AcceptAll", "Linear", "Threshold"]

_MODULES = {"AcceptAll": "accept_all", "Threshold": "threshold", "Linear": "parametric", "MLP": "parametric"}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)
