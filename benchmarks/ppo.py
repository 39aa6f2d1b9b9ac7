"""Stable-Baselines3 PPO against `torchfv.train` at equal wall time, both judged by the exact solver.

    python benchmarks/ppo.py --seconds 120 --seeds 3

The network has 20 servers and two classes. PPO has its default settings and two hidden layers, as torchfv's
MLP does, with eight environments and normalised observations and rewards. It is judged twice: as the random
policy that it trains, and by its likelier action.
"""

import argparse
import time

import numpy as np
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize
from torch import nn

import torchfv
from torchfv.envs import Network, loss_network, make_gym_env
from torchfv.exact.network import optimum, solve
from torchfv.policies import MLP, Linear

ENVIRONMENTS = 8


class Deadline(BaseCallback):
    def __init__(self, seconds: float) -> None:
        super().__init__()
        self.end = time.perf_counter() + seconds

    def _on_step(self) -> bool:
        return time.perf_counter() < self.end


class AgentPolicy(nn.Module):
    """A PPO agent as a torchfv policy: it is asked once for each controlled event."""

    def __init__(self, agent: PPO, events: int, greedy: bool) -> None:
        super().__init__()
        self.agent, self.events, self.greedy = agent, events, greedy

    def forward(self, states: torch.Tensor) -> torch.Tensor:
        columns = []
        for mark in np.eye(self.events):
            raw = np.hstack([states.numpy(), np.tile(mark, (len(states), 1))])
            observations = torch.as_tensor(self.agent.get_vec_normalize_env().normalize_obs(raw))
            columns.append(self.agent.policy.get_distribution(observations).distribution.logits)
        margins = torch.stack(columns, dim=1).double().diff(dim=2)[..., 0]
        return (margins >= 0).double() if self.greedy else margins.sigmoid()


def train_ppo(network: Network, seconds: float, seed: int) -> PPO:
    environments = VecNormalize(DummyVecEnv([lambda: make_gym_env(network)] * ENVIRONMENTS))
    return PPO("MlpPolicy", environments, seed=seed, device="cpu").learn(10**12, callback=Deadline(seconds))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=120, help="wall time allowed to each run")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--threads", type=int, default=2)
    args = parser.parse_args()
    torch.set_num_threads(args.threads)
    network = loss_network(20, [3, 2], [1, 1], [1, 1000])
    best = optimum(network).cost_rate

    def report(name: str, policy: nn.Module | None, note: str = "") -> None:
        cost = solve(network, policy).cost_rate
        print(f"{name:24} {cost:.4e} {cost / best:10.3f} times the optimum  {note}", flush=True)

    report("accept all", None)
    for seed in range(args.seeds):
        start = time.perf_counter()
        agent = train_ppo(network, args.seconds, seed)
        note = f"{time.perf_counter() - start:.0f} s, {agent.num_timesteps:,} decisions"
        report(f"PPO, seed {seed}", AgentPolicy(agent, 2, greedy=False), note)
        report(f"PPO greedy, seed {seed}", AgentPolicy(agent, 2, greedy=True))
        for kind in (Linear, MLP):
            torch.manual_seed(seed)
            start = time.perf_counter()
            run = torchfv.train(
                network, kind(network), seed=seed, threads=args.threads, max_seconds=args.seconds
            )
            report(
                f"torchfv {kind.__name__}, seed {seed}", run.policy, f"{time.perf_counter() - start:.0f} s"
            )


if __name__ == "__main__":
    main()
