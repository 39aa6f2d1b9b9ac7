import enum
import random
from collections import defaultdict, deque
from types import SimpleNamespace

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium import spaces, wrappers
from gymnasium.envs.classic_control import CartPoleEnv
from hypothesis import given, settings
from hypothesis import strategies as st

import torchfv
from torchfv import InputError
from torchfv.envs import GymnasiumTask
from torchfv.model.packing import Packer


class Tiring(CartPoleEnv):
    """Each push is weaker than the last."""

    def reset(self, **options):
        self.force_mag, self.pushes = 10.0, []
        return super().reset(**options)

    def step(self, action):
        self.pushes.append(action)
        self.force_mag *= 0.9
        observation, _, *rest = super().step(action)
        return observation, float(sum(self.pushes)), *rest


class RandomGravity(gymnasium.Wrapper):
    def reset(self, **options):
        outcome = super().reset(**options)
        self.unwrapped.gravity = self.np_random.uniform(1, 30)
        return outcome


class Vault(gymnasium.Env):
    """Pays once, after twelve steps to the right in a row, which no short random run makes."""

    action_space, observation_space = spaces.Discrete(2), spaces.Discrete(13)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.place, self.looted = 0, False
        return 0, {}

    def step(self, action):
        self.place = min(self.place + 1, 12) * action
        pay = self.place == 12 and not self.looted
        self.looted |= pay
        return self.place, float(pay), False, False, {}


class Always(torch.nn.Module):
    def __init__(self, *chances):
        super().__init__()
        self.chances = torch.tensor(chances)

    def forward(self, states):
        return self.chances.expand(len(states), -1)


def pole():
    return gymnasium.make("CartPole-v1")


WRAPPED = {
    "delay": lambda: wrappers.DelayObservation(pole(), 2),
    "stack": lambda: wrappers.FrameStackObservation(pole(), 3),
    "sticky": lambda: wrappers.StickyAction(pole(), 0.5),
    "time": lambda: wrappers.TimeAwareObservation(pole()),
    "normalised": lambda: wrappers.NormalizeReward(wrappers.NormalizeObservation(pole())),
    "skip": lambda: wrappers.MaxAndSkipObservation(gymnasium.make("MountainCar-v0"), 4),
    "statistics": lambda: wrappers.RecordEpisodeStatistics(wrappers.FlattenObservation(pole())),
    "subclass": Tiring,
    "writes to the core": lambda: RandomGravity(pole()),
    "unknown": lambda: wrappers.TimeLimit(Vault(), 30),
}


@pytest.mark.parametrize("name", WRAPPED)
def test_a_particle_steps_as_the_wrapped_environment_would(name):
    task, twin, rng = GymnasiumTask(WRAPPED[name]()), WRAPPED[name](), np.random.default_rng(1)
    states, generator = task.initial_state().repeat(3, 1), torch.Generator().manual_seed(0)
    twin.reset(seed=0)
    for _ in range(120):
        actions, peek = torch.tensor(rng.integers(task.num_actions, size=3)), generator.clone_state()
        twin.unwrapped.np_random = np.random.default_rng(torch.randint(2**62, (), generator=peek).item())
        seen, reward, terminated, truncated, _ = twin.step(int(actions[0]))
        seen = twin.reset()[0] if (ended := terminated or truncated) else seen
        states, costs, times = task.step(states, actions, generator)
        assert task.observe(states)[0].tolist() == pytest.approx(np.ravel(seen), abs=1e-6)
        assert (costs[0], times[0]) == (pytest.approx(-reward), ended)


def test_a_time_limit_counts_the_steps_of_its_own_layer():
    env = wrappers.MaxAndSkipObservation(gymnasium.make("MountainCar-v0"), 4)
    assert torchfv.estimate(env, Always(0.0, 1.0, 0.0)).cost_rate.value == 200


def test_a_flag_that_the_trial_never_raises_is_carried():
    assert torchfv.estimate(wrappers.TimeLimit(Vault(), 20), Always(0.0, 1.0)).cost_rate.value == -1


