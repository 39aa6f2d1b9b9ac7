import importlib
import json

import numpy as np
import pytest
from omegaconf import OmegaConf

from torchfv import InputError
from torchfv.app.files import CONF
from torchfv.runtime import Runtime


def run(name, runtime=None, **overrides):
    """Run a shipped experiment with smaller settings, and draw it from its data as they are stored."""
    config = OmegaConf.create((CONF / "experiment" / f"{name}.yaml").read_text())
    settings = OmegaConf.to_container(config) | overrides
    experiment, draw = (
        getattr(importlib.import_module(module), function)
        for module, function in (settings.pop(key).split(":") for key in ("run", "draw"))
    )
    data = json.loads(json.dumps(experiment(runtime or Runtime(threads=1), **settings), allow_nan=False))
    assert draw(data).axes
    return data


def ratios(panel, method, group=0):
    return np.array(panel["groups"][group][method], dtype=float) / panel["exact"]


def last_thetas(data, method):
    return np.array(data["paths"][method])[:, -1]


def test_both_estimators_are_right_at_a_small_capacity():
    (panel,) = run("fv2022_fig1", capacities=[12], particles=[[400]], replications=30)["panels"]
    for values in (ratios(panel, "fv"), ratios(panel, "mc")):
        assert abs(values.mean() - 1) < 4 * values.std() / np.sqrt(30)


def test_only_fleming_viot_sees_a_large_capacity():
    panel, _ = run("fv2023_fig2", capacities=[40], particles=[[1356]], arrivals=[462], replications=15)[
        "panels"
    ]
    assert 0.2 < np.nanmedian(ratios(panel, "fv")) < 3 and np.median(ratios(panel, "mc")) == 0


def test_only_the_entrance_law_is_unbiased():
    """On this boundary the other laws err by many deviations of a run; on some, one is right by chance."""
    system = {"servers": 3, "theta": [2, 2], "absorption": [1, 1]}
    panels = run("fv2023_fig4", **system, particles=4000, arrivals=[20_000], replications=30)["panels"]
    uniform, stationary, entrance = (
        abs(values.mean() - 1) / values.std(ddof=1) * np.sqrt(30)
        for values in (ratios(panel, "fv") for panel in panels)
    )
    assert entrance < 4 < min(uniform, stationary)


def test_short_chains_overestimate_and_often_fail():
    data = run("fv2023_fig6", particle_errors=[0.2], cycle_errors=[0.1, 0.7], replications=40)
    ((long, short),), ((always, sometimes),) = data["ratios"], data["valid"]
    assert 0.7 < long < 1.4 < short and sometimes < always == 40


def test_the_contributions_add_up_to_the_product_form():
    data = run("fv2023_table1", Runtime(threads=1, max_events=1e7))
    assert len(data["rows"]) == 7 and data["total"] == pytest.approx(7.36177, rel=1e-5)
    assert sum(row["probability"] * row["cost"] for row in data["rows"]) == pytest.approx(data["total"])


def test_fleming_viot_learns_where_monte_carlo_waits():
    settings = {
        "particle_errors": [1.0],
        "cycle_errors": [0.2],
        "fractions": [0.3],
        "x_ref": 25,
        "theta": 36.1,
    }
    (panel,) = run("fv2023_fig3", **settings, updates=15, replications=3)["panels"]
    assert panel["best"] == [23]
    assert (last_thetas(panel, "fv") < 30).all() and np.median(last_thetas(panel, "mc")) == 36.1


def test_clipped_steps_stay_within_one():
    free, clipped = run(
        "fv2022_fig2", x_refs=[12], fractions=[0.5], errors=[0.3], updates=20, replications=1
    )["panels"]
    largest = [np.abs(np.diff(panel["paths"]["fv"], axis=1)).max() for panel in (clipped, free)]
    assert largest[0] == pytest.approx(1) and largest[1] > 5


def test_all_three_learners_find_the_second_threshold():
    data = run("fv2023_fig5", updates=4, replications=1)
    assert data["best"] == [3, 5]
    assert [last_thetas(data, method)[0, 1] for method in ("exact", "fv", "mc")] == pytest.approx([4.9] * 3)


def test_rarity_stops_a_method_at_its_cap():
    settings = {"probability": 1e-3, "budgets": [3e6], "replications": 1, "probabilities": [1e-40, 1e-50]}
    data = run("rarity", **settings, cap_seconds=0.2)
    assert [[one["converged"] for one in data["times"][method]] for method in ("mc", "fv")] == [[False]] * 2
    assert all(runs[0][0]["error"] < 2 * runs[0][0]["half_width"] for runs in data["errors"].values())


def test_a_budget_that_cuts_a_figure_short_is_refused():
    with pytest.raises(InputError, match="max_events: too small"):
        run("fv2023_fig6", Runtime(threads=1, max_events=1000))
