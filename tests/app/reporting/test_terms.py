import pytest

from torchfv.app.reporting.summary import summarise
from torchfv.app.reporting.terms import MAX_WIDTH

SAMPLED = {"value": 1.0, "low": 0.9, "high": 1.1}
RUN = {"task": "reach", "converged": True, "events": 1, "seconds": 1, "warnings": []}


def term_lines(shares, interval=SAMPLED, group="time_to"):
    text = summarise(RUN | {group: {"bad": interval}, "terms": {"bad": shares}})
    return [" ".join(line.split()) for line in text.splitlines()[1:-1]]


@pytest.mark.parametrize("group", ["targets", "reached", "time_to"])
def test_several_terms_stand_under_their_target(group):
    assert term_lines({"a": 0.75, "b": 0.25}, group=group) == ["about 75% from a", "about 25% from b"]
    assert term_lines({"a": 1.0}, group=group) == []


def test_a_rough_figure_or_a_namesake_of_a_target_shows_no_terms():
    assert term_lines({"a": 0.75, "b": 0.25}, SAMPLED | {"low": None, "high": None}) == []
    assert term_lines({"a": 0.75, "b": 0.25}, group="means") == []


def test_many_terms_are_summed_and_long_ones_shortened():
    long = " + ".join(f"d{index}" for index in range(100)) + " >= 3"
    first, *_, last = term_lines({long: 0.2} | dict.fromkeys("abcdef", 0.1))
    assert first.startswith("about 20% from d0 + d1") and first.endswith("d99 >= 3") and " ... " in first
    assert len(first) <= len("about 20% from ") + MAX_WIDTH and last == "about 40% from other terms"


@pytest.mark.usefixtures("no_figures")
def test_training_reports_the_terms_of_its_final_policy(cli, result_of):
    keys = ("env.file=examples/networks/routing.yaml", "estimator=exact", "critic=exact", "learner.updates=1")
    ending = cli(*keys, "threads=1", "hydra.run.dir=run")
    terms = result_of("run")["terms"]["cost"]
    assert len(terms) > 1 and sum(terms.values()) == pytest.approx(1)
    assert ending.out.splitlines()[1].endswith(next(iter(terms)))
