"""Run folders with checkpoints of format 2, most of them killed midway, must go on to the right answer."""

import shutil
from pathlib import Path

import pytest
import torch

import torchfv
from torchfv.app.running.upgrade import upgrade
from torchfv.envs import gamblers_ruin

pytestmark = pytest.mark.usefixtures("no_figures")

AFRESH = "its unfinished estimate is sampled afresh"


@pytest.fixture(autouse=True)
def _stored_runs(workdir):
    shutil.copytree(Path(__file__).with_name("runs_format_2"), workdir, dirs_exist_ok=True)


def stored(run):
    return torch.load(f"{run}/checkpoint.pt", weights_only=True)


def assert_near(interval, exact):
    assert abs(interval["value"] - exact) <= 1.25 * (interval["high"] - interval["low"])


def test_an_unfinished_estimate_is_sampled_afresh_and_says_so(cli, result_of):
    assert stored("estimate")["format"] == 2
    assert AFRESH in cli("resume=estimate").err
    result = result_of("estimate")
    assert_near(result["cost_rate"], result["exact"]["cost_rate"])
    assert result["converged"] and stored("estimate")["format"] == 3
    assert AFRESH not in cli("resume=estimate").err


def test_reach_keeps_its_finished_target_and_samples_the_other_afresh(cli, result_of):
    answers = stored("reach")["snapshot"]["parts"]["targets"]["state"]["answers"]
    assert AFRESH in cli("resume=reach").err
    result = result_of("reach")
    assert list(result["reached"]["busy"].values()) == answers["busy"]["interval"]
    assert result["converged"] and "full" not in answers
    assert_near(result["reached"]["full"], result["exact"]["reached"]["full"])


@pytest.mark.parametrize(("run", "kept"), [("reach", {"targets"}), ("learning", {"learner"})])
def test_only_what_an_estimator_saved_is_dropped(run, kept):
    before = stored(run)["snapshot"]
    after = upgrade(before)[0]
    assert after["parts"].keys() == kept and after["events"] == before["events"]
    for name in kept:
        for key, value in after["parts"][name]["state"].items():
            assert value == {} if key == "memory" else value is before["parts"][name]["state"][key]


def test_learning_goes_on_from_its_last_update(cli, result_of, steps_of):
    assert stored("learning")["snapshot"]["parts"]["learner"]["state"]["memory"]
    ending = cli("resume=learning")
    assert ending.code == 0 and AFRESH not in ending.err
    assert steps_of("learning")["train/log10_cost"][0] == 3
    result = result_of("learning")
    assert_near(result["cost_rate"], result["exact"]["cost_rate"])
    assert result["exact"]["gap"] < 0.05


def test_an_actor_critic_keeps_its_policy_and_its_replay(cli, result_of, steps_of):
    before = stored("actor_critic")["snapshot"]["parts"]["learner"]["state"]
    assert before["course"]["critic"]["outcomes"] and cli("resume=actor_critic").code == 0
    assert steps_of("actor_critic")["train/reward"][0] == 4
    assert result_of("actor_critic")["cost_rate"]["high"] < 0


@pytest.mark.parametrize("run", ["td", "control_variates"])
def test_an_unfinished_evaluation_goes_on_from_its_last_round(cli, result_of, steps_of, run):
    ending = cli(f"resume={run}")
    assert ending.code == 0 and AFRESH not in ending.err
    assert min(steps[0] for tag, steps in steps_of(run).items() if tag.startswith("evaluate/")) == 3
    found, exact = result_of(run), torchfv.evaluate(gamblers_ruin(), critic="exact").values
    assert found["converged"]
    for value, low, high, truth in zip(found["values"], found["low"], found["high"], exact, strict=True):
        assert abs(value - truth) <= high - low + 1e-12


def test_a_finished_run_shows_its_result_which_has_no_terms(cli):
    before = Path("finished/result.json").read_bytes()
    ending = cli("resume=finished")
    assert "2.687e-05 +- 4.9%" in ending.out and AFRESH not in ending.err
    assert Path("finished/result.json").read_bytes() == before and b"terms" not in before


def test_a_network_that_has_changed_is_refused(cli):
    Path("network.yaml").write_text(Path("network.yaml").read_text().replace("rate: 0.5", "rate: 0.6"))
    assert "the system has changed" in cli("resume=estimate").err