@pytest.mark.parametrize("accessors", [False, True])
@pytest.mark.parametrize("make", [pole, WRAPPED["stack"], WRAPPED["normalised"]])
def test_the_owner_goes_on_with_the_environment_undisturbed(make, accessors):
    def restore(env, state):
        env.state, env.steps_beyond_terminated = state, None

    lent, kept = make(), make()
    for env in (lent, kept):
        env.reset(seed=5)
        env.step(1)
    task = GymnasiumTask(lent, *[lambda env: env.state, restore] * accessors)
    task.step(task.initial_state().repeat(2, 1), torch.tensor([0, 1]), torch.Generator())
    assert lent.step(0)[0] == pytest.approx(kept.step(0)[0])
    assert lent.reset()[0] == pytest.approx(kept.reset()[0])


def test_a_constant_may_be_changed_after_wrapping():
    task = GymnasiumTask(env := WRAPPED["delay"]())

    def step():
        return task.step(task.initial_state().repeat(999, 1), torch.ones(999).long(), torch.Generator())[0]

    before, env.unwrapped.force_mag = step(), 1.0
    assert not step().equal(before)


def test_a_log_stays_shared():
    class Logged(gymnasium.Wrapper):
        def step(self, action):
            self.log.append(action)
            return super().step(action)

    env = Logged(pole())
    env.log = []
    task = GymnasiumTask(env)
    env.log.clear()
    task.step(task.initial_state().repeat(2, 1), torch.tensor([1, 0]), torch.Generator())
    assert env.log == [1, 0] and len(task.initial_state()) == 9


class Hidden(Vault):
    def __init__(self):
        self.places = torch.zeros(1)

    def reset(self, **options):
        self.places.zero_()
        return super().reset(**options)

    def step(self, action):
        return int(self.places.add_(action).item()) % 13, 0.0, False, False, {}


class Noisy(Vault):
    def step(self, action):
        return super().step(action * random.getrandbits(1))


def test_an_environment_with_accessors_may_have_a_generator_of_its_own():
    class Seeded(Vault):
        def reset(self, *, seed=None, options=None):
            self.coins = np.random.default_rng(seed)
            return super().reset(seed=seed)

        def step(self, action):
            return 0, float(self.coins.integers(2)), True, False, {}

    task = GymnasiumTask(Seeded(), lambda _: 0, lambda *_: None)
    cost = torchfv.estimate(task, Always(1.0, 0.0), rel_error=0.1).cost_rate
    assert abs(cost.value + 0.5) < 1.5 * (cost.high - cost.low)


class Forgetful(Vault):
    def __init__(self):
        self.visits = np.zeros(1)

    def step(self, action):
        self.visits[0] += self.place == 12
        return super().step(action)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: torchfv.collect(Hidden()), "a copy of Hidden steps otherwise; give get_state"),
        (lambda: GymnasiumTask(Vault(), lambda env: env.looted, lambda *_: None), "must cover all"),
        (lambda: torchfv.train(Noisy()), "from np_random"),
        (lambda: torchfv.estimate(Forgetful(), Always(0.0, 1.0)), "Forgetful.visits changes"),
    ],
)
def test_what_cannot_be_copied_is_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()


Colour = enum.Enum("Colour", "RED BLUE")
LEAVES = st.one_of(
    st.none(),
    st.booleans(),
    st.integers(-(2**53), 2**53),
    st.floats(),
    st.text(max_size=3),
    st.sampled_from(Colour),
    st.lists(st.integers(0, 9), max_size=3).map(lambda row: np.array([row], np.float32)),
)


def nested(parts):
    rows, tables = st.lists(parts, max_size=3), st.dictionaries(st.sampled_from("ab"), parts)
    return st.one_of(
        rows,
        rows.map(tuple),
        rows.map(lambda row: deque(row, 5)),
        tables,
        tables.map(lambda table: defaultdict(int, table)),
        tables.map(Plain),
    )


class Plain:
    def __init__(self, table):
        vars(self).update(table)

    def __repr__(self):
        return repr(SimpleNamespace(**vars(self)))


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.recursive(LEAVES, nested, max_leaves=5))
def test_packed_data_comes_back_the_same(value):
    packer = Packer()
    row = np.array(packer.pack(value), float)
    assert np.isfinite(row).all() and repr(packer.unpack(iter(row.tolist()))) == repr(value)
