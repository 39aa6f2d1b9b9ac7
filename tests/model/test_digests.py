"""Checkpoints hold these digests, so they must not change with the code."""

import hashlib
import math
from pathlib import Path

import pytest

from torchfv import Network
from torchfv.app.running.digests import digest_of
from torchfv.app.running.format_1 import table_bytes
from torchfv.envs import mm1k_control

EXAMPLES = Path(__file__).parents[2] / "examples" / "networks"
EVENTS = {
    "i": {"rate": 1, "change": {"n": 1, "m": 2}},
    "o": {"rate": 2, "change": {"n": -1}},
    "p": {"rate": 2, "change": {"m": -1}, "on_block": {"n": 1}},
}


def test_the_digest_of_a_model_stays_as_it_is():
    assert digest_of(Network.from_file(EXAMPLES / "bottleneck.yaml").model).startswith("97ae5450766e")


@pytest.mark.parametrize(
    "change", [{"rate": "2 + n"}, {"when": "m < 9"}, {"cost": 1}, {"change": {"n": "-n"}}, {"arrival": True}]
)
def test_any_change_of_meaning_changes_the_digest(change):
    before, after = (Network({"n": 0, "m": 0}, EVENTS | {"o": EVENTS["o"] | c}) for c in ({}, change))
    assert digest_of(after.model) != digest_of(before.model)
    assert table_bytes(after) is None


def test_the_first_release_is_matched_byte_for_byte():
    """The expected values come from that release."""
    fractional = Network(
        {"n": 0, "m": 0},
        EVENTS,
        {
            "a": {"usage": {"n": -0.1, "m": 0.3}, "capacity": 2},
            "b": {"usage": {"n": 0.1, "m": math.pi}, "capacity": 30.5},
        },
        {
            "t": {"usage": {"n": -0.5}, "at_least": 0},
            "u": {"usage": {"n": -1, "m": math.pi}, "at_least": -3.3},
        },
        {"m": 2},
    )
    digests = [
        hashlib.sha256(table_bytes(network)).hexdigest()[:4] for network in (fractional, mm1k_control())
    ]
    assert digests == ["62cb", "586e"]
