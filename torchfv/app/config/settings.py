"""The composed config as typed, checked settings."""

import dataclasses
import os
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from torchfv.app.config.overrides import GROUPS
from torchfv.app.files import CONFIG
from torchfv.app.messages import explain_config_error, unknown_key
from torchfv.errors import InputError, check_choice, check_integer, check_number
from torchfv.runtime import Runtime

DEFAULT_SECONDS = 900
"""The budget of a run that names none, so that no command runs for ever."""

FREE_ON_RESUME = ("max_seconds", "max_events", "threads", "device", "env.file", "policy.folder", "resume")
"""Keys that a resumed run may change. A file may have moved; the checkpoint vouches for its content."""

_GROUPS_USED = {
    "train": ("env", "policy", "estimator", "critic", "learner"),
    "estimate": ("env", "policy", "estimator"),
    "reach": ("env", "policy", "estimator"),
    "evaluate": ("env", "critic"),
}


@dataclass(frozen=True)
class Settings:
    """One run's config. Each group holds a `name` or a `_target_`, and the arguments of what that names."""

    task: str
    env: dict[str, Any]
    policy: dict[str, Any]
    estimator: dict[str, Any]
    critic: dict[str, Any]
    learner: dict[str, Any]
    rel_error: float
    max_seconds: float | None
    max_events: float | None
    seed: int
    backend: str
    device: str
    threads: int | None
    resume: str | None
    experiment: dict[str, Any] | None = None
    horizon: float | None = None
    sensitivities: bool | str | list[str] = False
    constraints: dict[str, Any] = dataclasses.field(default_factory=dict)
    earlier_defaults: bool = False
    """Whether the run was begun by a version whose `auto` took no notice of a simulator's running cost."""

    def __post_init__(self) -> None:
        check_choice("task", self.task, _GROUPS_USED)
        for group in (*_GROUPS_USED["train"], *self.groups_used):
            if not isinstance(getattr(self, group), dict):
                raise InputError(f"{group}: must be one of the group's choices; --help lists them")
        check_number("rel_error", self.rel_error, 0, 1, strict=True)
        check_integer("seed", self.seed, 0, 2**63 - 1)
        if self.horizon is not None:
            check_number("horizon", self.horizon, 0, strict=True)
            if self.task != "reach" or self.experiment:
                raise InputError("horizon: goes with task=reach")
        if self.constraints and (self.task != "train" or self.experiment):
            raise InputError("constraints: go with task=train")
        if self.sensitivities and (self.task != "estimate" or self.experiment):
            raise InputError("sensitivities: go with task=estimate")
        if self.sensitivities and self.estimator.get("name") == "fv":
            raise InputError(
                "sensitivities: estimator=fv does not find them; use ladder, guided, mc or exact"
            )
        self.runtime()

    def runtime(self, **wiring: Any) -> Runtime:
        """Return the run's `Runtime`, given its observer, team and snapshot."""
        unbounded = self.max_seconds is None and self.max_events is None and not self.experiment
        return Runtime(
            seed=self.seed,
            backend=self.backend,
            device=self.device,
            threads=self.threads,
            max_seconds=DEFAULT_SECONDS if unbounded else self.max_seconds,
            max_events=self.max_events,
            **wiring,
        )

    @property
    def groups_used(self) -> tuple[str, ...]:
        return ("experiment",) if self.experiment else _GROUPS_USED[self.task]

    def flat(self) -> dict[str, Any]:
        """The settings that bear on the run, under the keys that a command line gives them."""
        unused = set(GROUPS) - {"task", *self.groups_used} | ({"task"} if self.experiment else set())
        unused.add("earlier_defaults")
        return _flatten({key: value for key, value in vars(self).items() if key not in unused})

    def to_yaml(self) -> str:
        return yaml.safe_dump(dataclasses.asdict(self), sort_keys=False, allow_unicode=True)


