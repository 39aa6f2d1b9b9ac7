from torchfv.app.reporting.summary import summarise

ROUGH = {"value": 1.25e-9, "low": None, "high": None}
RUN = {"task": "train", "converged": False, "events": 1, "seconds": 1, "warnings": [], "has_costs": True}


def lines_of(interval):
    slope = {"value": 1.25e-9, "low": 1e-9, "high": 2e-9}
    result = RUN | {"cost_rate": interval, "cost_per_arrival": interval, "targets": {"bad": interval}}
    result |= {"baselines": {"start": interval}, "exact": {"targets": {"bad": 0.5}}}
    result |= {"sensitivities": {"cost_rate": {"load": slope}}, "parameters": {"load": 1}}
    return summarise(result).splitlines()


def test_every_line_with_a_rough_value_says_so():
    lines = [line for line in lines_of(ROUGH) if "1.25e-09" in line]
    assert len(lines) == 5 and all("rough: may be orders of magnitude off" in line for line in lines)


def test_a_figure_without_a_value_is_unknown_whatever_its_bounds():
    assert lines_of({"value": None, "low": 0.0, "high": 1e-9})[0].split() == ["cost", "rate", "unknown"]


def test_an_exact_figure_is_a_plain_number():
    assert lines_of(dict.fromkeys(ROUGH, 0.25))[0].split() == ["cost", "rate", "0.25"]
