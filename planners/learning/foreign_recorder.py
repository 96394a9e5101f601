"""Recording a teacher in an environment of the user's own."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from decpomdp_envs import Controller, ControllerPolicy
from decpomdp_envs.accessors import described
from decpomdp_envs.controllers.agent_rules import AgentRules
from decpomdp_envs.errors import ControllerError
from decpomdp_envs.foreign.env import NamedObservation, distinct_observation_names
from decpomdp_envs.model.names import declared_agents
from decpomdp_envs.sparse import Floats
from planners.evaluation.estimate import Estimate
from planners.learning.advice import Advice
from planners.learning.classroom import Classroom
from planners.learning.demonstrations import NOTHING, Demonstrations, Recorder

_MOST_OBSERVATIONS = 20_000  # of one agent
_PROBED_DECISIONS = 2000
_MOST_NEW_SHARE = 0.9  # of those first decisions, at which an agent may have a new observation


class TooManyObservations(Exception):
    """A table has rules for each observation, and these are too many or seldom repeat."""


class ForeignRecorder(Recorder):
    """Numbers each agent's raw observations in the order in which it meets them.

    The numbers go on growing after a student has been fitted. At an observation that came too late
    for it, the student takes a random allowed action.
    """

    has_start = False
    takes_infos = True  # tells `simulate` to call this policy with the infos

    def __init__(self, classroom: Classroom) -> None:
        self.horizon = classroom.horizon
        self.action_counts = list(map(len, classroom.foreign.actions))
        self._classroom = classroom
        self._foreign = classroom.foreign
        self._spare = self._foreign.with_split(None)  # seeding it leaves the episodes' seeds alone
        self._teacher = classroom.teacher
        self._student: ControllerPolicy | None = None
        self._numbers: list[dict[NamedObservation, int]] = [{} for _ in self.action_counts]
        self._decisions = 0
        self._teachers_seeds: Iterator[int] | None = None  # only while episodes are repeated

    def reset(self) -> None:
        """Begin an episode."""
        super().reset()
        self._teacher.reset()
        if self._student is not None:
            self._student.reset()

    def __call__(self, observations: Any, infos: Any) -> Any:
        """Record the teacher's decision, and return it or else the student's."""
        foreign = self._foreign
        named_observations = foreign.named_observations(observations, infos)
        team = self._advice(observations, infos)
        numbers = []
        labels = []
        for known, named, advice in zip(self._numbers, named_observations, team, strict=True):
            numbers.append([known.setdefault(named, len(known))])
            labels.append([NOTHING if advice is None else advice.within(named.mask)])
        self._write(numbers, labels)
        if self._student is None:
            return foreign.packed([advice.action if advice else 0 for advice in team])
        actions = self._student(observations, infos)
        self._teacher.override(
            [foreign.unpacked(actions, agent) if advice else 0 for agent, advice in enumerate(team)]
        )
        return actions

    def repeat(self, episodes: int, seed: int) -> Demonstrations:
        """Record the first episodes of a seed again. Only the teacher's random choices differ."""
        # These episodes are not fitted, so the student is not to know their new observations.
        numbers = [known.copy() for known in self._numbers]
        self._teachers_seeds = itertools.count()
        repeated = super().repeat(episodes, seed)
        self._teachers_seeds = None
        self._numbers = numbers
        return repeated

    @property
    def observation_counts(self) -> list[int]:
        """The number of observations that each agent has met so far."""
        return list(map(len, self._numbers))

    def guessing_chances(self, agent: int, known: int) -> Floats:
        """For each observation after the `known` ones, 1 over the number of allowed actions."""
        unknown = list(self._numbers[agent])[known:]
        all_actions = self.action_counts[agent]
        allowed = [sum(named.mask) if named.mask else all_actions for named in unknown]
        return 1 / np.array(allowed, float)

    def student(self, team: list[AgentRules], loop_to: int | None) -> Controller:
        """The controller with these rules, and with the names by which it reads the environment."""
        return described(
            Controller(team, loop_to),
            actions=self._foreign.action_names,
            observations=tuple(
                tuple(distinct_observation_names(list(known))) for known in self._numbers
            ),
            names=declared_agents(self._foreign.agents),
        )

    def value(self, student: Controller, episodes: int, seed: int) -> Estimate:
        """Estimate what the student earns."""
        try:
            return self._classroom.simulate(student, episodes, seed)
        except ControllerError:  # it was made for this environment, but knows no observation
            raise TooManyObservations from None

    def _simulate(self, episodes: int, seed: int, student: Controller | None) -> Estimate:
        self._student = None
        if student is not None:
            self._student = ControllerPolicy(student, seed, env=self._foreign)
        return self._classroom.simulate(self, episodes, seed)

    def _advice(self, observations: Any, infos: Any) -> list[Advice | None]:
        if self._teachers_seeds is None:
            self._require_few_observations()
            return self._teacher.advise(observations, infos)
        # A run seeds the global generators, so a teacher that draws from them would repeat itself.
        with self._spare.seeded(next(self._teachers_seeds)):
            return self._teacher.advise(observations, infos)

    def _require_few_observations(self) -> None:
        """Give up on tables early if nearly every observation is new, as continuous ones are."""
        most = max(self.observation_counts)
        is_probe = self._decisions == _PROBED_DECISIONS
        if most > _MOST_OBSERVATIONS or (is_probe and most > _MOST_NEW_SHARE * _PROBED_DECISIONS):
            raise TooManyObservations
        self._decisions += 1
