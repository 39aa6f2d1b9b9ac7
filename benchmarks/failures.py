"""How often does a good policy fail in a Gymnasium task, and how many calls of the task does it take to tell?

    python -m benchmarks.failures [CASE ...] [--seeds 1] [--rel-error 0.2] [--threads 2]

Plain episodes need (1.96 / rel_error)^2 / chance episodes for the same interval. The exact chances only judge
the results.
"""

import argparse
import math

import gymnasium
import numpy as np
import torch
from scipy import ndimage

import torchfv
from torchfv.envs import GymnasiumTask

STEPS = 100
GUST, FALLEN, GAINS = 0.11, 0.7, (10.0, 2.0)


class Rule(torch.nn.Module):
    def __init__(self, rule):
        super().__init__()
        self.forward = rule


class Gusts(gymnasium.Wrapper):
    """Before each step, a normal draw is added to the last number of the state: an angular velocity."""

    def __init__(self, env, deviation, start=None):
        super().__init__(env)
        self.deviation, self.start = deviation, start

    def reset(self, *, seed=None, options=None):
        return super().reset(seed=seed, options=self.start)

    def step(self, action):
        state = np.array(self.unwrapped.state)
        state[-1] += self.np_random.normal(0, self.deviation)
        self.unwrapped.state = state
        return super().step(action)


def angle(seen):
    return torch.atan2(seen[:, 1], seen[:, 0])


def pendulum():
    """It starts upright, and a controller with too little torque holds it there."""
    env = Gusts(gymnasium.make("Pendulum-v1", max_episode_steps=STEPS), GUST, {"x_init": 0, "y_init": 0})
    task = GymnasiumTask(
        env, targets=lambda seen: angle(seen).abs() > FALLEN, score=lambda seen: angle(seen).abs()
    )
    return task, Rule(lambda seen: -GAINS[0] * angle(seen) - GAINS[1] * seen[:, 2]), pendulum_chance()


def pendulum_chance(side=801, fastest=4.0):
    """Backward induction on a grid of angles and velocities, with the logarithm interpolated."""
    angles, speeds = np.meshgrid(
        np.linspace(-FALLEN, FALLEN, side), np.linspace(-fastest, fastest, side), indexing="ij"
    )
    torques = np.clip(-GAINS[0] * angles - GAINS[1] * speeds, -2, 2)
    faster = speeds + 0.05 * (15 * np.sin(angles) + 3 * torques)
    chances = np.zeros_like(angles)
    for _ in range(STEPS):
        # By the angle before a step and the velocity after it; then over the gust; then by the state.
        places = [((angles + 0.05 * speeds) / FALLEN + 1) * (side - 1) / 2, np.indices(angles.shape)[1]]
        logs = ndimage.map_coordinates(np.log(chances + 1e-300), places, order=1, mode="nearest")
        after = np.where(np.abs(angles + 0.05 * speeds) > FALLEN, 1.0, np.exp(logs))
        spread = ndimage.gaussian_filter1d(
            after, GUST * (side - 1) / (2 * fastest), 1, mode="nearest", truncate=12
        )
        places = [np.indices(angles.shape)[0], (faster / fastest + 1) * (side - 1) / 2]
        chances = np.exp(ndimage.map_coordinates(np.log(spread + 1e-300), places, order=1, mode="nearest"))
    return float(chances[side // 2, side // 2])


def bridge(rows=11, columns=60, success=0.95):
    """FrozenLake as a long bridge with holes on both sides. The policy steers half of the time."""
    middle, edge = rows // 2, "H" * columns
    lanes = [edge, *["F" * (columns - 1) + "G"] * (rows - 2), edge]
    lanes[middle] = "S" + lanes[middle][1:]
    env = gymnasium.make("FrozenLake-v1", desc=lanes, success_rate=success, max_episode_steps=STEPS)
    offsets = torch.arange(rows * columns) // columns - middle
    actions = torch.where(offsets == 0, 2, torch.where(offsets < 0, 1, 3))
    chances = torch.nn.functional.one_hot(actions, 4).double()
    chances = (chances + torch.tensor([0.0, 0, 1, 0])) / 2
    moves = np.zeros((rows * columns,) * 2)
    for cell, outcomes in env.unwrapped.P.items():
        for action, listed in outcomes.items():
            for chance, following, *_ in listed:
                moves[cell, following] += chance * chances[cell, action]
    exact = np.linalg.matrix_power(moves, STEPS)[middle * columns] @ (offsets.abs() == middle).numpy()
    away = lambda seen: (seen[:, 0] // columns - middle).abs()  # noqa: E731
    task = GymnasiumTask(env, targets=lambda seen: away(seen) == middle, score=away)
    return task, torch.nn.Embedding.from_pretrained(chances), float(exact)


def cart_pole():
    """With no targets and no score: it fails as the episode terminates."""
    env = Gusts(gymnasium.make("CartPole-v1", max_episode_steps=STEPS), 0.08)
    pushes = lambda seen: (seen @ seen.new_tensor([0.1, 0.3, 5.0, 1.0]) > 0).long()  # noqa: E731
    return GymnasiumTask(env), Rule(lambda seen: torch.nn.functional.one_hot(pushes(seen), 2)), math.nan


CASES = {"pendulum": pendulum, "bridge": bridge, "cart_pole": cart_pole}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"by default all of: {', '.join(CASES)}")
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--rel-error", type=float, default=0.2)
    parser.add_argument("--threads", type=int)
    options = parser.parse_args()
    for case in options.cases or CASES:
        task, policy, exact = CASES[case]()
        for seed in range(options.seeds):
            found = torchfv.reach(
                task, policy, rel_error=options.rel_error, seed=seed, threads=options.threads
            )
            (chance,) = found.reached.values()
            lengths = np.mean([episode_length(task, policy, episode) for episode in range(20)])
            plain = (1.96 / options.rel_error) ** 2 / chance.value * lengths
            print(
                f"{case} seed {seed}: {chance.value:.3g} +- {chance.rel_error:.0%}, exact {exact:.3g}; "
                f"{found.events:.2g} calls, {plain / found.events:,.0f} times fewer; {found.seconds:.0f} s",
                *found.warnings,
                flush=True,
            )


def episode_length(task, policy, seed):
    seen, _ = task.env.reset(seed=seed)
    for step in range(1, STEPS + 1):
        row = torch.tensor(np.array([seen]))
        output = policy(row)[0]
        action = int(output.double().multinomial(1)) if hasattr(task, "num_actions") else [float(output)]
        seen, _, *ends, _ = task.env.step(action)
        if any(ends):
            return step
    return STEPS


if __name__ == "__main__":
    main()
