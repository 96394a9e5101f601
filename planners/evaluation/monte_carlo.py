"""Estimating the discounted return of any policy by running episodes."""

import contextlib
import dataclasses
import itertools
import math
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import gymnasium
import numpy as np
import pettingzoo
from gymnasium.vector import AutoresetMode, VectorEnv

from decpomdp_envs import Controller, ControllerPolicy, FactoredDecPOMDP, InputError
from decpomdp_envs.accessors import horizon_on, network_of, rules_of, simulator_of, stage_at
from decpomdp_envs.controllers.controller import as_controller
from decpomdp_envs.controllers.foreign_policy import reads_raw_observations
from decpomdp_envs.controllers.masking import has_forbidden, within_masks
from decpomdp_envs.controllers.policy import BatchPolicy
from decpomdp_envs.envs.episode import metric_key, progress_of
from decpomdp_envs.envs.gym import AgentEnv
from decpomdp_envs.envs.wrappers import as_own_view, episode_length, model_behind
from decpomdp_envs.errors import TooLargeError, whole_number
from decpomdp_envs.files import PathLike
from decpomdp_envs.foreign.jaxmarl import is_jaxmarl
from decpomdp_envs.foreign.reading import made
from decpomdp_envs.loading import Model, as_model, as_tabular
from decpomdp_envs.seeding import Stream, generator
from decpomdp_envs.sparse import Bools, Floats, Ints
from planners.evaluation.episodes import decisions_played, numbered
from planners.evaluation.estimate import Estimate, Tally
from planners.evaluation.forbidden import require_allowed, require_taken
from planners.evaluation.foreign import simulate_foreign
from planners.evaluation.long_run import EndingChain
from planners.evaluation.rare_events import with_unseen_events
from planners.runtime.budget import heed_deadline
from planners.runtime.method import can_flatten
from planners.runtime.objective import is_open_ended

Policy = Callable[[Any], Any]

_BATCH = 8192  # episodes at a time: their arrays stay in the cache
_BATCH_VALUES = 2**18  # the same for a factored model, in nodes times episodes


def simulate(
    env: Any,
    policy: Policy | Controller | PathLike,
    *,
    episodes: int = 1000,
    seed: int = 0,
    horizon: int | float | None = None,
    discount: float | None = None,
    team_reward: str | None = None,
    split: bool | None = None,
) -> Estimate:
    """Estimate the mean of a policy's discounted return. The team's reward counts once.

    The result says which horizon it covers, and how many episodes were cut short there.

    Args:
        env: A `parallel_env`, `gym_env`, `agent_env`, `batch_env` or `jax_env`, which may be
            wrapped; a model, on which a controller runs in batches; any PettingZoo parallel,
            Gymnasium, Gymnasium vector or JaxMARL environment; or a function that makes one. An
            infinite episode is played until a millionth of its weight is left.
        policy: A function from the environment's observations to its actions. If it has a `reset`
            method, that is called before each episode. A controller, or its path, serves as well.
            In a vector environment the function acts for all copies at once.
        episodes: The number of episodes.
        seed: Seeds the environment, and a controller. Any other policy has its own randomness.
        horizon: For a model or an environment of your own, the most decisions. None means the
            controller's length, or `math.inf` if it loops or has trees.
        discount: For an environment of your own. None means 1.
        team_reward: For an environment of your own, "mean" or "sum" of the agents' rewards. None
            means "mean".
        split: As for `DecPOMDP.from_env`. None means as the controller was planned.
    """
    episodes = whole_number(episodes, "episodes")
    if isinstance(policy, str | os.PathLike):
        policy = as_controller(policy)
    env = made(env)
    controller = _controller_of(policy)
    has_trees = controller is not None and controller.trees is not None
    sets_task = any(value is not None for value in (horizon, discount, team_reward))
    if not sets_task:
        env = as_own_view(env)
    own_model = model_behind(env)
    needs_reader = has_trees and own_model is not None and (sets_task or isinstance(env, VectorEnv))
    if needs_reader or is_foreign(env, policy):
        if discount is None:
            discount = 1.0
            if own_model is not None and not _is_for_estimate(controller, env):
                discount = own_model.discount
        run = (episodes, seed, horizon, discount, team_reward or "mean", split)
        return simulate_foreign(env, policy, *run, is_batched=True)
    if split is False and not has_trees:
        raise InputError(
            "the agents of a model each have their own observations, so split=False does not "
            "apply; use decpomdp_envs.centralised(model) to let them all see everything"
        )
    if discount is not None or team_reward is not None:
        raise InputError(
            "a model has its own discount and one reward; give `discount` and `team_reward` only "
            "with an environment of your own, or use load(model, discount=...)"
        )
    if isinstance(env, Model | str | os.PathLike):
        return _on_model(as_model(env), policy, horizon, episodes, seed)
    return _in_view(env, policy, horizon, episodes, seed, split)


