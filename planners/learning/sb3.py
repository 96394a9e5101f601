"""The adapter for Stable-Baselines3: one network for all agents, read back for `extract`."""

import warnings
from collections.abc import Sequence
from inspect import signature
from typing import Any

import numpy as np

from decpomdp_envs import InputError, batch_env
from decpomdp_envs.envs.episode import progress_of
from decpomdp_envs.envs.gym import AgentEnv
from decpomdp_envs.envs.parallel import ParallelEnv
from decpomdp_envs.envs.setup import Setup
from decpomdp_envs.errors import whole_number
from planners.evaluation.exact import evaluate
from planners.evaluation.monte_carlo import simulate
from planners.learning.acting import Act, ActPolicy, mask_reader
from planners.learning.extraction import extract
from planners.learning.extras import needing_extra
from planners.runtime.task import is_sampled

with needing_extra("sb3"):
    import supersuit
    import torch
    from gymnasium import spaces
    from stable_baselines3.common.base_class import BaseAlgorithm
    from stable_baselines3.common.callbacks import BaseCallback
    from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper

__all__ = ["ActPolicy", "RegretCallback", "act_function", "vec_env"]

_EPISODES = 2000


def vec_env(env: Any, *, copies: int = 8, agent_ids: bool = True) -> VecEnv:
    """Return copies of a `parallel_env` as one `VecEnv`, through SuperSuit.

    Each agent of each copy is one of its environments, and is paid the team's reward. So SB3's
    episode return is the team's, and its timesteps count each decision once for each agent.

    Args:
        env: A one-hot `parallel_env`. Agents of unequal sizes need `pad=True`.
        copies: The number of copies. Each has its own random stream, which the learner's seed
            fixes.
        agent_ids: Add the agent's number, one-hot, to its observation, so that agents which share
            the network can take different roles.
    """
    progress = progress_of(env)
    setup = progress.setup
    if not isinstance(env, ParallelEnv) or setup.encoding != "one-hot":
        raise InputError('vec_env needs an unwrapped parallel_env with encoding="one-hot"')
    if not setup.has_equal_spaces:
        raise InputError("the agents share a network but differ in size; make env with pad=True")
    team = supersuit.pettingzoo_env_to_vec_env_v1(env)
    joined = supersuit.concat_vec_envs_v1(
        team, whole_number(copies, "copies"), base_class="stable_baselines3"
    )
    return _Team(joined, _ids(setup, agent_ids))


def act_function(learner: BaseAlgorithm, env: Any, *, greedy: bool = False) -> Act:
    """Return the `act` function of a trained PPO, MaskablePPO, A2C or DQN, for `planners.extract`.

    Args:
        learner: A learner that was trained in `vec_env(env)`, or in `env` if it is an `agent_env`.
            A `VecNormalize` around it is taken into account.
        env: That environment.
        greedy: Take the likeliest action, and do not sample. DQN is always greedy.
    """
    setup = progress_of(env).setup
    policy: Any = learner.policy
    if hasattr(policy, "lstm_actor"):
        raise InputError(
            "act_function reads feed-forward networks; for a recurrent one, write an act that "
            "passes the network's state on as `hidden`"
        )
    normalizer = learner.get_vec_normalize_env()
    ids = _ids(setup, _was_given_ids(learner, env.unwrapped, setup))
    masks_of, is_maskable = (
        mask_reader(setup),
        "action_masks" in signature(policy.predict).parameters,
    )

    def chances(agents: Sequence[str], observations: Sequence[Any]) -> Any:
        """`[agent, copy, action]`, from one forward pass."""
        masks = np.concatenate(list(map(masks_of, agents, observations))) if is_maskable else None
        masked, seen = {"action_masks": masks} if is_maskable else {}, np.concatenate(observations)
        numbers = np.repeat([setup.agents.index(own) for own in agents], len(observations[0]))
        if ids.size:
            seen = np.hstack([seen, ids[numbers]])
        if normalizer is not None:
            seen = np.asarray(normalizer.normalize_obs(seen))
        policy.set_training_mode(False)
        if greedy or not hasattr(policy, "get_distribution"):
            actions, _ = policy.predict(seen, deterministic=True, **masked)
            found = np.eye(setup.action_counts[numbers[0]])[actions]
        else:
            with torch.no_grad():
                choice = policy.get_distribution(policy.obs_to_tensor(seen)[0], **masked)
            found = choice.distribution.probs
        return found.reshape(len(agents), len(observations[0]), -1)

    def act(agent: str, observation: Any, hidden: Any) -> tuple[Any, None]:
        return chances([agent], [np.asarray(observation)[None]])[0, 0], None

    act.for_batch = lambda seen, *_: (chances(setup.agents, seen), None)  # type: ignore[attr-defined]
    return act


