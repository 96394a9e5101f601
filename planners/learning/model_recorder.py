"""Recording a teacher in a model, or in one of our environments."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from decpomdp_envs import Controller, ControllerPolicy, InputError, batch_env, limits
from decpomdp_envs.accessors import horizon_on, rules_of
from decpomdp_envs.controllers.agent_rules import AgentRules
from decpomdp_envs.controllers.controller import as_controller
from decpomdp_envs.controllers.masking import within_masks
from decpomdp_envs.controllers.policy import BatchPolicy
from decpomdp_envs.envs.episode import progress_of
from decpomdp_envs.envs.episodes import Episodes
from decpomdp_envs.envs.gym import AgentEnv
from decpomdp_envs.envs.wrappers import episode_length, keeps_task
from decpomdp_envs.loading import Model, as_model
from decpomdp_envs.model.masks import stand_ins
from decpomdp_envs.sparse import Floats, Ints
from planners.evaluation.episodes import decisions_played
from planners.evaluation.estimate import Estimate
from planners.evaluation.monte_carlo import simulate
from planners.evaluation.views import VectorPolicy
from planners.learning.acting import ActPolicy
from planners.learning.demonstrations import NOTHING, Recorder
from planners.learning.extraction import among_teammates
from planners.learning.teachers import controller_in

_COPIES = (16, 8192)  # the fewest and the most in a batch, if there are so many episodes
_BATCH_VALUES = 2**24  # the most numbers that all agents of all copies observe at once


class ModelRecorder(Recorder):
    """Reads the observations' numbers from the episode behind the environment.

    So the teacher may see any encoding, through any wrapper. In an `agent_env` only the learner is
    recorded. A controller or an `ActPolicy` runs in a `batch_env` with the same options, which is
    far quicker, unless a wrapper may change the task.

    Args:
        horizon: As for `simulate`. It counts only if `env` is a model.
        episodes: The number of episodes in one recording, which sizes the batch.
    """

    has_start = True

    def __init__(self, env: Any, policy: Any, horizon: Any, episodes: int, seed: int) -> None:
        controller = controller_in(policy)
        if not hasattr(env, "unwrapped"):
            model = as_model(env)
            controller = as_controller(controller or policy, model)
            env = _batch(model, horizon_on(controller, model, horizon), episodes, encoding="index")
        setup = progress_of(env).setup
        self.horizon = episode_length(env)
        self._model = setup.model
        self._learner = env.unwrapped if isinstance(env.unwrapped, AgentEnv) else None
        self._agents = [self._learner.agent] if self._learner else list(range(len(setup.agents)))
        self.action_counts = [setup.unpadded_action_counts[agent] for agent in self._agents]

        takes_batches = controller is not None or isinstance(policy, ActPolicy)
        if takes_batches and self._learner is None and keeps_task(env):
            options = setup.options(None if self.horizon == math.inf else int(self.horizon))
            env = _batch(setup.model, setup.horizon, episodes, **options)
        self._env = env
        self._progress: Any = progress_of(env)
        self._is_batch = isinstance(self._progress, Episodes)

        self._teacher = policy
        if controller is not None:
            controller = within_masks(as_controller(controller, self._model), self._model)
            kind = VectorPolicy if self._is_batch else ControllerPolicy
            self._teacher = kind(controller, seed)
        self._student: BatchPolicy | None = None

        decisions = decisions_played(self._model.discount, self.horizon)
        if decisions < math.inf:
            needed = 80 * episodes * decisions * len(self._agents)
            limits.require_memory(needed, f"recording {episodes:,} episodes", "use fewer")

    def reset(self) -> None:
        """Begin an episode, or one in every copy."""
        super().reset()
        if hasattr(self._teacher, "reset"):
            self._teacher.reset()
        self._students_memory: Any = 0
        self._is_over: Any = False  # for each copy, whose next episode is then not recorded

    def __call__(self, observations: Any) -> Any:
        """Record the teacher's decision, and return it or else the student's."""
        answer = self._teacher(observations)
        progress = self._progress
        numbers = np.array(progress.seen)[self._agents].reshape(len(self._agents), -1)
        self._is_over = self._is_over | progress.terminated | progress.truncated
        recorded = np.where(self._is_over, NOTHING, [numbers, self._effective(answer, numbers)])
        decision = self._write(*recorded)
        if self._student is None:
            return answer
        actions, self._students_memory = self._student.act(decision, numbers, self._students_memory)
        answer = self._in_form_of(answer, actions)
        if hasattr(self._teacher, "override"):
            self._teacher.override(answer)
        return answer

    @property
    def observation_counts(self) -> list[int]:
        """The number of each agent's observations in the model."""
        return [len(self._model.observations[agent]) for agent in self._agents]

    def guessing_chances(self, agent: int, known: int) -> Floats:
        """There are none, since a student knows every observation of the model."""
        return np.zeros(0)

    def student(self, team: list[AgentRules], loop_to: int | None) -> Controller:
        """The controller in which the recorded agents have these rules."""
        if self._learner is not None:
            return Controller(team, loop_to)
        return within_masks(Controller(team, loop_to, self._model), self._model)

    def whole_team(self, student: Controller) -> Controller:
        """The student, which in an `agent_env` joins its teammates."""
        if self._learner is None:
            return student
        return within_masks(among_teammates(rules_of(student)[0], self._learner), self._model)

    def value(self, student: Controller, episodes: int, seed: int) -> Estimate:
        """Estimate what the student earns: on the model itself, unless a wrapper may matter."""
        if keeps_task(self._env):
            team = self.whole_team(student)
            return simulate(self._model, team, horizon=self.horizon, episodes=episodes, seed=seed)
        return self.demonstrate(episodes, seed, student)[1]

    def _simulate(self, episodes: int, seed: int, student: Controller | None) -> Estimate:
        self._student = None if student is None else BatchPolicy(student, seed)
        return simulate(self._env, self, episodes=episodes, seed=seed)

    def _effective(self, answer: Any, observations: Ints) -> Ints:
        """The teacher's actions `[agent, copy]`, as the environment would read them.

        An action that is only padding acts as the first, and a forbidden one as its stand-in.
        """
        try:
            if isinstance(answer, Mapping):
                answer = [answer[name] for name in self._progress.setup.agents]
            actions = np.array(answer, int).reshape(observations.shape)
        except (KeyError, TypeError, ValueError):
            raise InputError(
                f"the policy must give each agent the number of an action; got {answer!r:.200}"
            ) from None
        actions[(actions >= np.c_[self.action_counts]) | (actions < 0)] = 0
        masks = self._model.allowed
        if masks:
            for row, agent in enumerate(self._agents):
                actions[row] = stand_ins(masks[agent])[observations[row], actions[row]]
        return actions

    def _in_form_of(self, answer: Any, actions: Ints) -> Any:
        """Return actions `[agent, copy]` in the form that the teacher's `answer` has."""
        if self._is_batch:
            return tuple(actions)
        chosen = actions[:, 0].tolist()
        if isinstance(answer, Mapping):
            return dict(zip(self._progress.setup.agents, chosen, strict=True))
        return chosen[0] if self._learner else tuple(chosen)


def _batch(model: Model, horizon: int | float, episodes: int, **options: Any) -> Any:
    """A `batch_env` that plays the episodes in a few runs of equal size."""
    stage_width = 0 if horizon == math.inf else horizon
    width = sum(len(names) + stage_width for names in model.observations)
    most_copies = int(np.clip(_BATCH_VALUES / width, *_COPIES))
    runs = math.ceil(episodes / most_copies)
    return batch_env(model, horizon, num_envs=math.ceil(episodes / runs), **options)
