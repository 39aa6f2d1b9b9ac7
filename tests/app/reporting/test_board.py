import math
from contextlib import closing

from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from torchfv.app.reporting.board import Board


def scalars(folder):
    events = EventAccumulator(str(folder)).Reload()
    return {
        tag: [(item.step, item.value) for item in events.Scalars(tag)] for tag in events.Tags()["scalars"]
    }


def test_costs_far_below_float32_keep_their_size(tmp_path):
    with closing(Board(tmp_path)) as board:
        board.scalars("run", 1, {"cost": 1e-100, "cost_low": 0.0, "cost_high": math.nan, "theta": 2.5})
        board.scalars("run", 2, {"cost": -3.0})
    assert scalars(tmp_path) == {
        "run/log10_cost": [(1, -100)],
        "run/theta": [(1, 2.5)],
        "run/cost": [(2, -3)],
    }


def test_a_resumed_run_repeats_no_step_and_replaces_one_that_was_cut(tmp_path):
    for last in (3, 5):
        with closing(Board(tmp_path)) as board:
            for step in range(1, last + 1):
                board.scalars("run", step, {"theta": step})
        if last == 3:
            (file,) = tmp_path.iterdir()
            file.write_bytes(file.read_bytes()[:-5])
    assert scalars(tmp_path) == {"run/theta": [(step, step) for step in range(1, 6)]}


def test_the_first_groups_are_the_curve_and_the_policy_against_simulated_steps(cli, workdir):
    quick = "learner.updates=4 learner.batch=64 estimator.particles=64 rel_error=0.3 hydra.run.dir=run"
    assert cli("env.id=FrozenLake-v1", "env.is_slippery=false", *quick.split()).code == 0
    events, curves = EventAccumulator("run").Reload(), scalars("run")
    curve, picture, *_ = sorted([*curves, *events.Tags()["images"]])
    assert (curve, picture) == ("0_learning/reward", "1_policy/likeliest action")
    assert [value for _, value in curves[curve]] == [value for _, value in curves["train/reward"]]
    steps = [step for step, _ in curves[curve]]
    assert steps[0] > 100 and [one.step for one in events.Images(picture)][:3] == [
        steps[0],
        steps[1],
        steps[3],
    ]
