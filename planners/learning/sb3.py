"""The adapter for Stable-Baselines3: one network for all agents, read back as an `act`."""

from collections.abc import Mapping, Sequence
from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces

from decpomdp_envs import InputError, batch_env
from decpomdp_envs.envs.episode import progress_of
from decpomdp_envs.envs.gym import AgentEnv
from decpomdp_envs.envs.parallel import ParallelEnv
from decpomdp_envs.envs.setup import Setup
from decpomdp_envs.errors import whole_number
from decpomdp_envs.foreign.gym import is_team
from decpomdp_envs.foreign.reading import read
from decpomdp_envs.sparse import Bools, Floats
from planners.evaluation.exact import evaluate
from planners.evaluation.monte_carlo import is_foreign, simulate
from planners.learning.acting import Act, ActPolicy, mask_reader
from planners.learning.extraction import extract
from planners.learning.extras import needing_extra
from planners.runtime.method import method_for

with needing_extra("sb3"):
    from stable_baselines3.common.base_class import BaseAlgorithm
    from stable_baselines3.common.callbacks import BaseCallback
    from stable_baselines3.common.vec_env import VecEnv

    from planners.learning.sb3_env import TeamVecEnv
    from planners.learning.sb3_network import Hidden, LearnerNetwork

__all__ = ["ActPolicy", "RegretCallback", "act_function", "vec_env"]

_EPISODES = 2000


def vec_env(env: Any, *, copies: int = 8, agent_ids: bool = True) -> VecEnv:
    """Return copies of a `parallel_env` as one `VecEnv`.

    Each agent of each copy is one of its environments, and is paid the team's reward. So SB3's
    episode return is the team's, and its timesteps count each decision once for each agent.

    Args:
        env: A one-hot `parallel_env`. Agents of unequal sizes need `pad=True`.
        copies: The number of copies. Each has its own random stream, which the learner's seed
            fixes.
        agent_ids: Add the agent's number, one-hot, to its observation, so that agents which share
            the network can take different roles.
    """
    setup = progress_of(env).setup
    if not isinstance(env, ParallelEnv) or setup.encoding != "one-hot":
        raise InputError('vec_env needs an unwrapped parallel_env with encoding="one-hot"')
    if not setup.has_equal_spaces:
        raise InputError("the agents share a network but differ in size; make env with pad=True")
    return TeamVecEnv(env, whole_number(copies, "copies"), agent_ids)


def act_function(learner: BaseAlgorithm, env: Any, *, greedy: bool = False) -> Act:
    """Return the `act` function of a trained PPO, MaskablePPO, RecurrentPPO, A2C or DQN.

    Args:
        learner: A learner that was trained in `vec_env(env)`, in `env` if it is an `agent_env`, or
            on each agent's observations in an environment of your own. The `VecNormalize` and the
            `VecFrameStack` around its environment are applied, so load a saved learner with them.
        env: That environment, with its Gymnasium or PettingZoo wrappers.
        greedy: Take the likeliest action, and do not sample. DQN is always greedy.
    """
    if isinstance(env, VecEnv):
        raise InputError(
            f"pass one plain copy of the environment, not a {type(env).__name__}; the learner's "
            "own VecNormalize and VecFrameStack are applied to its observations"
        )
    if is_foreign(env, learner):
        return _ForeignAct(LearnerNetwork(learner), env, greedy)
    return _ModelAct(learner, env, greedy)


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
        self._task = task
        self._env = env
        self._greedy = greedy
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
        task = self._task
        act = act_function(self.model, self._env, greedy=self._greedy)
        if method_for(task.model).is_sampled:
            options = progress_of(self._env).setup.options(None)
            batch = batch_env(task.model, task.horizon, num_envs=_EPISODES, **options)
            found = simulate(batch, ActPolicy(batch, act), episodes=_EPISODES)
            value, stderr = found.mean, found.stderr
        else:
            value, stderr = evaluate(task.model, extract(self._env, act)), 0.0
        logged = {"value": value, "regret": task.best - value, "score": task.score(value)}
        logged["stderr"] = stderr
        for name, number in logged.items():
            self.logger.record(f"regret/{name}", number)
        self.records.append({"timesteps": self.num_timesteps, **logged})


class _ModelAct:
    """The learner's `act` in one of our environments."""

    def __init__(self, learner: BaseAlgorithm, env: Any, greedy: bool) -> None:
        self._network = LearnerNetwork(learner)
        self._greedy = greedy
        setup = progress_of(env).setup
        self._setup = setup
        self._has_ids = _was_given_ids(learner, self._network, env.unwrapped, setup)
        self._masks_of = mask_reader(setup)

    def __call__(self, agent: str, observation: Any, hidden: Any) -> tuple[Floats, Any]:
        hidden = hidden or self._network.first_hidden(1)
        chances, hidden = self._chances([agent], [np.asarray(observation)[None]], hidden)
        return chances[0, 0], hidden or None

    def for_batch(self, observations: Any, hidden: Any, is_first: Bools) -> tuple[Floats, Hidden]:
        agents = self._setup.agents
        restarts = np.tile(is_first, len(agents))
        hidden = hidden or self._network.first_hidden(restarts.size)
        for rows in hidden.values():
            rows[restarts] = 0
        return self._chances(agents, observations, hidden)

    def _chances(
        self, agents: Sequence[str], observations: Sequence[Any], hidden: Hidden
    ) -> tuple[Floats, Hidden]:
        """Return the probabilities `[agent, copy, action]`, from one forward pass."""
        copies = len(observations[0])
        masks = np.concatenate(list(map(self._masks_of, agents, observations)))
        inputs = np.concatenate(observations)
        if self._has_ids:
            team = self._setup.agents
            ids = np.eye(len(team), dtype=np.float32)[list(map(team.index, agents))]
            inputs = np.hstack([inputs, ids.repeat(copies, axis=0)])
        scores, hidden = self._network.scores(inputs, masks, hidden)
        chances = _probabilities(self._network, scores, self._greedy)
        return chances.reshape(len(agents), copies, -1), hidden


