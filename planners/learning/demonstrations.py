"""Watching a policy through `simulate`: what each agent observes, and what it then does."""

import abc
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from decpomdp_envs import Controller, ControllerPolicy, InputError, batch_env, limits
from decpomdp_envs.accessors import described, horizon_on, rules_of
from decpomdp_envs.controllers.agent_rules import AgentRules
from decpomdp_envs.controllers.controller import as_controller
from decpomdp_envs.controllers.masking import within_masks
from decpomdp_envs.controllers.policy import BatchPolicy
from decpomdp_envs.envs.episode import progress_of
from decpomdp_envs.envs.episodes import Episodes
from decpomdp_envs.envs.gym import AgentEnv
from decpomdp_envs.envs.wrappers import episode_length, keeps_task
from decpomdp_envs.errors import ControllerError
from decpomdp_envs.foreign.env import Sight, sight_names
from decpomdp_envs.loading import Model, as_model
from decpomdp_envs.model.masks import stand_ins
from decpomdp_envs.model.names import declared_agents
from decpomdp_envs.sparse import Floats, Ints
from planners.evaluation.episodes import decisions_played
from planners.evaluation.estimate import Estimate
from planners.evaluation.monte_carlo import simulate
from planners.evaluation.views import VectorPolicy
from planners.learning.acting import ActPolicy
from planners.learning.advice import Advice
from planners.learning.classroom import Classroom
from planners.learning.extraction import among_teammates
from planners.learning.teachers import controller_in

_MOST_COPIES, _BATCH_VALUES = 8192, 2**24  # the second counts the numbers that all observe at once
_MOST_OBSERVATIONS = 20_000  # of one agent
_NEARLY_ALL = (2000, 0.9)  # after so many decisions, this share must not have had new observations


class TooManyObservations(Exception):
    """A table has rules for each observation, and these are too many or seldom repeat."""


class Demonstrations(NamedTuple):
    """Arrays whose last axes are `[episode, decision]`. They hold -1 where nothing happened."""

    seen: Ints
    taken: Ints

    def part(self, index: Any) -> "Demonstrations":
        """Both arrays, indexed."""
        return Demonstrations(self.seen[index], self.taken[index])


def joined(parts: Sequence[Demonstrations]) -> Demonstrations:
    """The episodes of all, padded to the longest."""
    *agents, _, _ = parts[0].seen.shape
    ends = np.cumsum([own.seen.shape[-2] for own in parts])
    shape = (2, *agents, ends[-1], max(own.seen.shape[-1] for own in parts))
    limits.require_memory(40 * math.prod(shape), "recording these episodes", "use fewer")
    arrays = np.full(shape, -1, np.int32)
    for own, end in zip(parts, ends, strict=True):
        episodes, decisions = own.seen.shape[-2:]
        arrays[..., end - episodes : end, :decisions] = own
    return Demonstrations(*arrays)


class Recorder(abc.ABC):
    """A teacher in its environment. It records while `simulate` takes it for the policy.

    Attributes:
        horizon: The most decisions of an episode.
        actions: The number of each agent's actions.
    """

    horizon: int | float
    actions: list[int]
    _episodes: list[list[Any]]

    def demonstrate(
        self, episodes: int, seed: int, student: Controller | None = None
    ) -> tuple[Demonstrations, Estimate]:
        """Record the teacher's choices. With a `student`, it is the student's that take effect."""
        self._episodes = []
        estimate = self._simulate(episodes, seed, student)
        arrays = (
            np.array(steps, np.int32).transpose(1, 2, 3, 0) for steps in self._episodes if steps
        )
        shown = joined([Demonstrations(*pair) for pair in arrays])
        return shown.part(np.s_[:, :episodes]), estimate

    def repeat(self, episodes: int, seed: int) -> Demonstrations:
        """Record the first episodes of a seed again. Only the teacher's own luck differs."""
        return self.demonstrate(episodes, seed)[0]

    def reset(self) -> None:
        """Begin an episode, or one in every copy."""
        self._episodes.append([])

    @abc.abstractmethod
    def guesses(self, agent: int, known: int) -> Floats:
        """For each observation after the `known` ones, the chance that a student guesses right."""

    @property
    @abc.abstractmethod
    def observations(self) -> list[int]:
        """The number of each agent's observations so far, without `start`."""

    @abc.abstractmethod
    def student(self, team: list[AgentRules], loop_to: int | None) -> Controller:
        """The controller in which the agents that were watched have these rules."""

    def whole_team(self, student: Controller) -> Controller:
        """The student, with any agents that were not watched."""
        return student

    @abc.abstractmethod
    def value(self, student: Controller, episodes: int, seed: int) -> Estimate:
        """What the student earns."""

    @abc.abstractmethod
    def _simulate(self, episodes: int, seed: int, student: Controller | None) -> Estimate: ...


