"""The actor-critic with its defaults on the published tasks, beside others that get the same CPU time.

    python -m benchmarks.control [CASE ...] [--seeds 5] [--rivals mc ppo dqn sac] [--threads 2]

A labyrinth's policy is solved exactly, the mountain car's is run in Gymnasium, and the criss-cross network's
is compared with the optimal values. `mc` is the same actor-critic on plain Monte Carlo samples; `ppo`,
`dqn` and `sac` are Stable-Baselines3's, with its default settings.
"""

import argparse
import resource
import time
from functools import cache, partial

import gymnasium
import numpy as np
import torch
from scipy.stats import poisson

import torchfv
from benchmarks import criss_cross_exact
from benchmarks.labyrinth_exact import LabyrinthEnv, best_reward_rate, reward_rate
from torchfv.api.defaults import default_policy, training_methods
from torchfv.envs import GymnasiumTask, Labyrinth, MountainCar, criss_cross, reentrant_line
from torchfv.envs.scheduling import REGIMES
from torchfv.policies.factory import build_policy
from torchfv.runtime import Observer, Runtime

GYMNASIUM = ["MountainCar-v0", "Acrobot-v1", "CartPole-v1", "CliffWalking-v1", "FrozenLake8x8-v1", "Taxi-v4"]
GYMNASIUM += ["Pendulum-v1", "MountainCarContinuous-v0", "InvertedPendulum-v5", "Reacher-v5"]


class LostSales:
    """Zipkin's (2008) store with a lead time of 2, whose least cost is 6.094. Nothing bounds its stock."""

    num_actions = 11

    def initial_state(self):
        return torch.tensor([5.0, 5.0])

    def step(self, states, actions, generator):
        left = states[:, 0] - torch.poisson(torch.full_like(states[:, 0], 5), generator)
        after = torch.stack([left.relu() + states[:, 1], actions.to(states)], 1)
        return after, left.relu() + 9 * (-left).relu(), torch.ones_like(left)


@torch.no_grad()
def lost_sales_cost(policy, stocks=80):
    """Exactly, by the law of the stock and the order after many steps."""
    stock, order = np.indices((stocks, 11)).reshape(2, -1)
    actions = policy(torch.tensor(np.column_stack([stock, order])).double()).argmax(1).numpy()
    left, chances = stock[:, None] - np.arange(40), poisson.pmf(np.arange(40), 5)
    moves = np.zeros((len(stock),) * 2)
    following = 11 * (left.clip(0) + order[:, None]).clip(max=stocks - 1) + actions[:, None]
    np.add.at(moves, (np.arange(len(stock))[:, None], following), chances)
    return np.linalg.matrix_power(moves, 512)[60] @ np.maximum(left, -9 * left) @ chances


CASES = {
    "lost_sales": LostSales,
    "labyrinth_14": partial(Labyrinth, 10, 14),
    "labyrinth_30": partial(Labyrinth, 10, 30),
    "mountain_car": MountainCar,
    **{name: partial(GymnasiumTask, name) for name in GYMNASIUM},
    **{regime: partial(criss_cross, regime) for regime in REGIMES},
    **{f"line_{classes}": partial(reentrant_line, classes) for classes in (6, 9, 12)},
}
EPISODES = 200
STEPS_AN_UPDATE = 2048 * 8
"""What the default estimator takes, and so what plain Monte Carlo gets."""
optimum = cache(criss_cross_exact.optimum)


def environment(case, system):
    """The task as Gymnasium has it."""
    if isinstance(system, Labyrinth):
        return gymnasium.wrappers.TimeLimit(LabyrinthEnv(system), 1000)
    return gymnasium.make("MountainCar-v0" if case == "mountain_car" else case)


@torch.no_grad()
def mean_return(make, act):
    """Over fixed seeds, with all the episodes side by side."""
    running = {env: env.reset(seed=seed)[0] for seed, env in enumerate(make() for _ in range(EPISODES))}
    total = 0.0
    for _ in range(1000):
        actions = act(np.array(list(running.values())))
        steps = {
            env: env.step(np.asarray(action) if np.ndim(action) else int(action))
            for env, action in zip(running, actions, strict=True)
        }
        total += sum(step[1] for step in steps.values())
        if not (running := {env: step[0] for env, step in steps.items() if not any(step[2:4])}):
            break
    return total / EPISODES


