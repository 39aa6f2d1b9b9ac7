"""The compiled engine, torch and NumPy on random expressions, and the exact solver beside them."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torchfv import InputError, Network
from torchfv.engine.code import policy as policy_code
from torchfv.engine.columns import TIME, accrual_rates
from torchfv.engine.factory import make_engine
from torchfv.engine.numba import fusion
from torchfv.engine.score import Score, Table
from torchfv.engine.walk import Band, Particles, Walk
from torchfv.exact.network import solve
from torchfv.model.expressions import expression as ex
from torchfv.model.model import Model
from torchfv.model.parts import Counter, Event, Transition
from torchfv.policies import MLP, AcceptAll, Threshold
from torchfv.policies.call import acceptance
from torchfv.policies.greedy import Greedy
from torchfv.policies.rule import AffineRule
from torchfv.runtime import Runtime

BACKENDS = ("numba", "torch")
GRID = np.indices((6, 5), dtype=float).reshape(2, -1)
FORMS = [
    *(
        f"({{}} {sign} {{}})"
        for sign in ["+", "-", "*", "/", "//", "%", "<", "<=", ">", ">=", "==", "!=", "and", "or"]
    ),
    *("min({}, {})", "max({}, {})", "abs({})", "floor({})", "ceil({})", "sqrt({})"),
    *("(-{})", "(not {})", "({} ** 3)", "({} if {} else {})"),
]
SMOOTH = ["exp({} / 9)", "log(1 + abs({}))", "(1 + abs({})) ** 0.7", "exp(min(0.3 * a - 1, 0.2)) + {}", "{}"]
"""Their last bits differ between libraries, so nothing that jumps is applied to them."""


def filled(forms, parts):
    return st.builds(lambda form, *three: form.format(*three), st.sampled_from(forms), parts, parts, parts)


trees = st.recursive(
    st.sampled_from(["a", "b", "a", "b", "1", "2", "3", "0.5", "0.1"]),
    lambda t: filled(FORMS, t),
    max_leaves=12,
)
amounts = filled(SMOOTH, trees).map(lambda text: f"(abs({text}) if abs({text}) < 1e3 else 0.25)")
"""What is infinite or NaN stands in the arm that is not taken."""


def network_of(rate, cost, when, step, decisions=None):
    return Network(
        {"a": 0, "b": 0},
        {
            "in": {
                "rate": 1,
                "change": {"a": 1},
                "on_block": {"b": "a % 2"},
                "block_cost": cost,
                "controlled": True,
            },
            "odd": {
                "rate": rate,
                "when": when,
                "change": {"a": "b - a", "b": f"min(floor({step}), 4) - b"},
                "cost": cost,
            },
            "pass": {"rate": rate, "change": {"a": -1, "b": 1}},
            "clear": {"rate": 0.5, "when": "a + b > 0", "change": {"a": "-a", "b": "-b"}},
            "fee": {"rate": 2, "when": when, "cost": 1},
        },
        {"a": {"usage": {"a": 1}, "capacity": 5}, "b": {"usage": {"b": 1}, "capacity": 4}},
        {"t": {"when": when, "cost": rate}},
        measures={"m": f"mean({step}) / flow(clear)"},
        decisions=decisions,
    )


def engine_for(network, policy, backend):
    return make_engine(network, policy, Runtime(backend=backend, threads=1))


def assert_agrees(network, policy, outputs, backend, rtol=1e-7):
    model, branches = network.model, engine_for(network, policy, backend).branch(GRID)
    rates = model.rates(GRID, outputs)
    totals = np.where(rates.any(0), rates.sum(0), 1)
    np.testing.assert_allclose(
        branches.totals, accrual_rates(model, GRID, outputs) / totals, rtol=rtol, atol=1e-12
    )
    moves, sources = np.nonzero(rates)
    found, expected = np.zeros((2, GRID.shape[1], 6, 5))
    np.add.at(found, (branches.sources, *branches.states.astype(int)), branches.chances)
    np.add.at(
        expected,
        (sources, *model.after(GRID[:, sources], moves).astype(int)),
        (rates / totals)[moves, sources],
    )
    np.testing.assert_allclose(found, expected, rtol=rtol, atol=1e-12)
    after = engine_for(network, policy, backend).step(torch.from_numpy(GRID.T), 0).states.long().numpy().T
    assert (expected[np.arange(GRID.shape[1]), *after] > 0)[rates.any(0)].all()


@settings(max_examples=60, deadline=None, derandomize=True)
@given(amounts, amounts, trees, trees)
def test_the_backends_and_numpy_agree_in_every_state(rate, cost, when, step):
    network = network_of(rate, cost, when, f"(abs({step}) if abs({step}) < 9 else 1)")
    for backend in BACKENDS:
        assert_agrees(network, AcceptAll(network), None, backend)


@settings(max_examples=6, deadline=None, derandomize=True)
@given(amounts, amounts, trees)
def test_long_runs_agree_with_the_exact_solver(walker, rate, cost, when):
    network = network_of(f"min({rate}, 3)", cost, when, "a / 2")
    solution, rng = solve(network), np.random.default_rng(0)
    steps = solution.probabilities * network.model.rates(solution.states).sum(0)
    starts = [solution.states[:, rng.choice(len(steps), 128, p=steps / steps.sum())] for _ in range(24)]
    walks = [Walk(Particles.at(states), seed, 60) for seed, states in enumerate(starts)]
    totals = np.array(
        [one.totals for one in engine_for(network, AcceptAll(network), walker).walk(Band(), walks)]
    )
    gaps = (totals - totals[:, [TIME]] * solution.totals) / totals[:, TIME].mean()
    common = (totals > 0).all(0)
    assert (np.abs(gaps.mean(0)) <= 4.5 * gaps.std(0, ddof=1) / 24**0.5 + 1e-9)[common].all()


class Chooser(torch.nn.Module):
    """One controlled event and three options. It runs as a rule, from a table, or as a module."""

    def __init__(self, model, link, form):
        super().__init__()
        self.model, self.link, self.form = model, link, form
        self.weight, self.bias = np.random.default_rng(0).normal(size=(4, 2)), np.array([1, 0, 0.5, -1])
        if form == "clamped":
            self.table_box = lambda: np.array([3, 2])

    def forward(self, states):
        seen = states.clamp(max=torch.tensor([3, 2])) if self.form == "clamped" else states
        z = seen @ torch.tensor(self.weight.T) + torch.tensor(self.bias)
        if self.link == "logistic":
            return torch.cat([z[:, :1].sigmoid(), z[:, 1:].softmax(1)], 1)
        closed = torch.tensor(~self.model.choices.open(states.numpy().T).T)
        best = z.masked_fill(closed, -torch.inf)[:, 1:].argmax(1)
        return torch.cat([z[:, :1] >= 0, torch.eye(3)[best]], 1) if self.link == "step" else z.clamp(0, 1)

    def affine_rule(self):
        return AffineRule(self.weight, self.bias, self.link) if self.form == "rule" else None


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(
    ("link", "form"),
    [("logistic", "rule"), ("step", "rule"), ("ramp", "rule"), ("ramp", "table"), ("logistic", "clamped")],
)
def test_decisions_run_as_the_model_says(backend, link, form):
    options = {"one": ["in", "pass"], "two": ["odd", "fee"], "three": ["pass"]}
    network = network_of("1 + a", "b", "a != b", "a / 2", {"mode": options})
    policy = Chooser(network.model, link, form)
    assert_agrees(network, policy, acceptance(policy, GRID), backend)


@pytest.mark.parametrize(("greedy", "features"), [(False, "scaled"), (False, "logs"), (True, "logs")])
def test_a_compiled_perceptron_decides_as_its_module_does(monkeypatch, greedy, features):
    monkeypatch.setattr(policy_code, "MAX_TABULATED_STATES", 0)
    network = network_of(
        "1 + a", "b", "a != b", "a / 2", {"mode": {"one": ["in"], "two": ["odd"], "three": ["pass"]}}
    )
    module, generator = (
        MLP(network, features, box=([1, 0], [4, 4]), hidden=(33, 18, 7)),
        torch.Generator().manual_seed(0),
    )
    for parameter in module.parameters():
        parameter.data.normal_(0, 0.3, generator=generator)
    policy = Greedy(module, module.shape) if greedy else module
    assert_agrees(network, policy, acceptance(policy, GRID), "numba", rtol=1e-4)


def test_a_run_stops_at_a_bad_rate_and_names_the_state(walker):
    network = Network({"n": 0}, {"up": {"rate": "sqrt(7.5 - n)", "change": {"n": 1}}})
    with pytest.raises(InputError, match=r"events\.up: its rate is nan at \{n: 8\}"):
        engine_for(network, AcceptAll(network), walker).walk(
            Band(), [Walk(Particles.at(np.zeros((1, 3))), 0, 50)]
        )


@pytest.mark.parametrize("backend", BACKENDS)
def test_copies_meet_through_a_change_that_depends_on_the_state(backend):
    events = {"up": {"rate": 1, "change": {"n": 1}}, "clear": {"rate": 0.5, "change": {"n": "-n"}}}
    network, size = Network({"n": 0}, events, holding_costs={"n": 1}), 4000
    gap = engine_for(network, AcceptAll(network), backend).couple(
        np.full((1, size), 5.0), np.full((1, size), 2.0), 0, 999
    )
    assert gap.met.all() and gap.cost.mean() == pytest.approx(3 / 0.5, abs=4 * gap.cost.std() / size**0.5)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(trees, trees, trees)
def test_fused_code_takes_the_interpreters_path(rate, cost, when):
    rate, cost = (
        f"(abs({text}) if abs({text}) < 1e3 else 0.25)".replace("** 3", "* 3") for text in (rate, cost)
    )
    network, traces = network_of(rate, cost, when, "a / 2"), []
    table = Table(np.arange(2), np.ones(2), GRID.astype(int), np.random.default_rng(0).random(GRID.shape[1]))
    band = Band(Score(table, GRID), ceiling=0.9, edge=0.5)
    for lines in (10**4, 0):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(fusion, "_MOST_LINES", lines)
            engine = engine_for(network, Threshold(network, 2.5), "numba")
            assert bool(engine._guide(band.score, 0).fused.address) == bool(lines)
            traces += engine.walk(band, [Walk(Particles.at(GRID), 0, 40, samples=2000)])
    fused, interpreted = traces
    assert (fused.ends.rows == interpreted.ends.rows).all() and (
        fused.exits.rows == interpreted.exits.rows
    ).all()
    assert fused.totals == pytest.approx(interpreted.totals, rel=1e-12)


def test_a_tree_of_any_depth_is_compiled():
    rate = ex.counter(0)
    for _ in range(700):
        rate = ex.minimum(rate * 1.001, 5)
    move = Transition(event=0, rate=rate, change={0: ex.number(-1)}, guard=ex.compare(">", ex.counter(0), 0))
    model = Model(counters=(Counter("n", 3),), events=(Event("leave"),), transitions=(move,))
    network = Network.from_reader(lambda parameters: model)
    step = engine_for(network, AcceptAll(network), "torch").step(torch.tensor([[1.0], [3.0]]), 0)
    assert step.durations.numpy() == pytest.approx([1.001**-700, 1 / 5])
