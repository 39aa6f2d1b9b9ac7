"""The exact answers of the large calibration, checked on small instances."""

import math
import pickle

import numpy as np
import pytest
import torch
from scipy import special

import torchfv
from benchmarks.large_systems import FAMILIES, QUESTIONS, Case, gaussian, generate, hidden
from benchmarks.large_systems.case import TARGET
from benchmarks.large_systems.chains import first_exit, stationary
from benchmarks.large_systems.laws import Law


def small(family, question, seed, depth, size):
    return FAMILIES[family].draft(np.random.default_rng(seed), question, depth, size)


@pytest.mark.parametrize(
    ("family", "question", "seed", "depth", "size"),
    [
        ("trees", "stationary", 1, 3, 2),
        ("trees", "stationary", 3, 3, 2),
        ("trees", "stationary", 4, 3, 2),
        ("trees", "stationary", 11, 9, 8),
        ("trees", "stationary", 14, 9, 8),
        ("trees", "horizon", 0, 3, 2),
        ("trees", "horizon", 2, 3, 2),
        ("trees", "horizon", 3, 3, 2),
        ("trees", "horizon", 5, 3, 2),
        ("trees", "mean time", 0, 3, 2),
        ("trees", "mean time", 2, 3, 2),
        ("trees", "mean time", 3, 3, 2),
        ("trees", "mean time", 5, 3, 2),
        ("networks", "stationary", 1, 3, 2),
        ("networks", "stationary", 2, 3, 2),
        ("networks", "stationary", 3, 3, 2),
        ("networks", "stationary", 6, 3, 2),
        ("networks", "horizon", 1, 3, 2),
        ("networks", "horizon", 2, 3, 2),
        ("symmetric", "stationary", 5, 10, 6),
        ("symmetric", "horizon", 4, 10, 6),
        ("symmetric", "mean time", 1, 10, 6),
        ("hidden", "stationary", 1, 1, 2),
        ("hidden", "stationary", 6, 1, 2),
        ("hidden", "horizon", 1, 1, 2),
        ("hidden", "mean time", 1, 1, 2),
        ("hidden", "mean time", 2, 1, 2),
    ],
)
def test_small_networks_agree_with_the_exact_solver(family, question, seed, depth, size):
    draft = small(family, question, seed, depth, size)
    case = Case(seed, family, question, torchfv.Network(**draft.system), draft.horizon, draft.exact, "")
    assert case.ask(estimator="exact")[0].value == pytest.approx(case.exact, rel=1e-6, abs=0)


@pytest.mark.parametrize("threshold", [4, 55])
@pytest.mark.parametrize(("rushed", "slowed"), [(0.3, 0.0), (1.5, 1.0)])
def test_a_queue_with_a_mode_keeps_its_accuracy_however_rare(threshold, rushed, slowed):
    rates = (0.3, rushed), (1.0, slowed), (1e-7, 0.9)
    queue = hidden.Queue(*rates, threshold)
    far = stationary(hidden.Queue(*rates, threshold + 60).rates())
    assert queue.tail() == pytest.approx(far[2 * threshold :].sum(), rel=1e-9, abs=0)
    assert first_exit([queue.passage()], None) == pytest.approx(queue.passage().mean_time(), rel=1e-8)
    network = torchfv.Network(
        counters={"q0": 0, "m0": 0}, events=queue.events(0), targets={TARGET: {"when": f"q0 >= {threshold}"}}
    )
    for horizon in (15, 1e3):
        exact = torchfv.reach(network, horizon=horizon, estimator="exact").reached[TARGET].value
        assert first_exit([queue.passage()], horizon) == pytest.approx(exact, rel=1e-6, abs=0)


def test_sums_of_counts_keep_their_far_tails():
    assert (Law.poisson(2) + Law.poisson(3)).at_least[50] == pytest.approx(special.pdtrc(49, 5), 1e-10, 0)
    both = Law.geometric(0.4) + Law.geometric(0.4)
    assert both.at_least[80] == pytest.approx(0.4**80 * (1 + 80 * 0.6), 1e-10, 0)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("question", QUESTIONS)
def test_gaussian_answers_agree_with_plain_simulation(question, seed):
    draft, count = small("gaussian", question, seed, 2 if question == "horizon" else 0.8, 3), 4000
    system, generator = pickle.loads(pickle.dumps(draft.system)), torch.Generator().manual_seed(seed)
    states, alive, times = system.initial_state().repeat(count, 1), torch.ones(count), torch.zeros(count)
    for _ in range(draft.horizon or (150 if question == "stationary" else 5000)):
        states, cost, _ = system.step(states, torch.zeros(count, dtype=torch.int64), generator)
        times, alive = times + alive, alive * ~system.targets(states)[TARGET]
        if question == "mean time" and not alive.any():
            break
    samples = {"stationary": cost, "horizon": 1 - alive, "mean time": times}[question]
    assert abs(samples.mean() - draft.exact) < 4 * samples.std() / math.sqrt(count)


@pytest.mark.parametrize("steps", [20, None])
@pytest.mark.parametrize("two_sided", [False, True])
def test_the_quadrature_has_converged_at_the_longest_memory(two_sided, steps):
    finer = gaussian.passage(0.97, 12, two_sided, steps, nodes=360)
    assert gaussian.passage(0.97, 12, two_sided, steps) == pytest.approx(finer, rel=1e-8, abs=0)


def test_a_rare_gaussian_case_is_differentiable_in_its_noise():
    system = small("gaussian", "stationary", 0, 12, 4).system
    noise = torch.zeros(1, system.noise_size, dtype=torch.float64, requires_grad=True)
    system.step(system.initial_state()[None], torch.zeros(1, dtype=torch.int64), noise)[0].sum().backward()
    assert torch.allclose(noise.grad[0], system.b.sum(0))


@pytest.mark.parametrize("seed", range(5))
def test_a_seed_gives_a_rare_case_of_its_family(seed):
    case = generate(seed)
    assert case.family == list(FAMILIES)[seed] and (case.horizon is not None) == (case.question == "horizon")
    assert 1e-30 <= (1 / case.exact if case.question == "mean time" else case.exact) <= 1e-3
