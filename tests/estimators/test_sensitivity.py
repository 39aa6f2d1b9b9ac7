import math

import pytest
import torch

import torchfv
from torchfv import InputError, Network

VALUES = {"wear": 1e-3, "shock": 1e-9, "repair": 1.0, "price": 7.0}


def pool(**parameters):
    """Its shutdown has a probability near 1e-15."""
    return Network(
        {"down": 0},
        {
            "fail": {"rate": "wear * (8 - down) ** 1.5 / 4", "change": {"down": 1}},
            "pair": {"rate": "shock", "when": "down < 7", "change": {"down": 2}},
            "mend": {"rate": "min(down, 2) * repair", "change": {"down": -1}},
        },
        targets={"shutdown": {"when": "down >= 5", "cost": "price"}},
        measures={"outage": "price * mean(down) / flow(mend)"},
        parameters=VALUES | parameters,
    )


def exact(network):
    return torchfv.estimate(network, estimator="exact")


@pytest.mark.parametrize("name", VALUES)
def test_exact_sensitivities_are_the_slopes_of_exact_values(name):
    up, down = (exact(pool(**{name: VALUES[name] * (1 + step)})) for step in (1e-3, -1e-3))
    found = exact(pool().differentiated()).sensitivities
    for key, figure in (
        ("cost_rate", lambda e: e.cost_rate),
        ("measures.outage", lambda e: e.measures["outage"]),
    ):
        slope = (figure(up).value - figure(down).value) / (2e-3 * VALUES[name])
        assert found[key][name].value == pytest.approx(slope, rel=1e-3, abs=0)


@pytest.mark.parametrize("backend", ["numba", "torch"])
def test_simulated_sensitivities_hold_the_exact_ones(backend):
    network = pool().differentiated()
    truth, found = (
        exact(network).sensitivities,
        torchfv.estimate(network, backend=backend, rel_error=0.1).sensitivities,
    )
    for key in ("cost_rate", "targets.shutdown"):
        for name in ("wear", "repair"):
            interval = found[key][name]
            assert abs(interval.value - truth[key][name].value) <= interval.high - interval.low
            assert interval.rel_error < 0.2


def test_a_tensor_parameter_gets_its_gradient():
    wear = torch.tensor(VALUES["wear"], dtype=torch.float64, requires_grad=True)
    torchfv.estimate(pool(wear=wear)).backward()
    truth = exact(pool().differentiated(["wear"])).sensitivities["cost_rate"]["wear"]
    assert wear.grad.item() == pytest.approx(truth.value, rel=0.1, abs=0)


def test_a_rate_of_zero_is_refused_by_simulation():
    with pytest.raises(InputError, match="shock: at its present value it makes a rate zero"):
        torchfv.estimate(pool(shock=0).differentiated(["shock"]))


def test_a_rate_of_zero_has_no_exact_derivative_and_the_others_keep_theirs():
    solved = exact(pool(shock=0).differentiated())
    assert math.isnan(solved.sensitivities["cost_rate"]["shock"].value)
    assert solved.sensitivities["cost_rate"]["price"].value == pytest.approx(
        solved.cost_rate.value / 7, rel=1e-6, abs=0
    )
    assert [warning.split()[0] for warning in solved.warnings] == ["shock"]