def judge(case, system, act):
    """The score of a function from a batch of observations to actions."""
    if isinstance(system, Labyrinth):
        return f"{reward_rate(system, act) / best_reward_rate(system):.1%} of the best"
    return f"return {mean_return(partial(environment, case, system), act):.2f}"


def score_of(case, system, policy):
    if case in REGIMES:
        return f"{criss_cross_exact.excess(case, policy, *optimum(case)):.2%} above the optimum"
    if case == "lost_sales":
        return f"{lost_sales_cost(policy) / 6.094 - 1:.2%} above the optimum"

    def act(seen):
        outputs = policy(torch.tensor(seen).double().view(len(seen), -1))
        return outputs.argmax(1) if hasattr(system, "num_actions") else outputs

    return judge(case, system, act)


class Stopwatch(Observer):
    """Ends learning after so many CPU seconds."""

    def __init__(self, runtime, seconds):
        self.runtime, self.end = runtime, time.process_time() + seconds

    def progress(self, phase, step, done, scalars):
        if time.process_time() > self.end:
            self.runtime.max_events = 0


def learn(system, seed, threads, estimator=(None, None), seconds=np.inf):
    """`torchfv.train` without its evaluation: the last policy."""
    options, runtime = default_policy(system), Runtime(seed=seed, threads=threads)
    runtime.observer = Stopwatch(runtime, seconds)
    kind = {"linear": "Linear", "mlp": "MLP"}[options.pop("name")]
    policy = build_policy(system, f"torchfv.policies.{kind}", options, seed)
    *methods, learner = training_methods(system, False, estimator, (None, None), (None, None))
    return learner.learn(system, policy, *methods, runtime).policy


def ours(case, system, seed, options):
    """Print the score of a default run, and return the CPU seconds that its learning took."""
    marks = [time.process_time()]
    if options.learning_only and not case.startswith("line"):
        policy, notes = learn(system, seed, options.threads), ""
        marks.append(time.process_time())
    else:
        settings = {
            "seed": seed,
            "threads": options.threads,
            "rel_error": options.rel_error,
            "max_seconds": None,
        }
        training = torchfv.train(system, callback=lambda *_: marks.append(time.process_time()), **settings)
        policy, cost = training.policy, training.cost_rate
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        notes = f", in all {time.process_time() - marks[0]:.0f}, peak {peak:.2f} GB; "
        notes += f"cost rate {cost.value:.4g} +- {cost.rel_error:.1%}, converged {training.converged}"
    score = "" if case.startswith("line") else f"{score_of(case, system, policy)}; "
    print(f"{case} seed {seed}: {score}learning {marks[-1] - marks[0]:.0f} CPU s{notes}", flush=True)
    return marks[-1] - marks[0]


def rival(name, case, system, seconds, seed):
    """The score of another learner after so many CPU seconds."""
    if name == "mc":
        return score_of(case, system, learn(system, seed, 1, ("mc", {"events": STEPS_AN_UPDATE}), seconds))
    import stable_baselines3

    agent = getattr(stable_baselines3, name.upper())(
        "MlpPolicy", environment(case, system), seed=seed, device="cpu"
    )
    end = time.process_time() + seconds
    # DQN spreads its exploration over the first tenth of the steps that it is told of.
    agent.learn(int(4000 * seconds) if name == "dqn" else 10**12, lambda *_: time.process_time() < end)
    observe = LabyrinthEnv(system).number if isinstance(system, Labyrinth) else np.asarray
    return judge(case, system, lambda x: agent.predict(observe(x), deterministic=True)[0])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"by default all of: {', '.join(CASES)}")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--rivals", nargs="*", choices=["mc", "ppo", "dqn", "sac"], default=[])
    parser.add_argument("--rel-error", type=float, default=0.05, help="of the final evaluation")
    parser.add_argument(
        "--learning-only", action="store_true", help="skip it where the benchmark has its own"
    )
    parser.add_argument("--threads", type=int, default=2)
    options = parser.parse_args()
    if unknown := set(options.cases) - set(CASES):
        parser.error(f"unknown cases: {', '.join(sorted(unknown))}")
    torch.set_num_threads(options.threads)
    for case in options.cases or CASES:
        for seed in range(options.first_seed, options.first_seed + options.seeds):
            system = CASES[case]()
            seconds = ours(case, system, seed, options)
            for name in () if isinstance(system, torchfv.Network) else options.rivals:
                print(f"    {name}: {rival(name, case, system, seconds, seed)}", flush=True)


if __name__ == "__main__":
    main()