def _in_view(
    env: Any, policy: Any, horizon: object, episodes: int, seed: int, split: bool | None
) -> Estimate:
    """`simulate` in one of our environments."""
    controller = _controller_of(policy)
    progress = progress_of(env)
    if not isinstance(env, pettingzoo.ParallelEnv | gymnasium.Env | VectorEnv):
        raise InputError(
            "simulate needs a parallel_env, gym_env, agent_env, batch_env, jax_env or model; "
            f"got a {type(env).__name__}"
        )
    if horizon is not None:
        raise InputError("an environment has its own horizon; give `horizon` only with a model")
    model, is_batch = progress.setup.model, isinstance(env, VectorEnv)
    if controller is not None and controller.trees is not None:
        policy = ControllerPolicy(controller, seed, env=env, split=split)
        controller = None  # nothing can be proved about it from the model's tables
    elif controller is not None:
        if isinstance(env.unwrapped, AgentEnv):
            raise InputError("a controller acts for the whole team; simulate it in a parallel_env")
        given, controller = controller, as_controller(controller, model)
        _require_playable(model, controller, episode_length(env))
        if is_batch:
            policy = VectorPolicy(within_masks(controller, model), seed)
        elif isinstance(policy, Controller) or controller is not given:
            policy = ControllerPolicy(controller, seed)
    if not callable(policy):
        raise InputError(
            "the policy must be a function from observations to actions, or a Controller; "
            f"got a {type(policy).__name__}"
        )
    play = _run_vector if is_batch else run_episodes
    forbidden_before = progress.forbidden_actions
    tally = play(env, policy, decisions_played(model.discount, progress.length), episodes, seed)
    estimate = dataclasses.replace(
        tally.estimate(),
        horizon=episode_length(env),
        discount=model.discount,
        forbidden_actions=progress.forbidden_actions - forbidden_before,
    )
    return with_unseen_events(estimate, model, controller, episode_length(env))


def is_foreign(env: Any, policy: Any) -> bool:
    """Whether the policy reads the observations of an environment of the user's own."""
    if is_jaxmarl(env):
        return True
    if not isinstance(env, pettingzoo.ParallelEnv | gymnasium.Env | VectorEnv):
        return False
    if model_behind(env) is None:
        return True
    return _is_for_estimate(_controller_of(policy), env)


def _is_for_estimate(controller: Controller | None, env: Any) -> bool:
    """Whether these are tables that name the raw observations of the environment."""
    if controller is None or controller.trees is not None:
        return False
    return reads_raw_observations(controller, env)


def _controller_of(policy: Any) -> Controller | None:
    if isinstance(policy, ControllerPolicy):
        return policy.controller
    return policy if isinstance(policy, Controller) else None


def _on_model(model: Model, policy: Any, horizon: Any, episodes: int, seed: int) -> Estimate:
    if callable(policy) and not isinstance(policy, ControllerPolicy):
        raise InputError(
            "a function reads encoded observations, so it needs an environment from decpomdp_envs, "
            "such as parallel_env(model, horizon), in place of the model"
        )
    controller = as_controller(_controller_of(policy) or policy, model)
    horizon = _require_playable(model, controller, horizon)
    tally = run_batches(
        model, controller, decisions_played(model.discount, horizon), episodes, seed
    )
    estimate = dataclasses.replace(tally.estimate(), horizon=horizon, discount=model.discount)
    return with_unseen_events(estimate, model, controller, horizon)