class _ForeignAct:
    """The learner's `act` in an environment of the user's own. Each agent has a hidden state."""

    def __init__(self, network: LearnerNetwork, env: Any, greedy: bool) -> None:
        _require_same_spaces(network, env)
        self._network = network
        self._greedy = greedy
        self._first_hidden = network.first_hidden(1)

    def __call__(self, agent: str, observation: Any, hidden: Any) -> tuple[Floats, Any]:
        if self._network.takes_masks:
            raise InputError(
                "this learner needs the environment's action masks; run it as ActPolicy(env, act)"
            )
        ((probabilities, _, hidden),) = self.for_team([observation], [None], [hidden])
        return probabilities, hidden

    def for_team(
        self, observations: Sequence[Any], masks: Sequence[Any], hidden: Sequence[Any]
    ) -> list[tuple[Floats, Floats, Any]]:
        """Return each agent's probabilities, scores and next hidden state, from one pass."""
        network = self._network
        allowed = np.array([mask or [True] * len(network.actions) for mask in masks])
        states = [state or self._first_hidden for state in hidden]
        joined = {key: np.concatenate([state[key] for state in states]) for key in states[0]}
        inputs = _as_rows(observations, network.observation_space)
        scores, joined = network.scores(inputs, allowed, joined)
        chances = _probabilities(network, scores, self._greedy)
        states = [
            {key: rows[[row]] for key, rows in joined.items()} or None for row in range(len(scores))
        ]
        return list(zip(chances, scores, states, strict=True))


def _require_same_spaces(network: LearnerNetwork, env: Any) -> None:
    """A team's observations are checked as they come, since its spaces are often rough."""
    foreign = read(env, split=False)
    for agent, actions in zip(foreign.agents, foreign.actions, strict=True):
        if actions.sizes != network.actions.sizes:
            raise _not_trained_here(
                f"has {len(network.actions)} actions, and agent {agent!r} has {len(actions)}"
            )
    is_single = isinstance(foreign.env, gymnasium.Env) and not is_team(foreign.env)
    if is_single and foreign.env.observation_space != network.observation_space:
        raise _not_trained_here(
            f"observes {network.observation_space}, and this environment gives "
            f"{foreign.env.observation_space}"
        )


def _probabilities(network: LearnerNetwork, scores: Floats, greedy: bool) -> Floats:
    if network.is_stochastic and not greedy:
        return np.exp(scores)
    return np.eye(scores.shape[1])[scores.argmax(axis=1)]


def _as_rows(observations: Sequence[Any], space: Any) -> Any:
    """Return the observations as a `VecEnv` gives them: one array, or a dict of arrays."""
    is_dict = isinstance(space, spaces.Dict)
    for observation in observations:
        if isinstance(observation, Mapping):
            fits = is_dict and observation.keys() >= space.keys()
        else:
            fits = not is_dict and np.shape(observation) == space.shape
        if not fits:
            raise _not_trained_here(f"observes {space}, and an agent here has {observation!r:.80}")
    if is_dict:
        by_key = {key: [observation[key] for observation in observations] for key in space}
        return {key: _as_rows(by_key[key], space[key]) for key in space}
    return np.array(observations, space.dtype)


def _was_given_ids(learner: BaseAlgorithm, network: LearnerNetwork, env: Any, setup: Setup) -> bool:
    """Return whether the learner's observations end with the agent's number."""
    agent = env.agent if isinstance(env, AgentEnv) else 0
    encoder = setup.encoders[agent]
    if isinstance(network.env, TeamVecEnv):
        if _blocks(network.env.setup.encoders[0]) == _blocks(encoder):
            return network.env.has_ids
    elif network.observation_space == encoder.space():
        return False
    elif network.observation_space.shape == (encoder.width + len(setup.agents),):
        # Stacked frames, or other options, may give the same width. The learner's file holds a
        # recent observation of each agent in each copy, whose ends tell the two apart.
        agents = len(setup.agents)
        recent = learner._last_original_obs
        recent = learner._last_obs if recent is None else recent
        if isinstance(recent, np.ndarray):
            ids = np.resize(np.eye(agents), (len(recent), agents))
            if np.array_equal(recent[:, -agents:], ids):
                return True
        elif agents % encoder.width:
            return True
    raise _not_trained_here(
        f"observes {network.observation_space}, which is not made of this environment's "
        f"{encoder.space()}"
    )


def _blocks(encoder: Any) -> list[Any]:
    return [getattr(encoder, name, None) for name in ("count", "stage", "action_offset", "width")]


def _not_trained_here(fault: str) -> InputError:
    return InputError(
        f"the learner {fault}; pass the environment that it was trained in, with the same options "
        "and wrappers, and load a saved learner with `env=` if it had a VecFrameStack"
    )
