"""The docs and examples say only what works.

A network that a page shows must be one of the example files. In Python, a comment that starts with a number,
a bracket or "about" says what its line prints. A `text` block right after a `bash` block shows rows of what
the last command prints, unless `<!-- slow -->` stands before the commands.
"""

import dataclasses
import pkgutil
import re
import shlex
import sys
from decimal import Decimal
from pathlib import Path

import hydra
import pytest
from hydra.core.override_parser.overrides_parser import OverridesParser

from torchfv import Network
from torchfv.app.config.overrides import translate
from torchfv.app.config.settings import read_settings
from torchfv.app.files import CONF
from torchfv.app.running.digests import digest_of
from torchfv.app.running.tasks import plan
from torchfv.critics import CRITICS
from torchfv.estimators import ESTIMATORS
from torchfv.learners import LEARNERS
from torchfv.values import VALUE_CRITICS

ROOT = Path(__file__).parents[2]
PAGES = [*ROOT.glob("README.md"), *sorted(ROOT.glob("docs/*.md"))]
TEXTS = {file: file.read_text() for file in (*PAGES, *sorted(ROOT.glob("examples/*.py")))}
COMMAND = re.compile(
    r"(?:train\.py|^torchfv|`torchfv) +((?:--multirun |-m )?'?[\w.+]+=[^`#\n]*)", re.MULTILINE
)
SESSION = re.compile(r"^(?<!<!-- slow -->\n)```bash\n([^`]*)```\n\n```text\n([^`]*)```", re.MULTILINE)
NUMBER = re.compile(r"(?<![\w.])-?\d+\.?\d*(?:e[-+]?\d+)?")
ESTIMATE = re.compile(rf"({NUMBER.pattern})(?: \+- ([\d.e+-]+)(%?)(?: +\[.*?\])?)?")
ABOUT = 0.2
"""What "about" allows: four times the default half-width of an interval."""
PLACEHOLDER = re.compile(r"=[A-Z]{2,}|\.\.\.")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", TEXTS[page], re.DOTALL | re.MULTILINE)


def commands():
    found = {line.strip() for text in TEXTS.values() for line in COMMAND.findall(text.replace("\\\n", " "))}
    found |= {f"experiment={file.stem}" for file in CONF.glob("experiment/*.yaml")}
    return sorted(line for line in found if not PLACEHOLDER.search(line))


def first_job(arguments):
    for override in OverridesParser.create().parse_overrides([item for item in arguments if "=" in item]):
        swept = override.is_sweep_override()
        first = swept and f"{override.get_key_element()}={next(override.sweep_string_iterator())}"
        yield first or override.input_line


def last_digit(number):
    """The most by which rounding may have changed the text `number`. A whole number is exact."""
    return 0 if number.lstrip("-").isdigit() else 0.51 * 10.0 ** Decimal(number).as_tuple().exponent


def estimates(row):
    """Each number in a row of a summary, and how far chance or rounding may have moved it."""
    for value, spread, percent in ESTIMATE.findall(row):
        half_width = float(spread or 0) * (abs(float(value)) / 100 if percent else 1)
        yield float(value), 2 * half_width + last_digit(value)


def row_holds(claim, row):
    """Whether `row` starts with the words of `claim`, and with numbers that agree with its numbers."""
    words, printed_words = (ESTIMATE.sub("#", text).split() for text in (claim, row))
    return printed_words[: len(words)] == words and all(
        abs(a - b) <= slack_a + slack_b
        for (a, slack_a), (b, slack_b) in zip(estimates(claim), estimates(row), strict=False)
    )


def print_holds(comment, printed):
    """Whether the numbers that `comment` starts with are among those `printed`, in order."""
    claim = re.match(r"(about |around )?([-\d\[(][-+\d\[\]().,e ]*(?!\w))", comment)
    values = map(float, NUMBER.findall(printed))
    return not claim or all(
        any(
            abs(value - float(text)) <= (ABOUT * abs(float(text)) if claim[1] else last_digit(text))
            for value in values
        )
        for text in NUMBER.findall(claim[2])
    )


