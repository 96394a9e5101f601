"""Estimating the discounted return of any policy by running episodes."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import gymnasium
import numpy as np
import pettingzoo

from decpomdp_envs import Controller, ControllerPolicy, DecPOMDP, InputError
from decpomdp_envs.accessors import horizon_on
from decpomdp_envs.controllers.policy import BatchPolicy
from decpomdp_envs.envs.batch import Episodes
from decpomdp_envs.envs.episode import progress_of
from decpomdp_envs.envs.gym import AgentEnv
from decpomdp_envs.envs.setup import Setup
from decpomdp_envs.errors import whole_number
from decpomdp_envs.seeding import Stream, generator
from decpomdp_envs.sparse import Floats, Ints
from planners.evaluation.infinite import cut_horizon

Policy = Callable[[Any], Any]

_REMAINDER = 1e-6  # the share of an endless episode's weight that is left unplayed
_BATCH = 8192  # episodes at a time: their arrays stay in the cache


@dataclasses.dataclass(frozen=True)
class Estimate:
    """The mean discounted return of some episodes.

    Attributes:
        mean: The mean return.
        stderr: Its standard error, from the sample's variance. One episode gives infinity.
        episodes: The number of episodes.
    """

    mean: float
    stderr: float
    episodes: int


class Tally:
    """Running statistics of returns, from centred values, in constant memory."""

    def __init__(self) -> None:
        self.count = 0
        self.mean = 0.0
        self.squares = 0.0  # of the distances from the mean
        self.turnover = 0.0  # the largest sum of the sizes of one episode's rewards

    def add(self, returns: Floats, turnovers: Floats) -> None:
        """Count more episodes."""
        mean = float(returns[0] + (returns - returns[0]).mean())
        gap, share = mean - self.mean, returns.size / (self.count + returns.size)
        self.squares += float(((returns - mean) ** 2).sum()) + gap * gap * self.count * share
        self.mean += gap * share
        self.count += returns.size
        self.turnover = max(self.turnover, float(turnovers.max()))


def simulate(
    env: Any, policy: Policy | Controller, *, episodes: int = 1000, seed: int = 0
) -> Estimate:
    """Estimate the mean of a policy's discounted return. The team's reward counts once.

    Args:
        env: A `parallel_env`, `gym_env` or `agent_env`, which may be wrapped. An endless episode
            is cut where a millionth of its weight is left.
        policy: A function from the environment's observations to its actions. If it has a `reset`
            method, that is called before each episode. A controller serves as well.
        episodes: The number of episodes.
        seed: Seeds the environment, and a controller. Any other policy has its own randomness.
    """
    progress = progress_of(env)
    model, episodes = progress.setup.model, whole_number(episodes, "episodes")
    if not isinstance(env, pettingzoo.ParallelEnv | gymnasium.Env):
        raise InputError(
            f"simulate needs a parallel_env, gym_env or agent_env; got a {type(env).__name__}"
        )
    if isinstance(policy, Controller):
        policy = ControllerPolicy(policy, seed)
    if isinstance(policy, ControllerPolicy):
        if isinstance(env.unwrapped, AgentEnv):
            raise InputError("a controller acts for the whole team; simulate it in a parallel_env")
        horizon_on(policy.controller, model, progress.length)
    if not callable(policy):
        raise InputError(
            "the policy must be a function from observations to actions, or a Controller; "
            f"got a {type(policy).__name__}"
        )
    tally = run_episodes(env, policy, decisions_played(model, progress.length), episodes, seed)
    stderr = math.sqrt(tally.squares / (episodes - 1) / episodes) if episodes > 1 else math.inf
    return Estimate(tally.mean, stderr, episodes)


def decisions_played(model: DecPOMDP, horizon: int | float) -> int:
    """The horizon, or where an endless episode is cut."""
    return cut_horizon(model.discount, _REMAINDER) if horizon == math.inf else int(horizon)


def run_episodes(env: Any, policy: Policy, decisions: int, episodes: int, seed: int) -> Tally:
    """Run `policy` in `env`, one episode after another."""
    discount, tally = env.unwrapped.model.discount, Tally()
    seeds = itertools.chain([seed], itertools.repeat(None))
    for size in _batch_sizes(episodes):
        sums = np.empty((2, size))
        for episode in range(size):
            total = turnover = 0.0
            rewards = itertools.islice(_rewards(env, policy, next(seeds)), decisions)
            for decision, reward in enumerate(rewards):
                gain = discount**decision * reward
                total, turnover = total + gain, turnover + abs(gain)
            sums[:, episode] = total, turnover
        tally.add(*sums)
    return tally


def run_batches(
    model: DecPOMDP, controller: Controller, decisions: int, episodes: int, seed: int
) -> Tally:
    """Run `controller` on the simulator of `batch_env`, thousands of episodes at a time."""
    running = Episodes(Setup(model, decisions, encoding="index", stage=None))
    policy, rng, tally = BatchPolicy(controller, seed), generator(seed, Stream.ENVIRONMENT), Tally()
    count = min(episodes, _BATCH)
    for size in _batch_sizes(episodes):
        running.begin(count, rng)
        memory: Ints | int = 0
        totals, turnovers = np.zeros((2, count))
        for decision in range(decisions):
            actions, memory = policy.act(decision, running.seen, memory)
            rewards = running.step(actions, rng) * model.discount**decision
            totals += rewards
            turnovers += np.abs(rewards)
        tally.add(totals[:size], turnovers[:size])
    return tally


def _batch_sizes(episodes: int) -> Iterator[int]:
    return (min(_BATCH, episodes - done) for done in range(0, episodes, _BATCH))


def _rewards(env: Any, policy: Policy, seed: int | None) -> Iterator[float]:
    """The team's rewards in one episode."""
    observations, _ = env.reset(seed=seed)
    if hasattr(policy, "reset"):
        policy.reset()
    if isinstance(env, gymnasium.Env):
        terminated = truncated = False
        while not (terminated or truncated):
            observations, reward, terminated, truncated, _ = env.step(policy(observations))
            yield float(reward)
    else:
        first = env.possible_agents[0]
        while env.agents:
            observations, rewards, _, _, _ = env.step(policy(observations))
            yield float(rewards[first])
