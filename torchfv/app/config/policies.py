"""Builds the policy that the `policy` keys describe."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

from torchfv.api.defaults import default_policy
from torchfv.app.config.presets import preset_policy
from torchfv.app.config.settings import Settings
from torchfv.app.messages import unknown_key
from torchfv.errors import InputError, check_choice
from torchfv.imports import locate
from torchfv.model.network import Network
from torchfv.policies.shape import check_theta

_OPTIONS = {
    "accept_all": (),
    "threshold": ("theta",),
    "linear": ("features", "box"),
    "mlp": ("features", "box", "hidden"),
    "stored": ("folder",),
    "stable_baselines": ("file", "algorithm"),
}
_CLASSES = {"accept_all": "AcceptAll", "threshold": "Threshold", "linear": "Linear", "mlp": "MLP"}


class PolicyPlan(NamedTuple):
    build: Callable[[], Any]
    is_threshold: bool


def plan_policy(settings: Settings, system: Any) -> PolicyPlan:
    """Check what can be checked without importing torch. A user's or a stored policy is built at once."""
    arguments = dict(settings.policy)
    name = arguments.pop("name", "auto")
    if "_target_" in arguments:
        target = arguments.pop("_target_")
        locate("policy._target_", target)
        return _built(_build(system, target, arguments, int(settings.seed)))
    defaults = {"name": "stored"} if "folder" in arguments else _defaults(settings, system)
    name = _auto(arguments, defaults) if name == "auto" else check_choice("policy.name", name, _OPTIONS)
    for key in arguments:
        if key not in _OPTIONS[name]:
            known = [f"policy.{option}" for option in _OPTIONS[name]]
            raise InputError(f"{unknown_key(f'policy.{key}', known)} (with policy={name})")
    if name == "stored":
        if not isinstance(arguments.get("folder"), str):
            raise InputError("policy.folder: must be the folder of a training run")
        from torchfv.api.policy_file import load_policy, refuse_if_reordered

        refuse_if_reordered(arguments["folder"], system)
        return _built(load_policy(arguments["folder"]))
    if name == "stable_baselines":
        from torchfv.policies.baselines3 import load_model

        return _built(load_model(arguments.get("file"), arguments.get("algorithm")))
    # Another kind of policy than the default one still suits the same box of states.
    suiting = _OPTIONS[name] if defaults["name"] == name else {"box"} & set(_OPTIONS[name])
    arguments = {key: defaults[key] for key in suiting if key in defaults} | arguments
    if name == "threshold":
        arguments.setdefault("theta", 0.1)
        check_theta(system, arguments["theta"])
    build = partial(_build, system, f"torchfv.policies.{_CLASSES[name]}", arguments, int(settings.seed))
    return PolicyPlan(build, name == "threshold")


def _built(policy: Any) -> PolicyPlan:
    from torchfv.policies.threshold import Threshold

    return PolicyPlan(lambda: policy, isinstance(policy, Threshold))


def _defaults(settings: Settings, system: Any) -> Mapping[str, Any]:
    """The `name` and the options of the policy that suits the env, the task and the critic."""
    if preset := preset_policy(settings.env):
        return preset
    if settings.task != "train":
        return {"name": "accept_all"}
    if not isinstance(system, Network) and settings.critic.get("name") == "coupling":
        return {"name": "linear"}
    return default_policy(system)


def _auto(arguments: Mapping[str, Any], defaults: Mapping[str, Any]) -> str:
    """The default policy if it takes the keys given, or else the first that does."""
    names = (defaults["name"], *_OPTIONS)
    return next((name for name in names if arguments.keys() <= set(_OPTIONS[name])), defaults["name"])


def _build(system: Any, target: str, arguments: dict[str, Any], seed: int) -> Any:
    from torchfv.policies.factory import build_policy

    return build_policy(system, target, arguments, seed)