class ModelRecorder(Recorder):
    """In one of our environments, or a model. It runs in batches wherever it can."""

    def __init__(self, env: Any, policy: Any, horizon: Any, episodes: int, seed: int) -> None:
        controller = controller_in(policy) or policy
        if not hasattr(env, "unwrapped"):
            model = as_model(env)
            controller = as_controller(controller, model)
            env = _batch(model, horizon_on(controller, model, horizon), episodes, encoding="index")
        setup, self.horizon = progress_of(env).setup, episode_length(env)
        self._learner = env.unwrapped if isinstance(env.unwrapped, AgentEnv) else None
        can_batch = self._learner is None and isinstance(controller, Controller | ActPolicy)
        if can_batch and keeps_task(env):
            options = setup.options(None if self.horizon == math.inf else int(self.horizon))
            env = _batch(setup.model, setup.horizon, episodes, **options)
        self._env, self._progress, self._model = env, progress_of(env), setup.model
        self._is_batch = isinstance(self._progress, Episodes)
        if isinstance(controller, Controller):
            kind = VectorPolicy if self._is_batch else ControllerPolicy
            policy = kind(within_masks(as_controller(controller, self._model), self._model), seed)
        self._policy = policy
        self._watched = [self._learner.agent] if self._learner else list(range(len(setup.agents)))
        self.actions = [setup.own_action_counts[agent] for agent in self._watched]
        self._driver: BatchPolicy | None = None
        if (decisions := decisions_played(self._model.discount, self.horizon)) < math.inf:
            needed = 80 * episodes * decisions * len(self._watched)
            limits.require_memory(needed, f"recording {episodes:,} episodes", "use fewer")

    @property
    def observations(self) -> list[int]:
        return [len(self._model.observations[agent]) for agent in self._watched]

    def guesses(self, agent: int, known: int) -> Floats:
        return np.zeros(0)  # a student knows every observation of the model

    def student(self, team: list[AgentRules], loop_to: int | None) -> Controller:
        if self._learner is not None:
            return Controller(team, loop_to)
        return within_masks(Controller(team, loop_to, self._model), self._model)

    def whole_team(self, student: Controller) -> Controller:
        if self._learner is None:
            return student
        return within_masks(among_teammates(rules_of(student)[0], self._learner), self._model)

    def value(self, student: Controller, episodes: int, seed: int) -> Estimate:
        if keeps_task(self._env):
            team = self.whole_team(student)
            return simulate(self._model, team, horizon=self.horizon, episodes=episodes, seed=seed)
        return self.demonstrate(episodes, seed, student)[1]

    def reset(self) -> None:
        super().reset()
        if hasattr(self._policy, "reset"):
            self._policy.reset()
        self._memory: Any = 0
        self._is_over: Any = False

    def __call__(self, observations: Any) -> Any:
        """One decision, of the teacher or of the student."""
        answer, progress, agents = self._policy(observations), self._progress, len(self._watched)
        seen = np.array(progress.seen)[self._watched].reshape(agents, -1)  # type: ignore[attr-defined]
        self._is_over = self._is_over | progress.terminated | progress.truncated
        steps = self._episodes[-1]
        steps.append(np.where(self._is_over, -1, [seen, self._taken(answer, seen)]))
        if self._driver is None:
            return answer
        actions, self._memory = self._driver.act(len(steps) - 1, seen, self._memory)
        answer = self._in_form_of(answer, actions)
        if hasattr(self._policy, "override"):
            self._policy.override(answer)
        return answer

    def _in_form_of(self, answer: Any, actions: Ints) -> Any:
        """Return actions `[agent, copy]` as the environment takes them."""
        if self._is_batch:
            return tuple(actions)
        chosen = actions[:, 0].tolist()
        if isinstance(answer, Mapping):
            return dict(zip(self._progress.setup.agents, chosen, strict=True))
        return chosen[0] if self._learner else tuple(chosen)

    def _taken(self, answer: Any, seen: Ints) -> Ints:
        """What the actions act as: padding as the first, and a forbidden one as its stand-in."""
        try:
            if isinstance(answer, Mapping):
                answer = [answer[name] for name in self._progress.setup.agents]
            taken = np.array(answer, int).reshape(seen.shape)
        except (KeyError, TypeError, ValueError):
            raise InputError(
                f"the policy must give each agent the number of an action; got {answer!r:.200}"
            ) from None
        taken[(taken >= np.c_[self.actions]) | (taken < 0)] = 0
        for row, agent in enumerate(self._watched if self._model.allowed else ()):
            taken[row] = stand_ins(self._model.allowed[agent])[seen[row], taken[row]]  # type: ignore[index]
        return taken

    def _simulate(self, episodes: int, seed: int, student: Controller | None) -> Estimate:
        self._driver = None if student is None else BatchPolicy(student, seed)
        return simulate(self._env, self, episodes=episodes, seed=seed)


