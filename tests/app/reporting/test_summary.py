"""What the command line shows of networks with parameters, measures and decisions."""

import csv
from pathlib import Path

import pytest

EXACT = ("task=estimate", "estimator=exact", "env.file=queue.yaml")
QUEUE = """
parameters: {load: 0.5, speed: 1, room: 2}
counters: {jobs: 0}
events:
  arrive: {rate: load, when: jobs < room, change: {jobs: 1}}
  leave: {rate: speed, change: {jobs: -1}}
targets:
  full: {when: jobs == room}
measures:
  stay: mean(jobs) / flow(arrive)
"""


@pytest.fixture(autouse=True)
def _queue(workdir):
    Path("queue.yaml").write_text(QUEUE)


def rows_of(ending):
    return {line.split("  ")[0]: line for line in ending.out.splitlines()}


@pytest.mark.usefixtures("no_figures")
def test_a_network_without_costs_shows_its_means_and_no_cost(cli, result_of, steps_of):
    ending = cli(
        *EXACT, "env.parameters.load=4/2", "env.targets.calm=jobs < 1 or jobs > 5", "hydra.run.dir=run"
    )
    result = result_of("run")  # The states have weights 1, 2 and 4.
    assert result["targets"].keys() == {"calm"} and result["targets"]["calm"]["value"] == pytest.approx(1 / 7)
    assert result["means"]["jobs"]["value"] == pytest.approx(10 / 7)
    assert result["flows"]["leave"]["value"] == pytest.approx(6 / 7)
    assert result["measures"]["stay"]["value"] == pytest.approx(10 / 6)
    assert {"measure stay", "target calm", "mean jobs", "flow arrive"} <= rows_of(ending).keys()
    assert "cost" not in ending.out
    assert {"result/measures/stay", "result/means/jobs", "result/log10_targets/calm"} <= steps_of(
        "run"
    ).keys()


@pytest.mark.usefixtures("no_figures")
def test_the_summary_names_the_arrivals_that_it_counts(cli):
    assert ["counting", "arrival_1,", "arrival_2"] in map(
        str.split, cli(*EXACT[:2], "env=loss_network").out.splitlines()
    )


@pytest.mark.usefixtures("no_figures")
def test_sensitivities_are_derivatives_and_elasticities(cli, result_of):
    ending = cli(*EXACT, "env.parameters.room=1", "sensitivities=true", "hydra.run.dir=run")
    slopes = result_of("run")["sensitivities"]["targets.full"]  # Of load / (load + speed).
    assert {name: slope["value"] for name, slope in slopes.items()} == pytest.approx(
        {"load": 4 / 9, "speed": -2 / 9}
    )
    assert ["target", "full", "load", "0.4444444", "0.6666667"] in map(str.split, ending.out.splitlines())
    assert "room: has no gradient" in cli(*EXACT, "sensitivities=[load,room]").err
    assert "need a network file" in cli(*EXACT[:2], "env=mm1k", "sensitivities=true").err


@pytest.mark.usefixtures("no_figures")
def test_a_sweep_shows_the_quantities_asked_for(cli):
    ending = cli("-m", *EXACT, "env.parameters.room=range(1,3)", "hydra.sweep.dir=sweep")
    rows = list(csv.DictReader(Path("sweep/sweep.csv").read_text().splitlines()))
    assert [float(row["targets/full"]) for row in rows] == pytest.approx([1 / 3, 1 / 7])
    assert "measure stay   target full" in ending.out and "0.1428571" in ending.out


def test_decisions_are_learned_by_default_and_listed(cli, result_of):
    keys = ("env.file=examples/networks/routing.yaml", "estimator=exact", "critic=exact", "learner.updates=3")
    assert cli(*keys, "hydra.run.dir=run").code == 0
    header, *rows = csv.reader(Path("run/policy.csv").read_text().splitlines())
    assert header == ["a", "b", "route.a", "route.b", "route.reject"] and len(rows) == 15 * 11
    assert all(sum(map(float, row[2:])) == pytest.approx(1) for row in rows)
    assert rows[-1] == ["14", "10", "0", "0", "1"] and Path("run/decisions.png").exists()
    assert result_of("run")["exact"]["optimal_cost_rate"] > 0


def test_a_reward_task_speaks_of_reward(cli, result_of, steps_of):
    maze = ("env=labyrinth", "env.rows=4", "env.columns=4", "env.wind=0", "learner.updates=8")
    ending = cli(*maze, "learner.batch=128", "estimator=mc", "estimator.events=4096", "hydra.run.dir=run")
    result = result_of("run")
    assert result["reward"]["value"] == -result["cost_rate"]["value"] == pytest.approx(1 / 7, rel=0.05)
    assert ending.out.startswith("reward rate") and "cost" not in ending.out
    assert {"train_interval/reward_low", "result/reward", "learning_curve", "particles"} <= steps_of(
        "run"
    ).keys()


def test_a_gymnasium_task_is_reported_by_its_observations(cli):
    keys = ("env.id=FrozenLake-v1", "learner.updates=1", "learner.batch=64", "estimator.particles=64")
    assert cli(*keys, "rel_error=0.9", "max_events=1e5", "hydra.run.dir=run").out.startswith(
        "return per episode"
    )
    assert Path("run/policy.csv").read_text().startswith("x0,action 0,action 1,action 2,action 3\n0,")


def test_reach_gives_a_curve_or_says_that_there_is_no_mean_time(cli, result_of):
    keys = ("task=reach", "env.file=examples/networks/shards.yaml", "hydra.run.dir=run")
    assert "reached data_loss" in cli(*keys, "horizon=1").out and Path("run/reach.png").exists()
    result = result_of("run")
    assert result["curves"]["data_loss"]["value"][-1] == pytest.approx(
        result["exact"]["reached"]["data_loss"], rel=0.1
    )
    assert "may never be met" in cli(*keys, "env.targets.more=missing > 4").out
    assert result_of("run")["never"] == ["more"]
    assert "use task=reach" in cli("task=estimate", *keys[1:]).err
