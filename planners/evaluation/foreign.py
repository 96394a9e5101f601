"""Estimating a policy's return in an environment that is not a view of its model."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from decpomdp_envs import Controller, ControllerPolicy, InputError
from decpomdp_envs.accessors import stage_at
from decpomdp_envs.envs.episode import EnvView
from decpomdp_envs.envs.wrappers import episode_length
from decpomdp_envs.errors import ControllerError, checked_discount, checked_horizon, whole_number
from decpomdp_envs.foreign.env import Answer, ForeignEnv
from decpomdp_envs.foreign.reading import read
from decpomdp_envs.foreign.vector import VectorCopies
from decpomdp_envs.model.estimation.time_limit import declared_limit
from decpomdp_envs.seeding import Stream, generator
from planners.evaluation.episodes import decisions_played, numbered, play_episode, reset_policy
from planners.evaluation.estimate import Estimate, ReturnTally


@dataclasses.dataclass
class _Record:
    """What one episode has shown so far."""

    rewards: list[float] = dataclasses.field(default_factory=list)
    choices: int = 0  # how often an agent has had to act
    terminated: bool = False
    truncated: bool = False

    def add(self, answer: Answer) -> None:
        self.rewards.append(answer.reward)
        self.terminated = answer.terminated
        self.truncated = answer.truncated

    @property
    def is_over(self) -> bool:
        return self.terminated or self.truncated


def simulate_foreign(
    env: Any,
    policy: Any,
    episodes: int,
    seed: int,
    horizon: object,
    discount: object,
    team_reward: str,
    split: bool | None = None,
    *,
    is_batched: bool = False,
) -> Estimate:
    """Estimate a policy's return, with the arguments of `simulate`.

    `env` may be a reader, which has its own `team_reward` and `split`. In a vector environment a
    function acts for all copies if it `is_batched`, and otherwise for the first.
    """
    foreign = read(env, team_reward, split)
    factor = checked_discount(discount)
    seed = whole_number(seed, "the seed", minimum=0)
    controller = policy.controller if isinstance(policy, ControllerPolicy) else policy
    is_controller = isinstance(controller, Controller)
    has_stages = is_controller and controller.trees is None
    if horizon is None:
        horizon = controller.stages if has_stages and controller.loop_to is None else math.inf
    length = checked_horizon(horizon, factor, ends=True)
    is_view = isinstance(getattr(foreign.given, "unwrapped", None), EnvView)
    limit = episode_length(foreign.given) if is_view else declared_limit(foreign.env) or math.inf
    decisions = decisions_played(factor, length)
    policies = _policies(controller, foreign, episodes, seed) if is_controller else []
    if has_stages:
        stage_at(controller, int(min(length, limit, 2**62)) - 1)
    if not is_controller and not callable(policy):
        raise InputError(
            f"the policy must be a function or a Controller; got a {type(policy).__name__}"
        )
    if foreign.copies is not None and (is_controller or is_batched):
        played = _side_by_side(foreign, policies, policy, decisions, seed)
    else:
        played = _one_by_one(foreign, policies[0] if is_controller else policy, decisions)
    with foreign.seeded(seed):
        estimate, choices = _summary(itertools.islice(played, episodes), factor, length, limit)
    unseen = sum(policy.unseen_observations for policy in policies)
    if is_controller and unseen >= choices:
        raise ControllerError(
            "the controller knows none of this environment's observations; plan on "
            "DecPOMDP.from_env of it, with the same wrappers and the same `split`"
        )
    forbidden = sum(policy.forbidden_actions for policy in policies)
    return dataclasses.replace(estimate, unseen_observations=unseen, forbidden_actions=forbidden)


def _policies(
    controller: Controller, foreign: ForeignEnv, episodes: int, seed: int
) -> list[ControllerPolicy]:
    """A policy for each copy of the environment, with random streams that differ."""
    copies = 1 if foreign.copies is None else min(len(foreign.copies), episodes)
    seeds = [seed, *generator(seed, Stream.POLICY).integers(2**63, size=copies - 1).tolist()]
    return [ControllerPolicy(controller, copy_seed, env=foreign) for copy_seed in seeds]


def _one_by_one(foreign: ForeignEnv, policy: Any, decisions: int | float) -> Iterator[_Record]:
    """Play one episode after another, without end."""
    takes_infos = isinstance(policy, ControllerPolicy) or getattr(policy, "takes_infos", 0) is True

    def step(episode: _Record, actions: Any) -> Answer:
        episode.choices += len(foreign.present)
        return foreign.step(actions)

    while True:
        episode = _Record()
        first = foreign.reset()
        counted_step = functools.partial(step, episode)
        for answer in play_episode(first, counted_step, policy, decisions, takes_infos=takes_infos):
            episode.add(answer)
        yield episode


def _side_by_side(
    foreign: ForeignEnv,
    policies: Sequence[ControllerPolicy],
    function: Any,
    decisions: int | float,
    seed: int,
) -> Iterator[_Record]:
    """Play an episode in each copy of a vector environment, again and again.

    Each copy has one of the `policies`. If there are none, the `function` acts for all.
    """
    copies: VectorCopies = foreign.copies
    rng = generator(seed, Stream.ENVIRONMENT)
    while True:
        answers = copies.reset(int(rng.integers(2**30)))
        for policy in policies or [function]:
            reset_policy(policy)
        episodes = [_Record() for _ in range(len(policies) or len(copies))]
        for _ in numbered(decisions):
            running = [copy for copy, episode in enumerate(episodes) if not episode.is_over]
            if policies:
                actions: list[Any] = [None] * len(copies)
                for copy in running:
                    actions[copy] = policies[copy](answers[copy].observations, answers[copy].infos)
                answers = copies.step(copies.batched(actions))
            else:
                answers = copies.step(function(copies.observations))
            for copy in running:
                episodes[copy].add(answers[copy])
                episodes[copy].choices += len(foreign.agents)
            if all(episode.is_over for episode in episodes):
                break
        yield from episodes


def _summary(
    episodes: Iterator[_Record], discount: float, horizon: int | float, limit: int | float
) -> tuple[Estimate, int]:
    """The estimate, and the number of choices that the agents made."""
    tally = ReturnTally(stages=decisions_played(discount, horizon))
    choices = 0
    reach = 0  # the most decisions in an episode
    is_limited = False  # whether the environment truncated an episode of that length
    for episode in episodes:
        total = 0.0
        for decision, reward in enumerate(episode.rewards):
            total += discount**decision * reward
        tally.add(np.array([[total]]), np.zeros(1))
        tally.add_stages([[reward] for reward in episode.rewards])
        choices += episode.choices
        # An infinite episode that is stopped with next to no weight left has been covered.
        if not episode.terminated and (episode.truncated or horizon < math.inf):
            tally.cut_short += 1
        if len(episode.rewards) > reach:
            reach = len(episode.rewards)
            is_limited = False
        is_limited |= episode.truncated and len(episode.rewards) == reach
    if is_limited:
        limit = reach
    covered = min(horizon, limit) if reach <= limit else horizon
    return dataclasses.replace(tally.estimate(), horizon=covered, discount=discount), choices
