"""Does a planned run: with its checkpoints and reports as the writer, or silently as another rank."""

import dataclasses
from contextlib import AbstractContextManager, closing, nullcontext
from typing import Any

import torch

from torchfv.api.policy_file import save_policy
from torchfv.app.config.settings import Settings, stored_settings
from torchfv.app.files import CHECKPOINT, CONFIG, RESULT, shown
from torchfv.app.reporting.board import Board
from torchfv.app.reporting.progress import Progress, announcing_compilation, note
from torchfv.app.reporting.reports import Report
from torchfv.app.reporting.results import (
    Result,
    dump_result,
    intervals_of,
    objective_of,
    read_result,
    to_result,
)
from torchfv.app.reporting.summary import summarise
from torchfv.app.running.checkpoint import Checkpoint, read_checkpoint
from torchfv.app.running.folder import RunFolder
from torchfv.app.running.inputs import inputs_of
from torchfv.app.running.monitor import Checkpoints, Monitor
from torchfv.app.running.signals import Signals
from torchfv.app.running.tasks import Reporter, Task
from torchfv.app.running.team import join_team, ranks_here
from torchfv.model.network import Network
from torchfv.runtime import Observer, Runtime, State, Team

WORTH_KEEPING = 30.0
"""Seconds of work after which a run keeps its folder, even if it then meets bad input."""


def lead(settings: Settings, plan: Task, signals: Signals, folder: RunFolder, *, in_sweep: bool) -> None:
    """Run as the one process that writes."""
    start, afresh = _starting_point(settings, plan, folder)
    result = _standing_result(settings, start, folder)
    with join_team() as team:
        if team:
            team.gather(None if result else start)
        if result:
            note("This run has finished" + ("." if result["converged"] else "; raise its budget to go on."))
            print(f"{summarise(result)}\nfolder: {shown(folder.path)}")
            return
        if afresh:
            note("An earlier version wrote this checkpoint, so its unfinished estimate is sampled afresh.")
        checkpoints = Checkpoints(folder.path / CHECKPOINT, start)
        folder.write(CONFIG, dataclasses.replace(settings, resume=None).to_yaml())
        with closing(Board(folder.path)) as board, _announcer(settings, plan):
            board.hyperparameters(settings.flat())
            monitor = Monitor(
                board,
                Progress(bar=not in_sweep),
                checkpoints,
                signals,
                bool(settings.experiment),
                plan.system,
            )
            monitor.runtime = runtime = _runtime(settings, monitor, team, start.snapshot)
            try:
                with closing(monitor.bar), signals.interruptible():
                    reporter: Reporter = plan.work(runtime)
            finally:
                folder.holds_work = runtime.seconds > WORTH_KEEPING
                checkpoints.write()
            folder.holds_work = True
            _publish(reporter(), plan.system, folder, board, quiet=in_sweep)
        checkpoints.write(finished=True)


def assist(settings: Settings, plan: Task, signals: Signals) -> None:
    """Run as a rank other than the writer, from the checkpoint that the writer has read."""
    with join_team() as team, signals.interruptible():
        assert team
        if start := team.gather(None)[0]:
            plan.work(_runtime(settings, None, team, start.snapshot))


def _starting_point(settings: Settings, plan: Task, folder: RunFolder) -> tuple[Checkpoint, bool]:
    if settings.resume and (folder.path / CHECKPOINT).exists():
        return read_checkpoint(folder.path / CHECKPOINT, settings, plan.system)
    return Checkpoint(inputs_of(settings, plan.system)), False


def _standing_result(settings: Settings, start: Checkpoint, folder: RunFolder) -> Result | None:
    """The result of a finished run, unless a new budget may improve it."""
    result = read_result(folder.path) if start.finished else None
    if result is None or result["converged"]:
        return result
    old, new = stored_settings(folder.path).runtime(), settings.runtime()
    return None if new.max_seconds > old.max_seconds or new.max_events > old.max_events else result


def _runtime(
    settings: Settings, observer: Observer | None, team: Team | None, snapshot: State | None
) -> Runtime:
    runtime = settings.runtime(observer=observer, team=team, snapshot=snapshot)
    if settings.threads is None:
        runtime.threads = max(runtime.threads // ranks_here(), 1)
    torch.set_num_threads(min(runtime.threads, torch.get_num_threads()))
    torch.manual_seed(int(settings.seed))
    return runtime


def _announcer(settings: Settings, plan: Task) -> AbstractContextManager[None]:
    may_compile = settings.backend != "torch" and (plan.system is None or isinstance(plan.system, Network))
    return announcing_compilation() if may_compile else nullcontext()


def _publish(report: Report, system: Any, folder: RunFolder, board: Board, *, quiet: bool) -> None:
    result = to_result(report.fields)
    summary = summarise(result)
    try:
        _save(report, system, result, folder)
        board.text("summary", summary)
        board.scalars("result", board.next_step("result/"), _headline(result))
        _draw(report, folder, board)
    finally:  # A full disk must not lose the numbers.
        if not quiet:
            print(f"{summary}\nfolder: {shown(folder.path)}", flush=True)


def _save(report: Report, system: Any, result: Result, folder: RunFolder) -> None:
    if report.policy is not None:
        save_policy(folder.path, report.policy, system)
    for name, table in report.tables.items():
        if table:
            folder.write(f"{name}.csv", table)
    folder.write(RESULT, dump_result(result))


def _draw(report: Report, folder: RunFolder, board: Board) -> None:
    from torchfv.app.reporting.figures.render import render

    for name, draw in report.figures.items():
        png, missing = render(draw)
        folder.write(f"{name}.png", png)
        board.image(name, png)
        if missing:
            note(f"note: no installed font has {missing:.20}, so {name}.png shows boxes in their place")


def _headline(result: Result) -> dict[str, float]:
    """The figures by which TensorBoard's table of hyperparameters compares runs."""
    costs = {"reward" if "reward" in result else "cost": item for item in objective_of(result).values()}
    values = {name: interval["value"] for name, interval in (costs | intervals_of(result)).items()}
    known = {name: value for name, value in values.items() if value is not None}
    return known | {"events": result["events"], "seconds": result["seconds"]}
