"""Running a policy in one of our environments, through any wrappers that it has."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector import AutoresetMode

from decpomdp_envs import Controller, ControllerPolicy, InputError
from decpomdp_envs.accessors import rules_of
from decpomdp_envs.controllers.policy import BatchPolicy
from decpomdp_envs.envs.episode import metric_key, progress_of
from decpomdp_envs.foreign.env import Answer
from decpomdp_envs.sparse import Floats, Ints
from planners.evaluation.episodes import batch_sizes, numbered, play_episode, reset_policy
from planners.evaluation.estimate import ReturnTally

Policy = Callable[[Any], Any]


def run_episodes(
    env: Any, policy: Policy, decisions: int | float, episodes: int, seed: int
) -> ReturnTally:
    """Run `policy` in `env`, one episode after another. Only the first reset is seeded."""
    model = env.unwrapped.model
    keys = list(map(metric_key, model.metrics))
    step = functools.partial(_step, env)
    takes_infos = isinstance(policy, ControllerPolicy)
    tally = ReturnTally(model.metrics, decisions)
    next_seed: int | None = seed
    for size in batch_sizes(episodes):
        totals = np.zeros((1 + len(keys), size))
        turnovers = np.zeros(size)
        for episode in range(size):
            first = Answer(*env.reset(seed=next_seed))
            next_seed = None
            total = turnover = 0.0
            by_stage = []
            answers = play_episode(first, step, policy, decisions, takes_infos=takes_infos)
            for decision, answer in enumerate(answers):
                weight = model.discount**decision
                total += weight * answer.reward
                turnover += abs(weight * answer.reward)
                amounts = [answer.reward]
                if keys:
                    info = _team_info(env, answer.infos)
                    amounts += [info[key] for key in keys]
                    totals[1:, episode] += weight * np.array(amounts[1:])
                by_stage.append(amounts)
                tally.cut_short += answer.truncated
            totals[0, episode] = total
            turnovers[episode] = turnover
            tally.add_stages(by_stage)
        tally.add(totals, turnovers)
    return tally


def _step(env: Any, actions: Any) -> Answer:
    """Step a Gymnasium or PettingZoo view. An episode that terminates is not called truncated."""
    observations, reward, terminated, truncated, infos = env.step(actions)
    if isinstance(env, gymnasium.Env):
        info = infos
        is_over = terminated or truncated
    else:
        first = env.possible_agents[0]
        info = infos[first]
        reward = reward[first]
        terminated, truncated = terminated[first], truncated[first]
        is_over = not env.agents
    is_cut = bool(truncated and not terminated)
    team_reward = _team_reward(env, reward, info)
    return Answer(observations, infos, team_reward, bool(is_over and not is_cut), is_cut)


def _team_info(env: Any, infos: Any) -> Any:
    """An info that has the step's metrics. In PettingZoo, every agent's has them."""
    return infos if isinstance(env, gymnasium.Env) else infos[env.possible_agents[0]]


def _team_reward(env: Any, reward: Any, info: dict[str, Any]) -> float:
    """The team's reward. With local rewards it is in `info`, which wrappers leave alone."""
    if "team_reward" not in info:
        return float(reward)
    episode: Any = progress_of(env)
    if env is not env.unwrapped and reward != episode.paid()[getattr(env.unwrapped, "agent", 0)]:
        raise InputError(
            "a wrapper changes the agents' local rewards, from which the team's cannot be told; "
            "make the environment without local_rewards, or leave the wrapper out"
        )
    return float(info["team_reward"])


def run_vector(
    env: Any, policy: Policy, decisions: int | float, episodes: int, seed: int
) -> ReturnTally:
    """Run `policy` in a `batch_env`.

    After a reset only each copy's first episode counts, or the shortest would be met most often.
    """
    model = env.unwrapped.model
    resets_itself = env.metadata["autoreset_mode"] is not AutoresetMode.DISABLED
    tally = ReturnTally(model.metrics, decisions)

    def amounts(observations: Any, size: int) -> Iterator[Floats]:
        is_counted = np.arange(env.num_envs) < size
        for _ in numbered(decisions):
            observations, rewards, terminated, truncated, info = env.step(policy(observations))
            metrics = [_by_copy(info, metric_key(name)) for name in model.metrics]
            tally.cut_short += int(np.count_nonzero(is_counted & truncated & ~terminated))
            yield np.where(is_counted, np.vstack((rewards, *metrics)), 0.0)[:, :size]
            is_over = terminated | truncated
            is_counted = is_counted & ~is_over
            if not is_counted.any():
                return
            if is_over.any() and not resets_itself:
                observations, _ = env.reset(options={"reset_mask": is_over})

    for size in batch_sizes(episodes, env.num_envs):
        first, _ = env.reset(seed=None if tally.count else seed)
        reset_policy(policy)
        tally.add_batch(amounts(first, size), model.discount)
    return tally


def _by_copy(info: Any, key: str) -> Any:
    """An entry of a vector environment's info, which `DictInfoToList` makes a list of dicts."""
    return [copy_info[key] for copy_info in info] if isinstance(info, list) else info[key]


class VectorPolicy:
    """A controller as a policy for `batch_env`, in either encoding."""

    def __init__(self, controller: Controller, seed: int) -> None:
        self._policy = BatchPolicy(controller, seed)
        self._rules = rules_of(controller)
        self.reset()

    def reset(self) -> None:
        """Begin an episode in every copy."""
        self._decision = 0
        self._memory: Ints | int = 0

    def __call__(self, observations: Sequence[Any]) -> tuple[Ints, ...]:
        """Each agent's actions, one for each copy."""
        indices = [
            encoded if encoded.ndim == 1 else encoded[:, : rules.observations + 1].argmax(axis=1)
            for encoded, rules in zip(observations, self._rules, strict=True)
        ]
        actions, self._memory = self._policy.act(self._decision, np.array(indices), self._memory)
        self._decision += 1
        return tuple(actions)
