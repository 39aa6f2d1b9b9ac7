"""A trained model of Stable-Baselines3 as a policy."""

import os
from types import SimpleNamespace
from typing import Any

import torch
from torch import nn

from torchfv.errors import InputError, check_choice
from torchfv.model.gymnasium_spaces import Actions, corners, unflat

_ALGORITHMS = ("A2C", "DDPG", "DQN", "PPO", "SAC", "TD3")


class Predicting(nn.Module):
    """Acts as `model.predict(observation, deterministic=True)` does, after any `VecNormalize`."""

    def __init__(self, model: Any) -> None:
        super().__init__()
        if "mask" in type(model).__name__.lower() or "recurrent" in type(model).__name__.lower():
            raise InputError(f"policy: a {type(model).__name__} needs more than the observation to act")
        bare = SimpleNamespace(action_space=model.action_space)
        bare.unwrapped = bare
        self._predict, self._space, self._actions = model.predict, model.observation_space, Actions(bare)
        self._normaliser = getattr(model, "get_vec_normalize_env", lambda: None)()
        self._width = len(corners(self._space)[0])
        # Predicting leaves the network in evaluation mode, and as a part of this it gets its own back.
        self.network = getattr(model, "policy", model)

    def forward(self, states: torch.Tensor) -> torch.Tensor:
        if states.shape[1] != self._width:
            raise InputError(
                f"policy: the model takes {self._width} observations, and gets {states.shape[1]}"
            )
        seen = unflat(self._space, states.numpy(force=True))
        actions, _ = self._predict(
            self._normaliser.normalize_obs(seen) if self._normaliser else seen, deterministic=True
        )
        if not self._actions.count:
            return states.new_tensor(actions.reshape(len(states), -1))
        return nn.functional.one_hot(
            torch.from_numpy(self._actions.numbers(actions)), self._actions.count
        ).to(states)


def is_model(policy: object) -> bool:
    """Whether `policy` is an algorithm of Stable-Baselines3, or the policy of one."""
    return any(kind.__module__.startswith("stable_baselines3.") for kind in type(policy).__mro__) and hasattr(
        policy, "predict"
    )


def load_model(file: object, algorithm: object) -> Predicting:
    """The model that `algorithm` has saved in `file`. Loading unpickles it."""
    name = check_choice("policy.algorithm", algorithm, _ALGORITHMS)
    if not (isinstance(file, str) and os.path.isfile(file)):
        raise InputError(f"policy.file: must be the .zip of a saved model, got {file!r:.200}")
    try:
        import stable_baselines3
    except ImportError:
        raise InputError("policy: Stable-Baselines3 is not installed") from None
    try:
        return Predicting(getattr(stable_baselines3, name).load(file, device="cpu"))
    except Exception as error:  # A damaged file or a wrong algorithm can raise anything.
        raise InputError(
            f"policy.file: {name} cannot load it: {' '.join(str(error).split()):.200}"
        ) from error
