import csv
import inspect
import os
import pkgutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch
import yaml

import torchfv
from torchfv.app.config.presets import PRESETS
from torchfv.app.files import CONF
from torchfv.critics import CRITICS
from torchfv.estimators import ESTIMATORS
from torchfv.learners import LEARNERS
from torchfv.values import VALUE_CRITICS

EXACT = ("task=estimate", "estimator=exact", "hydra.run.dir=run")
QUEUE = """
counters: {jobs: 0}
limits: {room: {usage: {jobs: 1}, capacity: 3}}
events:
  in: {rate: 1, change: {jobs: 1}, block_cost: 1}
  out: {rate: 1, change: {jobs: -1}}
"""
COIN = """
import torch

class Coin:
    num_actions = 2

    def __init__(self, price=1.0):
        self.price = price

    def initial_state(self):
        return torch.zeros(1, dtype=torch.float64)

    def step(self, states, actions, generator):
        heads = (torch.rand(len(states), generator=generator, dtype=torch.float64) < 0.25).double()
        return heads[:, None], self.price * heads, torch.ones_like(heads)
"""


def test_the_default_command_learns_the_threshold_and_shows_its_work(cli, result_of, steps_of):
    ending = cli()
    (folder,) = Path("outputs").iterdir()
    result = result_of(folder)
    assert (ending.code, result["format"], result["thresholds"], result["converged"]) == (0, 1, [17], True)
    assert result["exact"]["cost_per_arrival"] == pytest.approx(4.66020e-3, rel=1e-5)
    assert result["exact"]["gap"] == pytest.approx(0, abs=1e-9)
    assert result["cost_per_arrival"]["value"] == pytest.approx(4.66020e-3, rel=0.1)
    assert set(result["baselines"]) == {"start", "accept_all"}
    assert "0  (needs unlimited room" in ending.out
    assert "[17]" in ending.out and str(folder) in ending.out
    wanted = ["log10_cost", "theta/arrival", "log10_gradient_norm", "events_per_second"]
    assert {*(f"train/{name}" for name in wanted), "distribution", "decisions"} <= set(steps_of(folder))
    assert steps_of(folder)["train_interval/log10_cost_low"]
    assert (folder / "decisions.png").read_bytes().startswith(b"\x89PNG")
    rows = list(csv.DictReader((folder / "policy.csv").read_text().splitlines()))
    assert [row["accept arrival"] for row in rows] == ["1"] * 17 + ["0"]

    assert cli(*EXACT, f"policy.folder={folder}").code == 0
    assert result_of("run")["cost_per_arrival"]["value"] == pytest.approx(4.66020e-3, rel=1e-5)


@pytest.mark.usefixtures("no_figures")
def test_a_stored_policy_survives_new_names_but_not_a_new_order(cli, result_of):
    file = Path("examples/networks/link.yaml")
    link, keys = file.read_text(), (f"env.file={file}", "estimator=exact")
    cli(*keys, "critic=exact", "policy.theta=[5,19]", "learner.updates=1", "hydra.run.dir=learned")
    file.write_text(link.replace("routine", "plain"))
    assert cli(*EXACT, *keys[:1], "policy.folder=learned").code == 0
    assert result_of("run")["cost_rate"] == pytest.approx(result_of("learned")["cost_rate"])
    file.write_text(link.replace("{routine: 0, emergency: 0}", "{emergency: 0, routine: 0}"))
    assert "counters routine, emergency, in that order" in cli(*EXACT, *keys[:1], "policy.folder=learned").err


def test_a_users_policy_trains_and_loads(cli, result_of):
    policy = ("+policy._target_=examples.own_policy.GatedPolicy", "policy.width=4")
    exact = ("estimator=exact", "critic=exact", "learner.updates=3")
    assert cli("env=loss_network", *policy, *exact, "hydra.run.dir=run").code == 0
    lines = Path("run/policy.csv").read_text().splitlines()
    table = torch.tensor([[*map(float, row)] for row in csv.reader(lines[1:])])
    room = table[:, :2].sum(1) < 6
    assert len(table) == 28
    assert torch.equal(torchfv.load_policy("run")(table[room, :2]).float(), table[room, 2:])
    assert "thresholds" not in result_of("run")


@pytest.mark.usefixtures("no_figures")
@pytest.mark.parametrize(
    ("keys", "blocking"),
    [
        (["env=mm1k"], 1.910043e-7),
        (["env=mm1k", "+env.capacity=20"], 2.395106e-4),
        (["env=mm1k", "policy.theta=19"], 2.395106e-4),
        (["policy.theta=19"], 2.395106e-4),
    ],
)
def test_each_env_has_a_default_policy(cli, result_of, keys, blocking):
    assert cli(*EXACT, *keys).code == 0
    assert result_of("run")["blocking"]["arrival"]["value"] == pytest.approx(blocking, rel=1e-6)


@pytest.mark.usefixtures("no_figures")
def test_no_estimate_is_null_and_never_zero(cli, result_of):
    ending = cli("task=estimate", "env=mm1k", "env.capacity=200", "estimator=mc", "max_events=1e6")
    result = result_of(next(Path("outputs").iterdir()))
    assert result["cost_rate"]["value"] is None and not result["converged"]
    assert ending.out.split()[:3] == ["cost", "rate", "unknown"] and result["warnings"][0] in ending.out
    assert "estimator=exact" in result["warnings"][-1]


