"""Demonstrations: what each agent of a teacher observed in some episodes, and what it then did.

`distil` fits tables to these. A `Recorder` collects them by standing between the teacher and the
environment: `simulate` takes the recorder for the policy, and at each decision the recorder asks
the teacher and writes down the observations and the teacher's actions.

A fitted controller, the *student*, goes to places where the teacher never does. So a recorder can
also let the student act, while the teacher still labels each decision. This is the idea of DAgger
(Ross, Gordon and Bagnell, 2011).

Observations must have numbers, and there is a recorder for each way to get them. `ModelRecorder`
takes a model's numbers, and `ForeignRecorder` numbers raw observations as it meets them.
"""

import abc
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from decpomdp_envs import Controller, limits
from decpomdp_envs.controllers.agent_rules import AgentRules
from decpomdp_envs.sparse import Floats, Ints
from planners.evaluation.estimate import Estimate

NOTHING = -1  # stands for both numbers after an episode's end, and for an absent agent's action


class Demonstrations(NamedTuple):
    """The episodes of a team, or without the first axis those of one agent."""

    observations: Ints  # [agent, episode, decision]
    actions: Ints  # [agent, episode, decision], as the teacher chose them

    @property
    def episodes(self) -> int:
        """The number of episodes."""
        return self.observations.shape[-2]

    @property
    def decisions(self) -> int:
        """The length of the longest episode."""
        return self.observations.shape[-1]

    def part(self, index: Any) -> "Demonstrations":
        """Both arrays at this index: one agent of a team, say, or some episodes of one agent."""
        return Demonstrations(self.observations[index], self.actions[index])


def joined(parts: Sequence[Demonstrations]) -> Demonstrations:
    """The episodes of all the parts, padded to the longest."""
    agent_axis = parts[0].observations.shape[:-2]
    episodes = sum(part.episodes for part in parts)
    shape = (2, *agent_axis, episodes, max(part.decisions for part in parts))
    limits.require_memory(40 * math.prod(shape), "recording these episodes", "use fewer")
    arrays = np.full(shape, NOTHING, np.int32)
    first = 0
    for part in parts:
        arrays[..., first : first + part.episodes, : part.decisions] = part
        first += part.episodes
    return Demonstrations(*arrays)


class Recorder(abc.ABC):
    """A teacher in its environment. A subclass is a policy, and calls `_write` at each decision.

    Attributes:
        horizon: The most decisions of an episode.
        action_counts: The number of actions of each agent that is recorded.
        has_start: Whether an agent may observe `start`, whose number follows all the others.
    """

    horizon: int | float
    action_counts: list[int]
    has_start: bool

    def demonstrate(
        self, episodes: int, seed: int, student: Controller | None = None
    ) -> tuple[Demonstrations, Estimate]:
        """Record the teacher's choices, and return them with what the episodes earned.

        With a `student`, it is the student's choices that take effect.
        """
        # A run lasts from one reset to the next, and holds an episode for each copy of the
        # environment. It is indexed `[decision][observations or actions][agent][copy]`.
        self._runs: list[list[Any]] = []
        earned = self._simulate(episodes, seed, student)
        arrays = (np.array(run, np.int32).transpose(1, 2, 3, 0) for run in self._runs if run)
        recorded = joined([Demonstrations(*pair) for pair in arrays])
        return recorded.part(np.s_[:, :episodes]), earned

    def repeat(self, episodes: int, seed: int) -> Demonstrations:
        """Record the first episodes of a seed again. Only the teacher's random choices differ."""
        return self.demonstrate(episodes, seed)[0]

    def reset(self) -> None:
        """Begin an episode, or one in every copy."""
        self._runs.append([])

    @property
    @abc.abstractmethod
    def observation_counts(self) -> list[int]:
        """The number of each agent's observations so far, without `start`."""

    @abc.abstractmethod
    def guessing_chances(self, agent: int, known: int) -> Floats:
        """For each observation after the `known` ones, the chance that a student guesses right."""

    @abc.abstractmethod
    def student(self, team: list[AgentRules], loop_to: int | None) -> Controller:
        """The controller in which the recorded agents have these rules."""

    def whole_team(self, student: Controller) -> Controller:
        """The student, together with any agents that were not recorded."""
        return student

    @abc.abstractmethod
    def value(self, student: Controller, episodes: int, seed: int) -> Estimate:
        """Estimate what the student earns."""

    @abc.abstractmethod
    def _simulate(self, episodes: int, seed: int, student: Controller | None) -> Estimate:
        """Play episodes with this recorder as the policy."""

    def _write(self, observations: Any, actions: Any) -> int:
        """Record one decision from two tables `[agent][copy]`, and return its number."""
        run = self._runs[-1]
        run.append((observations, actions))
        return len(run) - 1