def test_a_false_claim_would_be_noticed():
    row = "cost rate  2.6e-03 +- 1%  [0.00257, 0.00263]   exact 0.002591"
    assert row_holds("cost rate 0.00265 +- 1.5%  [0.0026, 0.0027]  exact 0.002591", row)
    assert not row_holds("cost rate 3.00e-3 +- 1%", row) and not row_holds("blocking 0.0026 +- 1%", row)
    assert not row_holds("cost rate 0.0026 +- 1%  exact 0.002600", row)
    assert print_holds("about 1e-16", "True 9.7e-17") and not print_holds("about 1e-15", "True 9.7e-17")
    assert print_holds("[0.25, 1] each", "[0.251, 1.]") and not print_holds("[1, 0.25]", "[0.251, 1.]")


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
def test_python_blocks_print_what_they_claim(page, workdir, monkeypatch):
    def checked_print(*values, **_):
        caller = sys._getframe(1)
        line = sources[caller.f_code.co_filename].splitlines()[caller.f_lineno - 1]
        assert print_holds(line.partition("  # ")[2], " ".join(map(str, values))), (line, values)

    monkeypatch.syspath_prepend(workdir)
    namespace = {"__name__": "__main__", "print": checked_print}
    sources = {f"{page.name}, block {k}": block for k, block in enumerate(blocks(page, "python"), 1)}
    for name, block in sources.items():
        exec(compile(block, name, "exec"), namespace)


@pytest.mark.usefixtures("no_figures")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if SESSION.search(TEXTS[page])], ids=lambda page: page.name
)
def test_commands_print_what_they_claim(page, cli):
    for script, shown in SESSION.findall(TEXTS[page]):
        *_, ending = [cli(*shlex.split(line)) for line in COMMAND.findall(script.replace("\\\n", " "))]
        rows = (ending.out + ending.err).splitlines()
        for claim in shown.splitlines():
            if not claim.startswith(("simulated", "folder:", "table:", "...")):
                assert any(row_holds(claim, row) for row in rows), f"{claim}\nis not in\n" + "\n".join(rows)


@pytest.mark.parametrize("command", commands())
def test_commands_compose_and_validate(command, workdir):
    overrides = list(first_job(translate(shlex.split(command))))
    with hydra.initialize_config_dir(str(CONF), version_base="1.3"):
        config = hydra.compose("config", overrides)
    inputs = [config.resume, config.env.get("file"), config.policy.get("folder")]
    if all(Path(path).exists() for path in inputs if path):  # Others are the reader's own files.
        assert plan(read_settings(config, [line.lstrip("+").partition("=")[0] for line in overrides])).work


def test_the_networks_shown_are_the_example_files(tmp_path):
    examples = {digest_of(Network.from_file(file).model) for file in ROOT.glob("examples/networks/*.yaml")}
    shown = [block for page in PAGES for block in blocks(page, "yaml") if "events:" in block]
    assert shown
    for block in shown:
        (tmp_path / "shown.yaml").write_text(block)
        assert digest_of(Network.from_file(tmp_path / "shown.yaml").model) in examples, block


@pytest.mark.usefixtures("no_figures")
def test_the_configs_in_the_docs_run(cli):
    Path("mine/env").mkdir(parents=True)
    routing, nightly = blocks(ROOT / "docs/config.md", "yaml")
    Path("mine/env/routing.yaml").write_text(routing)
    Path("mine/nightly.yaml").write_text(nightly)
    assert cli("--config-dir", "mine", "env=routing", "task=estimate", "max_events=1e4").code == 0
    exact = ("task=estimate", "estimator=exact")
    assert "arrival_2" in cli("--config-dir", "mine", "--config-name", "nightly", *exact).out


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", TEXTS[page]):
        target = (page.parent / path).resolve() if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in {re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings}


def test_every_option_is_documented():
    paths = {path for table in (ESTIMATORS, CRITICS, VALUE_CRITICS, LEARNERS) for path in table.values()}
    options = {field.name for path in paths for field in dataclasses.fields(pkgutil.resolve_name(path))}
    text = "".join(TEXTS[page] for page in PAGES)
    assert not {option for option in options if not re.search(rf"[`.]{option}[`=]", text)}