class RegretCallback(BaseCallback):
    """Logs how far the network is from a task's best value, while it trains.

    The keys are `regret/value`, `regret/regret`, `regret/score` and `regret/stderr`. The value is
    exact where the model allows, and otherwise an estimate from 2,000 episodes.

    Args:
        task: A task of `planners.learning_suite`.
        env: The `parallel_env` that was given to `vec_env`.
        every: The timesteps between measurements, as SB3 counts them. The first and the last
            network are measured too.
        greedy: Take the likeliest action, and do not sample.

    Attributes:
        records: For each measurement, its timesteps and what was logged.
    """

    def __init__(self, task: Any, env: Any, every: int = 10_000, *, greedy: bool = False) -> None:
        super().__init__()
        setup = progress_of(env).setup
        if (setup.model, setup.horizon) != (task.model, task.horizon):
            raise InputError("env must be parallel_env(task.model, task.horizon), with any options")
        self._task, self._env, self._greedy = task, env, greedy
        self._every = whole_number(every, "every")
        self.records: list[dict[str, float]] = []

    def _on_training_start(self) -> None:
        self._measure()

    def _on_rollout_start(self) -> None:
        if self.num_timesteps >= self.records[-1]["timesteps"] + self._every:
            self._measure()

    def _on_step(self) -> bool:
        return True

    def _on_training_end(self) -> None:
        self._measure()
        self.logger.dump(self.num_timesteps)

    def _measure(self) -> None:
        task, act = self._task, act_function(self.model, self._env, greedy=self._greedy)
        if is_sampled(task.model):
            options = progress_of(self._env).setup.options(None)
            batch = batch_env(task.model, task.horizon, num_envs=_EPISODES, **options)
            found = simulate(batch, ActPolicy(batch, act), episodes=_EPISODES)
            value, stderr = found.mean, found.stderr
        else:
            value, stderr = evaluate(task.model, extract(self._env, act)), 0.0
        logged = {"value": value, "regret": task.best - value, "score": task.score(value)}
        for name, number in (logged := logged | {"stderr": stderr}).items():
            self.logger.record(f"regret/{name}", number)
        self.records.append({"timesteps": self.num_timesteps, **logged})


class _Team(VecEnvWrapper):
    """Adds what SuperSuit's adapter lacks: seeding, truncation, agents' numbers and attributes."""

    def __init__(self, joined: Any, ids: np.ndarray[Any, Any]) -> None:
        self._copies = joined.venv
        width = joined.observation_space.shape[0] + ids.shape[1]
        super().__init__(joined, observation_space=spaces.Box(0.0, 1.0, (width,), np.float32))
        self._ids = np.tile(ids, (self.num_envs // len(ids), 1))
        self.seed()  # copies of an environment that was reset would share its stream

    def seed(self, seed: int | None = None) -> list[int | None]:
        # SuperSuit gives copy i `seed + i`; hashing keeps runs with near seeds from overlapping.
        self._next_seed: int | None = int(np.random.SeedSequence(seed).generate_state(1)[0])
        return [seed] * self.num_envs

    def reset(self) -> Any:
        observations, self.reset_infos = self._copies.reset(seed=self._next_seed)
        self._next_seed = None
        return np.hstack([observations, self._ids])

    def step_wait(self) -> Any:
        observations, rewards, terminated, truncated, infos = self._copies.step_wait()
        ended = terminated | truncated
        for index in np.flatnonzero(ended):
            info = infos[index]
            info["terminal_observation"] = np.hstack(
                [info["terminal_observation"], self._ids[index]]
            )
            info["TimeLimit.truncated"] = bool(truncated[index])
        return np.hstack([observations, self._ids]), rewards, ended.astype(bool), infos

    def has_attr(self, attr_name: str) -> bool:
        return hasattr(self._envs(0)[0], attr_name)

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        return [getattr(env, attr_name) for env in self._envs(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        for env in self._envs(indices):
            setattr(env, attr_name, value)

    def env_method(
        self, method_name: str, *arguments: Any, indices: Any = None, **keywords: Any
    ) -> list[Any]:
        """Call the method once for each copy, and give its answer for each of its agents."""
        envs = self._envs(indices)
        answers = {
            env: getattr(env, method_name)(*arguments, **keywords) for env in dict.fromkeys(envs)
        }
        if method_name != "action_masks":
            return [answers[env] for env in envs]
        places = zip(envs, self._get_indices(indices), strict=True)
        return [answers[env][f"agent_{index % len(env.possible_agents)}"] for env, index in places]

    def env_is_wrapped(self, wrapper_class: Any, indices: Any = None) -> list[bool]:
        return [False] * len(self._envs(indices))

    def set_options(self, options: Any = None) -> None:
        """The environments have no options at `reset`."""

    def get_images(self) -> list[Any]:
        if self.render_mode != "rgb_array":
            warnings.warn('images need render_mode="rgb_array"', stacklevel=2)
            return [None] * self.num_envs
        return self.env_method("render")

    def render(self, mode: str | None = None) -> Any:
        return VecEnv.render(self, mode)

    def _envs(self, indices: Any) -> list[Any]:
        """The `parallel_env` behind each of these agents."""
        teams = [copy.par_env for copy in self._copies.vec_envs]
        envs = [team for team in teams for _ in team.possible_agents]
        return [envs[index] for index in self._get_indices(indices)]

    def getattr_recursive(self, name: str) -> Any:
        raise AttributeError(name)

    def getattr_depth_check(self, name: str, already_found: bool) -> None:
        return None


def _ids(setup: Setup, wanted: bool) -> np.ndarray[Any, Any]:
    count = len(setup.agents)
    return np.eye(count, count if wanted else 0, dtype=np.float32)


def _was_given_ids(learner: BaseAlgorithm, env: Any, setup: Setup) -> bool:
    agent = env.agent if isinstance(env, AgentEnv) else 0
    own, given = setup.observation_spaces()[agent], learner.observation_space
    with_ids = (setup.encoders[agent].width + len(setup.agents),)
    if given != own and (isinstance(env, AgentEnv) or given.shape != with_ids):
        raise InputError(
            f"the learner observes {given} and this environment gives {own}; pass the "
            "environment that it was trained in"
        )
    return given != own
