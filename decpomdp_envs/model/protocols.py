"""What controllers and environments need of a model, whichever way it is stored."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from decpomdp_envs.model.names import Names
from decpomdp_envs.sparse import Floats, Ints


class Team(Protocol):
    """All that a controller, or an environment's spaces, depend on."""

    @property
    def actions(self) -> tuple[Names, ...]:
        """For each agent, the names of its actions."""

    @property
    def observations(self) -> tuple[Names, ...]:
        """For each agent, the names of its observations, without `start`."""

    @property
    def discount(self) -> float:
        """The factor by which each stage's reward counts less than the one before."""

    @property
    def digest(self) -> str:
        """A hash of the task."""


class Step(NamedTuple):
    """Where a batch of episodes stands. Only the simulator that made `state` can read it."""

    state: Any
    observations: Ints  # [agents, episodes]
    rewards: Floats  # [episodes]; 0 before the first decision
    ended: np.ndarray[Any, np.dtype[np.bool_]]  # [episodes]; the horizon is not the simulator's


class Simulator(Team, Protocol):
    """Samples a team's episodes, in indices. It keeps no episode and no generator."""

    @property
    def variable_sizes(self) -> tuple[int, ...]:
        """The number of values of each state variable."""

    def begin(self, count: int, rng: np.random.Generator) -> Step:
        """Draw the first states and observations of `count` episodes."""

    def step(self, state: Any, actions: Ints, rng: np.random.Generator) -> Step:
        """Make one decision in each episode. `actions` is `[agents, episodes]`."""

    def begin_one(self, rng: np.random.Generator) -> tuple[Any, list[int]]:
        """`begin` for one episode, without the cost of arrays: a state and the observations."""

    def step_one(
        self, state: Any, actions: Sequence[int], rng: np.random.Generator
    ) -> tuple[Any, list[int], float, bool]:
        """`step` for one episode: the fields of `Step`, as plain values."""

    def variables(self, state: Any) -> Ints:
        """`[variables, episodes]`, the values of the state variables."""

    def local_rewards(self, state: Any, rewards: Floats) -> Floats:
        """`[agents, episodes]`, the part of the last step's `rewards` that is near each agent."""


class SimulatorOf:
    """The part of a simulator that its model decides."""

    def __init__(self, team: Team, variable_sizes: Sequence[int]) -> None:
        self.actions, self.observations = team.actions, team.observations
        self.discount, self.variable_sizes = team.discount, tuple(variable_sizes)
        self._team = team

    @property
    def digest(self) -> str:
        """The model's own, which is computed on first use."""
        return self._team.digest


def action_counts(team: Team) -> tuple[int, ...]:
    """The number of actions of each agent."""
    return tuple(map(len, team.actions))


def observation_counts(team: Team) -> tuple[int, ...]:
    """The number of observations of each agent, without `start`."""
    return tuple(map(len, team.observations))