def test_evaluate_writes_parallel_lists(cli, result_of):
    assert cli("task=evaluate", "hydra.run.dir=run").code == 0
    result = result_of("run")
    at = result["states"].index(7)
    assert (result["values"][at], result["gradient"][at]) == pytest.approx((0.55649888, -9.48344408))
    assert Path("run/values.png").exists()


@pytest.mark.usefixtures("no_figures")
@pytest.mark.parametrize(
    "keys",
    [
        ["env=custom", "env._target_=coin.Coin", "env.price=8"],
        ["+env._target_=coin:Coin", "+env.price=8"],
        ["--config-dir", "mine", "env=coin"],
    ],
)
def test_a_users_simulator_runs_however_it_is_named(cli, result_of, keys):
    Path("coin.py").write_text(COIN)
    Path("mine/env").mkdir(parents=True)
    Path("mine/env/coin.yaml").write_text("_target_: coin.Coin\nprice: 8\n")
    assert cli("task=estimate", *keys, "estimator=mc", "max_events=1e6", "hydra.run.dir=run").code == 0
    assert result_of("run")["cost_rate"]["value"] == pytest.approx(2, rel=0.1)


def test_an_experiment_saves_its_figure_and_data(cli, result_of, steps_of):
    small = ("experiment.replications=2", "experiment.rounds=2")
    assert cli("experiment=munos2006_fig1", *small, "hydra.run.dir=run").code == 0
    assert result_of("run")["data"] and Path("run/munos2006_fig1.png").exists()
    assert "munos2006_fig1" in steps_of("run")
    assert cli(*EXACT).code == 0
    assert list(Path("run").rglob("munos*")) == [Path("run/earlier_1/munos2006_fig1.png")]


@pytest.mark.usefixtures("no_figures")
def test_odd_paths_are_taken_literally(cli, result_of, monkeypatch):
    home = Path("é ${oc.env:HOME}, (it's)").absolute()
    home.mkdir()
    (home / "q ${x}.yaml").write_text(QUEUE)
    monkeypatch.chdir(home)
    assert cli(*EXACT[:2], "env.file=q ${x}.yaml", f"hydra.run.dir={home}/rün 1").code == 0
    assert result_of(home / "rün 1")["cost_rate"]["value"] == pytest.approx(0.25)
    assert "0.25" in cli(f"resume={home}/rün 1").out


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("env.arrival_rate=-1", "env.arrival_rate: must be above 0"),
        ("env.service_rate=nan", "env.service_rate: must be finite"),
        ("env=loss_network env.costs=[1]", "env.costs: has length 1"),
        ("policy.theta=-1", "policy.theta: must be at least 0"),
        ("bogus=1", "bogus: unknown key"),
        ("+rel_eror=1", "did you mean rel_error"),
        ("env.bogus=1", "env.bogus: unknown key"),
        ("learner.bogus=1", "learner.bogus: unknown key"),
        ("task=estimate critic.pairs=3", "critic.pairs: has no effect"),
        ("estimator=3", "estimator: must be one of"),
        ("env=network", "env.file: must be given"),
        ("env.x_ref=[1", "env.x_ref=[1: not a valid"),
        ("seed=1,2", "--multirun"),
        ("env.x_ref=${nothing}", "env.x_ref: Interpolation"),
        ("env.file=examples/networks/repair_pool.yaml", "use task=estimate"),
        ("env=gamblers_ruin", "use task=evaluate"),
        ("env._target_=no.Such", "env._target_: cannot import"),
        ("env._target_=examples.routing.Routing env.bogus=1", "env.bogus: unknown key"),
        ("device=cuda:99", "device: 'cuda:99' is not available"),
        ("task=evaluate device=cuda:99", "error: device:"),
        ("resume=nowhere", "is not the folder of a run"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_nothing(cli, command, words):
    ending = cli(*command.split())
    assert ending.code == 2 and words in ending.err and ending.err.count("\n") == 1
    assert os.listdir() == ["examples"]


def test_help_and_config_errors_do_without_torch(workdir):
    program = """
import contextlib, sys
from torchfv.app.main import main
for word in ("--help", "env.arrival_rate=-1", "policy.theta=-1", "critic.bogus=1", "learner.bogus=1"):
    sys.argv[1:] = [word]
    with contextlib.suppress(SystemExit):
        main()
sys.exit("torch" in sys.modules or "numba" in sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True)
    assert "Usage:" in done.stdout and done.stderr.count("error:") == 4


@pytest.mark.parametrize("name", PRESETS)
def test_the_configs_of_envs_agree_with_their_functions(name):
    keys = yaml.safe_load((CONF / "env" / f"{name}.yaml").read_text())
    parameters = inspect.signature(pkgutil.resolve_name(PRESETS[keys.pop("name")].path)).parameters
    defaults = {key: item.default for key, item in parameters.items() if item.default is not item.empty}
    named = {key for key, item in parameters.items() if item.kind != item.VAR_KEYWORD}
    assert keys.keys() == named and defaults.items() <= keys.items()


@pytest.mark.parametrize(
    ("group", "table"),
    [("estimator", ESTIMATORS), ("critic", CRITICS | VALUE_CRITICS), ("learner", LEARNERS)],
)
def test_every_method_has_a_config(group, table):
    assert {file.stem for file in (CONF / group).glob("*.yaml")} - {"auto"} == set(table)


def test_ctrl_c_during_start_up_ends_quietly(workdir):
    program = """
import signal, sys
from torchfv.app.main import main
sys.addaudithook(lambda event, about: event == "import" and about[0] == "hydra" and signal.raise_signal(2))
main()
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert (done.returncode, done.stderr, os.listdir()) == (130, "", ["examples"])
