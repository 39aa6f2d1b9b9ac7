import json
import shutil
import sys
from dataclasses import dataclass
from pathlib import Path

import pytest
from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader

from torchfv.app.main import main

ROOT = Path(__file__).parents[2]


@dataclass
class Ending:
    code: int
    out: str
    err: str


@pytest.fixture
def workdir(tmp_path, monkeypatch):
    """An empty working directory with a copy of examples/."""
    shutil.copytree(ROOT / "examples", tmp_path / "examples", ignore=shutil.ignore_patterns("__pycache__"))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    return tmp_path


@pytest.fixture
def cli(workdir, monkeypatch, capsys):
    """Run a command line in this process."""
    monkeypatch.setenv("HYDRA_FULL_ERROR", "1")
    monkeypatch.setattr("gc.freeze", lambda: None)
    monkeypatch.setattr("gc.set_threshold", lambda _: None)
    # Hydra composes every config twice, the first time only to see whether it sets hydra.mode.
    monkeypatch.setattr("hydra._internal.hydra.Hydra.get_mode", lambda *_, **__: None)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["train.py", *arguments])
        try:
            main()
            code = 0
        except SystemExit as stop:
            code = stop.code
        return Ending(code, *capsys.readouterr())

    return run


@pytest.fixture
def result_of():
    """Read a run's result.json strictly, less the one field that depends on the clock."""

    def read(folder):
        result = json.loads(Path(folder, "result.json").read_text(), parse_constant=pytest.fail)
        assert result.pop("seconds") >= 0
        return result

    return read


@pytest.fixture
def steps_of():
    """Read a run's TensorBoard files as tag -> steps, in the order of writing."""

    def read(folder):
        steps = {}
        for file in sorted(Path(folder).glob("events.out.tfevents.*")):
            for event in LegacyEventFileLoader(str(file)).Load():
                for value in event.summary.value:
                    steps.setdefault(value.tag, []).append(event.step)
        return steps

    return read


@pytest.fixture
def no_figures(monkeypatch):
    """Drawing takes longer than these runs do."""
    monkeypatch.setattr("torchfv.app.running.runner._draw", lambda *_: None)