def _require_playable(model: Model, controller: Controller, horizon: object) -> int | float:
    """Return the checked horizon."""
    decisions = horizon_on(controller, model, horizon)
    require_allowed(model, controller, decisions)
    if is_open_ended(model, decisions) and can_flatten(model):
        with contextlib.suppress(TooLargeError):
            EndingChain(as_tabular(model), controller)
    return decisions


def run_episodes(
    env: Any, policy: Policy, decisions: int | float, episodes: int, seed: int
) -> Tally:
    """Run `policy` in `env`, one episode after another."""
    model = env.unwrapped.model
    keys = list(map(metric_key, model.metrics))
    seeds, tally = itertools.chain([seed], itertools.repeat(None)), Tally(model.metrics, decisions)
    for size in _batch_sizes(episodes):
        sums = np.zeros((2 + len(model.metrics), size))
        for episode in range(size):
            total = turnover = 0.0
            paid = []
            steps = zip(numbered(decisions), _rewards(env, policy, next(seeds)), strict=False)
            for decision, (reward, info, is_cut) in steps:
                tally.cut_short += is_cut
                weight = model.discount**decision
                total, turnover = total + weight * reward, turnover + abs(weight * reward)
                paid.append([reward, *(info[key] for key in keys)] if keys else [reward])
                if keys:
                    sums[2:, episode] += weight * np.array(paid[-1][1:])
            sums[:2, episode] = turnover, total
            tally.add_stages(paid)
        tally.add(sums[1:], sums[0])
    return tally


def run_batches(
    model: Model, controller: Controller, decisions: int | float, episodes: int, seed: int
) -> Tally:
    """Run `controller` on the simulator of `batch_env`, many episodes at a time."""
    tally = Tally(model.metrics, decisions)
    for size, steps in batches(model, controller, decisions, episodes, seed):
        paid = (np.vstack((step.rewards, step.metrics))[:, :size] for step in steps)
        _count(tally, paid, model.discount)
    return tally


class Decision(NamedTuple):
    """One decision in a batch of episodes."""

    observations: Ints  # [agents, episodes]
    memory: Ints  # [agents, episodes], before the decision
    rewards: Floats  # [episodes]
    metrics: Floats  # [metrics, episodes]
    ended: Bools  # [episodes], before the decision, which then has no effect


