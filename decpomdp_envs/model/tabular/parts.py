"""What a builder or a reader hands over to become a model."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from numpy.typing import ArrayLike

from decpomdp_envs import limits
from decpomdp_envs.errors import ModelError
from decpomdp_envs.model.names import CountOrNames, Names, count_of, counts_by_agent, names_of
from decpomdp_envs.model.tabular.metrics import Column
from decpomdp_envs.model.tabular.tables import Entries, FirstEntries


class Parts(NamedTuple):
    """A model before validation."""

    states: CountOrNames
    actions: Sequence[CountOrNames]
    observations: Sequence[CountOrNames]
    entries: Entries
    start: ArrayLike | FirstEntries
    terminal: ArrayLike | None = None  # [states]; any entries of their rows are dropped
    allowed: Any = None  # a mask for each agent
    metrics: Mapping[str, Column] = {}
    agents: Sequence[object] = ()  # their names, if they have any
    row_samples: ArrayLike | None = None  # of an estimate, for each joint action and state
    step_limit: int | None = None
    markov: bool = True

    def names(self) -> tuple[Names, tuple[Names, ...], tuple[Names, ...]]:
        """The checked names of the states, and of each agent's actions and observations."""
        return checked_names(self.states, self.actions, self.observations)


def checked_names(
    states: CountOrNames, actions: Sequence[CountOrNames], observations: Sequence[CountOrNames]
) -> tuple[Names, tuple[Names, ...], tuple[Names, ...]]:
    """Turn counts or lists into names, once the sizes are known to be within the limits."""
    action_counts = counts_by_agent(actions, "actions")
    observation_counts = counts_by_agent(observations, "observations")
    if len(action_counts) != len(observation_counts):
        raise ModelError(
            f"actions are given for {len(action_counts)} agents and observations for "
            f"{len(observation_counts)}; give both for every agent"
        )
    limits.require_model_size(count_of(states, "states"), action_counts, observation_counts)
    return (
        names_of(states, "the states"),
        tuple(names_of(given, f"the actions of agent {i}") for i, given in enumerate(actions)),
        tuple(
            names_of(given, f"the observations of agent {i}")
            for i, given in enumerate(observations)
        ),
    )
