import json

import numpy as np
import pytest
from scipy.stats import iqr

from torchfv import evaluate
from torchfv.app.reporting.figures import frank2008 as figures
from torchfv.envs.planning import network_planning
from torchfv.experiments import frank2008
from torchfv.experiments.spread import errors_over_runs
from torchfv.runtime import Runtime
from torchfv.values.td import REASA, TD


def test_reasa_has_under_a_third_of_the_error_of_td():
    data = frank2008.random_chains(
        Runtime(), runs=20, steps=20_000, long_steps=10, tuning_runs=4, trace_decay=0.7
    )
    errors = {name: method["rmse"] for name, method in data["methods"].items()}
    assert max(errors["REASA"]["high"][-1], errors["ASA"]["high"][-1]) < errors["TD"]["low"][-1] / 3
    learned = data["methods"]["REASA"]["sampling_probabilities"]
    assert learned == pytest.approx(data["best_probabilities"], abs=0.02)
    data = json.loads(json.dumps(data, allow_nan=False))
    assert len(figures.values(data).axes[0].lines) == len(figures.errors(data).axes[0].lines) + 1 == 5


def test_on_planning_both_learn_the_long_run_value_and_reasa_spreads_less():
    model, runtime, runs = network_planning(years=1), Runtime(), 32
    truth, spreads = frank2008.planning_values(model, runtime, count=64)["long_run"], []
    # The start at zero fades like steps ** -gain; at a gain of 2 it would still be several standard errors.
    delay = 4 * frank2008.unit_delay(model, 0.9)
    for kind in (TD, REASA):
        critic = kind(runs=runs, trace_decay=0.9, step_size=frank2008.PLANNING_STEP_SIZE, step_delay=delay)
        values = frank2008.trace(model, critic, [10 * model.episode_length], runtime).values
        error = np.hypot(values.std(ddof=1) / np.sqrt(runs), truth["half_width"] / 2)
        assert abs(values.mean() - truth["value"]) < 4 * error
        # About one run of REASA in a hundred is thrown far off early, and would decide a variance alone.
        spreads.append(iqr(values))
    assert spreads[1] < spreads[0] / 2


def test_on_planning_evaluate_agrees_with_the_value_in_the_figure(monkeypatch):
    model = network_planning(years=1)
    monkeypatch.setattr(frank2008, "network_planning", lambda: model)
    data = frank2008.planning(Runtime(), runs=4, episodes=1, trace_decay=0.9, gain=2)
    assert len(figures.planning(data).axes) == 2
    found = evaluate(model, rel_error=0.1)
    assert found.converged
    margin = found.high[0] - found.values[0] + data["initial"]["half_width"]
    assert abs(found.values[0] - data["initial"]["value"]) < 1.5 * margin


def test_intervals_of_bias_and_variance_cover():
    rng = np.random.default_rng(0)
    summary = errors_over_runs(rng.normal(13, 4, (100, 70)), 10, rng)
    for name, truth in {"bias": 3, "variance": 16, "rmse": 5}.items():
        covered = np.less(summary[name]["low"], truth) & np.greater(summary[name]["high"], truth)
        assert 0.95 - 4 * np.sqrt(0.05 * 0.95 / 100) < covered.mean() < 1