def batches(
    model: Model, controller: Controller, decisions: int | float, episodes: int, seed: int
) -> Iterator[tuple[int, Iterator[Decision]]]:
    """Yield how many of each batch's episodes count, and its decisions until all have ended."""
    simulator, policy = simulator_of(model), BatchPolicy(controller, seed)
    rng, count = generator(seed, Stream.ENVIRONMENT), min(episodes, _BATCH)
    may_offend = has_forbidden(controller, model)
    if isinstance(model, FactoredDecPOMDP):
        most = min(max(_BATCH_VALUES // len(network_of(model).nodes), 16), _BATCH)
        count = math.ceil(episodes / math.ceil(episodes / most))

    def played() -> Iterator[Decision]:
        state, seen, _, ended, _ = simulator.begin(count, rng)
        memory: Ints = np.zeros(seen.shape, np.int64)
        for decision in numbered(decisions):
            heed_deadline()
            actions, following = policy.act(decision, seen, memory)
            if may_offend:
                require_taken(model, stage_at(controller, decision), seen, memory, actions, ended)
            step = simulator.step(state, actions, rng)
            yield Decision(seen, memory, step.rewards, step.metrics, ended)
            state, seen, memory, ended = step.state, step.observations, following, step.ended
            if ended.all():
                return

    for size in _batch_sizes(episodes, count):
        yield size, played()


class VectorPolicy:
    """A controller as a policy for `batch_env`, in either encoding."""

    def __init__(self, controller: Controller, seed: int) -> None:
        self._policy, self._rules = BatchPolicy(controller, seed), rules_of(controller)
        self.reset()

    def reset(self) -> None:
        self._decision = 0
        self._memory: Ints | int = 0

    def __call__(self, observations: Sequence[Any]) -> tuple[Ints, ...]:
        seen = [
            own if own.ndim == 1 else own[:, : rules.observations + 1].argmax(axis=1)
            for own, rules in zip(observations, self._rules, strict=True)
        ]
        actions, self._memory = self._policy.act(self._decision, np.array(seen), self._memory)
        self._decision += 1
        return tuple(actions)


def _run_vector(
    env: Any, policy: Policy, decisions: int | float, episodes: int, seed: int
) -> Tally:
    """Only each copy's first episode counts, since the quickest to end would be met most often."""
    model = env.unwrapped.model
    resets_itself = env.metadata["autoreset_mode"] is not AutoresetMode.DISABLED

    def paid(observations: Any, size: int) -> Iterator[Floats]:
        counts = np.arange(env.num_envs) < size
        for _ in numbered(decisions):
            observations, rewards, terminated, truncated, info = env.step(policy(observations))
            measured = (_by_copy(info, metric_key(name)) for name in model.metrics)
            tally.cut_short += int(np.count_nonzero(counts & truncated & ~terminated))
            yield np.where(counts, np.vstack((rewards, *measured)), 0.0)[:, :size]
            if not (counts := counts & ~(over := terminated | truncated)).any():
                return
            if over.any() and not resets_itself:
                observations, _ = env.reset(options={"reset_mask": over})

    tally = Tally(model.metrics, decisions)
    for size in _batch_sizes(episodes, env.num_envs):
        first, _ = env.reset(seed=None if tally.count else seed)
        if hasattr(policy, "reset"):
            policy.reset()
        _count(tally, paid(first, size), model.discount)
    return tally


def _by_copy(info: Any, key: str) -> Any:
    """An item of a vector environment's info, which `DictInfoToList` turns into a list of dicts."""
    return [items[key] for items in info] if isinstance(info, list) else info[key]


def _count(tally: Tally, paid: Iterable[Floats], discount: float) -> None:
    """Add a batch of episodes, given each decision's rewards and metrics."""
    by_stage = []
    totals: Any = 0.0
    turnovers: Any = 0.0
    for decision, own in enumerate(paid):
        gains = own * discount**decision
        totals, turnovers = totals + gains, turnovers + np.abs(gains[0])
        by_stage.append(own.sum(axis=1))
    tally.add(totals, turnovers)
    tally.add_stages(by_stage)


def _batch_sizes(episodes: int, most: int = _BATCH) -> Iterator[int]:
    return (min(most, episodes - done) for done in range(0, episodes, most))


def _rewards(env: Any, policy: Any, seed: int | None) -> Iterator[tuple[float, Any, bool]]:
    """For each decision in one episode: the team's reward, an info, and whether it is cut short."""
    observations, infos = env.reset(seed=seed)
    if hasattr(policy, "reset"):
        policy.reset()
    takes_infos = isinstance(policy, ControllerPolicy)
    is_over = False
    while not is_over:
        actions = policy(observations, infos) if takes_infos else policy(observations)
        observations, reward, terminated, truncated, infos = env.step(actions)
        if isinstance(env, gymnasium.Env):
            info = infos
            is_over = terminated or truncated
        else:
            first = env.possible_agents[0]
            reward, info = reward[first], infos[first]
            terminated, truncated = terminated[first], truncated[first]
            is_over = not env.agents
        yield _team_reward(env, reward, info), info, bool(truncated and not terminated)


def _team_reward(env: Any, reward: Any, info: dict[str, Any]) -> float:
    """With local rewards it comes from `info`, which a wrapper of the rewards leaves alone."""
    if "team_reward" not in info:
        return float(reward)
    episode: Any = progress_of(env)
    if env is not env.unwrapped and reward != episode.paid()[getattr(env.unwrapped, "agent", 0)]:
        raise InputError(
            "a wrapper changes the agents' local rewards, from which the team's cannot be told; "
            "make the environment without local_rewards, or leave the wrapper out"
        )
    return float(info["team_reward"])