def read_settings(config: DictConfig, given: Collection[str] = (), experiment: str | None = None) -> Settings:
    """Check `config`. For a resumed run, restore its settings, and hold the keys `given` against them."""
    resume = _resolve(config, "resume") if "resume" in config else None
    if resume is not None:
        return _resumed(config, given, Path(str(resume)).absolute())
    values = {str(key): _resolve(config, str(key)) for key in config}
    if isinstance(values.get("experiment"), dict):
        values["experiment"] = {"name": Path(experiment or "experiment").name, **values["experiment"]}
    settings = _from_values(values)
    for group in set(_GROUPS_USED["train"]) - set(settings.groups_used):
        for key in given:
            if key.startswith(f"{group}."):
                user = "an experiment" if settings.experiment else f"task={settings.task}"
                raise InputError(f"{key}: has no effect, as {user} takes no {group} keys")
    return settings


def stored_settings(folder: Path) -> Settings:
    """Return the settings of the run in `folder`."""
    try:
        return _from_values(_upgraded(yaml.safe_load((folder / CONFIG).read_bytes())))
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"resume: {folder} is not the folder of a run (it has no {CONFIG})") from None
    except (yaml.YAMLError, InputError, TypeError, KeyError) as error:
        raise InputError(f"resume: {folder / CONFIG} is damaged") from error


def _upgraded(values: dict[str, Any]) -> dict[str, Any]:
    """In a config of version 0.1.0, which has no `sensitivities`, training's `auto` critic was coupling."""
    if "sensitivities" not in values and values["task"] == "train" and values["critic"]["name"] == "auto":
        values["critic"]["name"] = "coupling"
    return {"earlier_defaults": "constraints" not in values} | values


def _from_values(values: dict[str, Any]) -> Settings:
    known = [field.name for field in dataclasses.fields(Settings)]
    for key in values:
        if key not in known:
            raise InputError(unknown_key(key, known))
    for field in dataclasses.fields(Settings):
        if field.name not in values and field.default is field.default_factory is dataclasses.MISSING:
            raise InputError(
                f"{field.name}: missing; a config of your own starts with `defaults: [config, _self_]`"
            )
    settings = Settings(**values)
    # A run may be resumed from another working directory.
    for group, key in ((settings.env, "file"), (settings.policy, "folder"), (settings.policy, "file")):
        if "_target_" not in group and isinstance(group.get(key), str):
            group[key] = os.path.abspath(group[key])
    return settings


def _resumed(config: DictConfig, given: Collection[str], folder: Path) -> Settings:
    values = dataclasses.asdict(stored_settings(folder))
    before = _flatten(values)
    for key in given:
        if key in GROUPS and key != "task":
            kept = {
                part: (values[key] or {}).get(part) for part in ["run" if key == "experiment" else "name"]
            }
            wanted = {part: OmegaConf.select(config, f"{key}.{part}") for part in kept}
            if wanted != kept:
                used = (values[key] or {}).get("name", "another")
                raise InputError(f"{key}: cannot change on resume; the run used {used}")
        elif key in FREE_ON_RESUME:
            group, _, name = key.rpartition(".")
            (values[group] if group else values)[name] = _resolve(config, key)
        else:
            for leaf, value in _flatten({key: _resolve(config, key)}).items():
                if value == before.get(leaf):
                    continue
                raise InputError(
                    f"{leaf}: cannot change on resume; the run used {before.get(leaf, 'the default')}"
                )
    return _from_values(values | {"resume": str(folder)})


def _resolve(config: DictConfig, key: str) -> Any:
    try:
        value = OmegaConf.select(config, key, throw_on_missing=True)
        if OmegaConf.is_config(value):
            return OmegaConf.to_container(value, resolve=True, throw_on_missing=True)
    except MissingMandatoryValue as error:
        raise InputError(f"{error.full_key}: must be given") from None
    except OmegaConfBaseException as error:
        raise InputError(explain_config_error(error)) from None
    return value


def _flatten(values: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in values.items():
        if isinstance(value, dict):
            flat |= _flatten(value, f"{prefix}{key}.")
        else:
            flat[f"{prefix}{key}"] = value
    return flat
