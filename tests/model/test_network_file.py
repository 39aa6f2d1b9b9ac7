import contextlib
import json
import re
import unicodedata
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torchfv.app.running.digests import digest_of
from torchfv.envs import Network
from torchfv.errors import InputError
from torchfv.exact.network import solve

TEXT = """\
# Entrée
counters: {off: 2, on: 0, café: 0}
limits:
  no: {usage: {café: 1}, capacity: 10}
events:
  wake: {rate: 1e-5, per: off, change: {off: -1, on: 1}}
  sleep: {rate: 1, per: on, change: {off: 1, on: -1}}
  null: {rate: 3, per: on, change: {café: 1}, block_cost: 2, controlled: true}
  🚀: {rate: 1, per: café, servers: 1, change: {café: -1}}
"""
SECTIONS = {
    "counters": {"off": 2, "on": 0, "café": 0},
    "limits": {"no": {"usage": {"café": 1}, "capacity": 10}},
    "events": {
        "wake": {"rate": 1e-5, "per": "off", "change": {"off": -1, "on": 1}},
        "sleep": {"rate": 1, "per": "on", "change": {"off": 1, "on": -1}},
        "null": {"rate": 3, "per": "on", "change": {"café": 1}, "block_cost": 2, "controlled": True},
        "🚀": {"rate": 1, "per": "café", "servers": 1, "change": {"café": -1}},
    },
}
SAME = {
    **{
        name: TEXT.encode(name)
        for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32")
    },
    "crlf": TEXT.replace("\n", "\r\n"),
    "quoted": TEXT.replace("1e-5", '"1E-5"').replace("10}", "'10'}").replace("true", '"true"'),
    "yes": TEXT.replace("true", "Yes"),
    "leading zero": TEXT.replace("10}", "010}"),
    "decomposed": TEXT.replace("café", unicodedata.normalize("NFD", "café"), 2),
    "empty sections": f"---\n{TEXT}targets:\nholding_costs: {{}}\n...\n",
    "merge": TEXT.replace("sleep: {", "sleep: &s {").replace("🚀: {rate: 1,", "🚀: {<<: *s,"),
    "json": json.dumps(SECTIONS, separators=(",", ":")),
    "json with tabs": json.dumps(SECTIONS, indent="\t", ensure_ascii=False),
}
BOMB = "a0: &a0 x\n" + "".join(f"a{k + 1}: &a{k + 1} [{f'*a{k}, ' * 20}]\n" for k in range(9))
REFUSED = {
    "events.wake: duplicate key (line 7)": TEXT.replace("sleep", "wake"),
    "counters.on: duplicate key": json.dumps(SECTIONS).replace('"off": 2', '"on": 2'),
    "limit: unknown key; did you mean limits?": TEXT.replace("limits", "limit"),
    "events.wake.per: unknown counter 'of'; did you mean off?": TEXT.replace("per: off", "per: of"),
    "limits.no: the counters start outside": TEXT.replace("café: 0", "café: 11"),
    "events.wake.rate: must be finite": TEXT.replace("1e-5", ".inf"),
    "events.wake.rate: '$' is not allowed": TEXT.replace("1e-5", "'${oc.env:HOME}'"),
    "events.wake.rate: ':' is not allowed": TEXT.replace("1e-5", "1:30"),
    "events.wake.5: unknown key; write numbers with a decimal point": TEXT.replace("1e-5", "0,5"),
    "events.wake.rate: the tag": TEXT.replace("1e-5", "!!python/object/apply:math.exp [0]"),
    "when: the tag '!' is not allowed; write `not`": TEXT.replace("per: off", "when: ! off"),
    "line 2: caf?: is not UTF-8": TEXT.replace("🚀", "go").encode("cp1252"),
    "line 2: not valid YAML: indent with spaces": "counters:\n\tn: 0\n",
    "several YAML documents": f"{TEXT}---\n{TEXT}",
    "put a space after the colon": TEXT.replace("{off: -1,", "{off:-1,"),
    "counters: 'null' cannot name a counter": TEXT.replace("off", "null"),
    "the file is empty": "# nothing\n",
    "the top level: must be a mapping": "- 1\n",
    "the file is too large": "#" * 1_000_001,
    "too many values": BOMB,
    "has no finished anchor": "counters: &c {n: *c}",
    "nested too deeply": "[" * 50 + "]" * 50,
    "a9.0: nested too deeply": "a0: &a0 [x]\n" + "".join(f"a{k + 1}: &a{k + 1} [*a{k}]\n" for k in range(60)),
}


def load(folder, content):
    path = folder / "net.yaml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return Network.from_file(path)


@pytest.mark.parametrize("form", SAME)
def test_a_file_reads_the_same_however_it_is_saved(tmp_path, form):
    assert digest_of(load(tmp_path, SAME[form]).model) == digest_of(Network(**SECTIONS).model)


@pytest.mark.parametrize("message", REFUSED)
def test_a_refusal_is_one_line_with_the_file_and_the_cause(tmp_path, message):
    with pytest.raises(InputError, match=re.escape(message)) as caught:
        load(tmp_path, REFUSED[message])
    assert str(caught.value).startswith(f"{tmp_path / 'net.yaml'}: ") and "\n" not in str(caught.value)


def test_a_missing_file_or_a_folder(tmp_path):
    for path in (tmp_path / "absent.yaml", tmp_path):
        with pytest.raises(InputError, match="cannot be read"):
            Network.from_file(path)


@settings(max_examples=150, deadline=None, derandomize=True)
@given(
    st.integers(0, len(TEXT)), st.integers(0, 8), st.text("{}[]:,&*!|>'\"\\-?<~%#\n\t\0 01e.x", max_size=5)
)
def test_a_damaged_file_is_read_or_refused(tmp_path_factory, start, length, patch):
    with contextlib.suppress(InputError):
        network = load(tmp_path_factory.getbasetemp(), TEXT[:start] + patch + TEXT[start + length :])
        assert np.isfinite(network.model.rates(network.model.initial[:, None])).all()


@pytest.mark.parametrize(
    "path", sorted(Path(__file__).parents[2].glob("examples/networks/*")), ids=lambda p: p.stem
)
def test_every_example_can_be_solved_and_asks_for_something(path):
    network = Network.from_file(path)
    assert solve(network).cost_rate > 1e-30 or network.model.measures or network.model.targets
