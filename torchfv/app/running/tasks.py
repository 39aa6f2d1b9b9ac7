"""From settings to the function that does the work.

Planning imports torch as late as it can, so that bad input is refused quickly.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from torchfv.api.arguments import default_estimator
from torchfv.api.defaults import Unprobed, training_methods
from torchfv.app.config.methods import method_choice
from torchfv.app.config.policies import plan_policy
from torchfv.app.config.settings import Settings
from torchfv.app.config.systems import build_system, check_arguments, differentiated
from torchfv.app.reporting.reports import (
    Report,
    report_estimate,
    report_evaluation,
    report_experiment,
    report_reach,
    report_training,
)
from torchfv.errors import InputError
from torchfv.estimators import ESTIMATORS
from torchfv.imports import locate
from torchfv.methods import build
from torchfv.model.network import model_of
from torchfv.model.search import refuse_if_stuck
from torchfv.runtime import Runtime
from torchfv.values import VALUE_CRITICS

Reporter = Callable[[], Report]
"""Makes the report of finished work. Of a team, only the writer calls it."""


@dataclass(frozen=True)
class Task:
    """A checked run."""

    system: Any
    work: Callable[[Runtime], Reporter]


def plan(settings: Settings) -> Task:
    """Check the settings against the system and the methods that they name."""
    if settings.experiment:
        return _experiment(dict(settings.experiment))
    planner = {"estimate": _estimate, "reach": _reach, "train": _train, "evaluate": _evaluate}[settings.task]
    return planner(settings, build_system(settings))


def _estimate(settings: Settings, system: Any) -> Task:
    _refuse_if_stuck(settings, system)
    if settings.sensitivities:
        system = differentiated(system, settings.sensitivities)
    planned = plan_policy(settings, system)
    estimator = _method("estimator", ESTIMATORS, settings.estimator, default_estimator(system))
    policy = planned.build()
    from torchfv.api.estimate import run_estimate

    def work(runtime: Runtime) -> Reporter:
        estimate = run_estimate(system, policy, estimator, settings.rel_error, runtime)
        return lambda: report_estimate(system, policy, estimate)

    return Task(system, work)


def _reach(settings: Settings, system: Any) -> Task:
    if (model := model_of(system)) and not model.targets:
        raise InputError(
            "task: reach needs a target; add one to the file, or give env.targets.NAME=CONDITION"
        )
    planned = plan_policy(settings, system)
    estimator = _method("estimator", ESTIMATORS, settings.estimator, "ladder")
    policy = planned.build()
    from torchfv.api.reach import run_reach

    def work(runtime: Runtime) -> Reporter:
        reach = run_reach(system, policy, estimator, settings.horizon, settings.rel_error, runtime)
        return lambda: report_reach(system, policy, reach)

    return Task(system, work)


def _train(settings: Settings, system: Any) -> Task:
    if (model := model_of(system)) and not len(model.choices):
        raise InputError("task: train needs a decision or an event with controlled: true; use task=estimate")
    _refuse_if_stuck(settings, system)
    suited = Unprobed(system) if settings.earlier_defaults and not model else system
    if settings.constraints != {}:
        from torchfv.api.bounded import suited_to

        suited = suited_to(system, settings.constraints)
    planned = plan_policy(settings, suited)
    choices = [method_choice(group, getattr(settings, group)) for group in ("estimator", "critic", "learner")]
    methods = training_methods(suited, planned.is_threshold, *choices)
    policy = planned.build()
    from torchfv.api.train import run_train

    def work(runtime: Runtime) -> Reporter:
        training = run_train(
            system, policy, *methods, settings.rel_error, runtime, constraints=settings.constraints
        )
        return lambda: report_training(system, training)

    return Task(system, work)


def _evaluate(settings: Settings, system: Any) -> Task:
    from torchfv.api.evaluate import default_critic, run_evaluate

    critic = _method("critic", VALUE_CRITICS, settings.critic, default_critic(system))

    def work(runtime: Runtime) -> Reporter:
        evaluation = run_evaluate(system, critic, settings.rel_error, runtime)
        return lambda: report_evaluation(system, evaluation)

    return Task(system, work)


def _experiment(arguments: dict[str, Any]) -> Task:
    name = str(arguments.pop("name"))
    if "run" not in arguments:
        raise InputError("experiment: its keys need experiment=NAME; --help lists the names")
    run = locate("experiment.run", arguments.pop("run"))
    draw = locate("experiment.draw", arguments.pop("draw", None))
    check_arguments("experiment", run, arguments, skip=1)

    def work(runtime: Runtime) -> Reporter:
        data = run(runtime, **arguments)
        events, seconds = runtime.events, runtime.seconds
        return lambda: report_experiment(name, data, draw, events, seconds)

    return Task(None, work)


def _method(group: str, table: Mapping[str, str], keys: Mapping[str, Any], default: str) -> Any:
    method, options = method_choice(group, keys)
    return build(group, table, default if method is None else method, options)


def _refuse_if_stuck(settings: Settings, system: Any) -> None:
    """A steady state is asked for, so a network must have no final state."""
    if model := model_of(system):
        try:
            refuse_if_stuck(model)
        except InputError as error:
            file = settings.env.get("file")
            raise InputError(f"{file}: {error}" if file else str(error)) from None
