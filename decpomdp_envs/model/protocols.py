"""What controllers and environments need of a model, whichever way it is stored."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from decpomdp_envs.errors import checked_horizon
from decpomdp_envs.model.masks import Masks
from decpomdp_envs.model.names import Names
from decpomdp_envs.sparse import Bools, Floats, Ints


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

    @property
    def allowed(self) -> Masks | None:
        """Each agent's action mask, or None if no action is ever forbidden."""

    @property
    def metrics(self) -> Names:
        """The names of the metrics."""

    @property
    def has_terminal_states(self) -> bool:
        """Whether an episode may end before its horizon."""


class Step(NamedTuple):
    """Where a batch of episodes stands. Only the simulator that made `state` can read it."""

    state: Any
    observations: Ints  # [agents, episodes]
    rewards: Floats  # [episodes]; 0 before the first decision
    ended: Bools  # [episodes]; the horizon is not the simulator's
    metrics: Floats  # [metrics, episodes]


class Simulator(Team, Protocol):
    """Samples a team's episodes, in indices. It keeps no episode and no generator.

    It takes the actions as they come, without a look at the masks. An episode that has ended stays
    in its state, and earns nothing.
    """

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
    ) -> tuple[Any, list[int], float, bool, list[float]]:
        """`step` for one episode: the fields of `Step`, as plain values."""

    def replaced(self, state: Any, fresh: Any, where: Bools) -> Any:
        """The states of a batch, with those of `fresh` in some episodes."""

    def variables(self, state: Any) -> Ints:
        """The values of the state variables, as `[variables, episodes]`."""

    def local_rewards(self, state: Any, rewards: Floats) -> Floats:
        """The part of the last step's `rewards` near each agent, as `[agents, episodes]`."""


class SimulatorOf:
    """The part of a simulator that its model decides."""

    def __init__(self, team: Team, variable_sizes: Sequence[int]) -> None:
        self.actions = team.actions
        self.observations = team.observations
        self.discount = team.discount
        self.variable_sizes = tuple(variable_sizes)
        self.allowed = team.allowed
        self.metrics = team.metrics
        self.has_terminal_states = team.has_terminal_states
        self._team = team

    @property
    def digest(self) -> str:
        """The model's digest, which is computed on first use."""
        return self._team.digest


def horizon_for(team: Team, horizon: object) -> int | float:
    """Check a horizon, and cut it to the model's step limit.

    An infinite one needs a discount, terminal states or such a limit.
    """
    cut = within_step_limit(team, horizon)
    return checked_horizon(cut, team.discount, team.has_terminal_states)


def step_limit_of(team: Team) -> int | None:
    """The most steps of an episode. Only the estimate of an environment may have such a limit."""
    return getattr(team, "step_limit", None)


def within_step_limit(team: Team, horizon: object) -> object:
    """The horizon, or the model's step limit if that is shorter."""
    if (limit := step_limit_of(team)) is None:
        return horizon
    return min(checked_horizon(horizon, team.discount, ends=True), limit)


def action_counts(team: Team) -> tuple[int, ...]:
    """The number of actions of each agent."""
    return tuple(map(len, team.actions))


def observation_counts(team: Team) -> tuple[int, ...]:
    """The number of observations of each agent, without `start`."""
    return tuple(map(len, team.observations))