class ForeignRecorder(Recorder):
    """In an environment of the user's own, whose observations are numbered as they are met."""

    takes_infos = True

    def __init__(self, classroom: Classroom) -> None:
        self._foreign = foreign = classroom.foreign
        self._spare = foreign.with_split(None)  # seeding it leaves the episodes' seeds alone
        self._teacher = classroom.teacher
        self._run = classroom.simulate
        self.horizon = classroom.horizon
        self.actions = list(map(len, foreign.actions))
        self._numbers: list[dict[Sight, int]] = [{} for _ in self.actions]
        self._decisions = 0
        self._student: ControllerPolicy | None = None
        self._new_luck: Iterator[int] | None = None

    @property
    def observations(self) -> list[int]:
        return list(map(len, self._numbers))

    def guesses(self, agent: int, known: int) -> Floats:
        unknown = list(self._numbers[agent])[known:]
        choices = [sum(sight.mask) if sight.mask else self.actions[agent] for sight in unknown]
        return 1 / np.array(choices, float)

    def student(self, team: list[AgentRules], loop_to: int | None) -> Controller:
        return described(
            Controller(team, loop_to),
            actions=self._foreign.action_names,
            observations=tuple(tuple(sight_names(list(known))) for known in self._numbers),
            names=declared_agents(self._foreign.agents),
        )

    def value(self, student: Controller, episodes: int, seed: int) -> Estimate:
        try:
            return self._run(student, episodes, seed)
        except ControllerError:  # it was made for this environment, but knows no observation
            raise TooManyObservations from None

    def repeat(self, episodes: int, seed: int) -> Demonstrations:
        # These episodes are not fitted, so the student is not to know their new observations.
        numbers = [known.copy() for known in self._numbers]
        self._new_luck = itertools.count()
        shown = super().repeat(episodes, seed)
        self._new_luck = None
        self._numbers = numbers
        return shown

    def reset(self) -> None:
        super().reset()
        self._teacher.reset()
        if self._student is not None:
            self._student.reset()

    def __call__(self, observations: Any, infos: Any) -> Any:
        """One decision, of the teacher or of the student."""
        foreign = self._foreign
        sights = foreign.sights(observations, infos)
        team = self._advice(observations, infos)
        pairs = zip(self._numbers, sights, strict=True)
        seen = [[known.setdefault(sight, len(known))] for known, sight in pairs]
        labels = [
            [-1 if advice is None else advice.within(sight.mask)]
            for advice, sight in zip(team, sights, strict=True)
        ]
        self._episodes[-1].append([seen, labels])
        if self._student is None:
            return foreign.packed([advice.action if advice else 0 for advice in team])
        actions = self._student(observations, infos)
        self._teacher.override(
            [foreign.unpacked(actions, agent) if advice else 0 for agent, advice in enumerate(team)]
        )
        return actions

    def _advice(self, observations: Any, infos: Any) -> list[Advice | None]:
        if self._new_luck is None:
            self._require_few_observations()
            return self._teacher.advise(observations, infos)
        # A run seeds the global generators, so a teacher that draws from them would repeat itself.
        with self._spare.seeded(next(self._new_luck)):
            return self._teacher.advise(observations, infos)

    def _require_few_observations(self) -> None:
        most = max(self.observations)
        decisions, share = _NEARLY_ALL
        if most > _MOST_OBSERVATIONS or (self._decisions == decisions and most > share * decisions):
            raise TooManyObservations
        self._decisions += 1

    def _simulate(self, episodes: int, seed: int, student: Controller | None) -> Estimate:
        self._student = None
        if student is not None:
            self._student = ControllerPolicy(student, seed, env=self._foreign)
        return self._run(self, episodes, seed)


def _batch(model: Model, horizon: int | float, episodes: int, **options: Any) -> Any:
    width = sum(len(own) + (0 if horizon == math.inf else horizon) for own in model.observations)
    most = int(np.clip(_BATCH_VALUES / width, 16, _MOST_COPIES))
    copies = math.ceil(episodes / math.ceil(episodes / most))
    return batch_env(model, horizon, num_envs=copies, **options)
