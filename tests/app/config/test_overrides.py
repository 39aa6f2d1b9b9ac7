import pytest
from hydra.core.override_parser.overrides_parser import OverridesParser
from hypothesis import given, settings
from hypothesis import strategies as st
from omegaconf import OmegaConf

from torchfv.app.config.overrides import literal, quoted, translate


@settings(derandomize=True, max_examples=200, deadline=None)
@given(st.lists(st.sampled_from([*"aé \\'\",${}[]=/", "${"]), max_size=8).map("".join))
def test_any_text_comes_through_hydra_and_omegaconf_unchanged(text):
    value = OverridesParser.create().parse_override(f"key={quoted(literal(text))}").value()
    assert OmegaConf.create({"key": value}).key == text


def test_a_sweep_over_files_stays_a_sweep():
    assert translate(["-m", "env.file=a é.yaml,b.yaml"]) == [
        "env=network",
        "++env.file='a é.yaml','b.yaml'",
        "-m",
    ]


def test_an_interpolation_that_is_meant_stays():
    assert translate(["hydra.run.dir=runs/${seed}"]) == ["hydra.run.dir='runs/${seed}'"]


@pytest.mark.parametrize(
    ("typed", "values"),
    [
        ("a > 30 and b == 0", ["a > 30 and b == 0"]),
        ("min(a, b) >= 3,c=1 & d!=2", ["min(a, b) >= 3", "c=1 & d!=2"]),
        ('!"up" | "down"', ['!"up" | "down"']),
        ('"up"', ['"up"']),
        ("'a > 1'", ["a > 1"]),
        ("100/30,1e-3,-2,true,1-2,2e", ["100/30", 1e-3, -2, True, "1-2", "2e"]),
        ("range(2,4)", [2, 3]),
    ],
)
def test_expressions_need_no_quotes_for_hydra(typed, values):
    override = OverridesParser.create().parse_override(translate(["-m", f"env.targets.t={typed}"])[0])
    found = override.sweep_iterator() if override.is_sweep_override() else [override.value()]
    assert [getattr(value, "text", value) for value in found] == values
