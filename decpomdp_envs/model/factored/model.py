"""The model object for large teams."""

from __future__ import annotations

import dataclasses
import hashlib
import json
from functools import cached_property
from typing import Any

from decpomdp_envs.errors import checked_discount
from decpomdp_envs.model.factored import flattening
from decpomdp_envs.model.factored.network import Network
from decpomdp_envs.model.factored.simulator import FactoredSimulator
from decpomdp_envs.model.names import Names
from decpomdp_envs.model.protocols import Simulator
from decpomdp_envs.model.tabular.decpomdp import DecPOMDP


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class FactoredDecPOMDP:
    """A Dec-POMDP whose state is many variables, each with a rule that reads only a few others.

    Its size grows with the number of agents, and not exponentially in it. A model is immutable.
    Get one from `FactoredBuilder` or `load`.

    Attributes:
        discount: The factor by which each stage's reward counts less than the one before.
    """

    _network: Network
    discount: float

    @property
    def num_agents(self) -> int:
        """The number of agents."""
        return self._network.num_agents

    @cached_property
    def agents(self) -> Names:
        """The names of the agents. Environments call them `agent_0` and so on, in this order."""
        return tuple(self._network.nodes[v].name for v in self._network.actions)

    @cached_property
    def actions(self) -> tuple[Names, ...]:
        """For each agent, the names of its actions."""
        return self._values_of(self._network.actions)

    @cached_property
    def observations(self) -> tuple[Names, ...]:
        """For each agent, the names of its observations, without `start`."""
        return self._values_of(self._network.observations)

    @cached_property
    def variables(self) -> Names:
        """The names of the state variables."""
        return tuple(self._network.nodes[v].name for v in self._network.states)

    @cached_property
    def values(self) -> tuple[Names, ...]:
        """For each state variable, the names of its values."""
        return self._values_of(self._network.states)

    @cached_property
    def digest(self) -> str:
        """A SHA-256 of the model's names, discount and exact numbers."""
        names = [(node.name, node.values) for node in self._network.nodes]
        described = json.dumps([names, self.discount, self._network.digest])
        return hashlib.sha256(described.encode()).hexdigest()

    def flatten(self) -> DecPOMDP:
        """Return the same task as a `DecPOMDP`, which the same controllers fit.

        Its states are all combinations of the variables' values, with the last varying fastest.

        Raises:
            TooLargeError: At once, if the tables would be beyond the limits of a `DecPOMDP`.
        """
        return self._flat

    @cached_property
    def _flat(self) -> DecPOMDP:
        return DecPOMDP._from_parts(flattening.parts(self._network), self.discount)

    @property
    def _has_first_observations(self) -> tuple[bool, ...]:
        return flattening.observes_at_first(self._network)

    def _simulator(self) -> Simulator:
        return self._cached_simulator

    @cached_property
    def _cached_simulator(self) -> Simulator:
        return FactoredSimulator(self, self._network)

    def _with_discount(self, discount: float) -> FactoredDecPOMDP:
        return dataclasses.replace(self, discount=checked_discount(discount))

    def _values_of(self, nodes: range) -> tuple[Names, ...]:
        return tuple(self._network.nodes[v].values for v in nodes)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, FactoredDecPOMDP) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def __getstate__(self) -> dict[str, Any]:
        return {"_network": self._network, "discount": self.discount}

    def __deepcopy__(self, memo: dict[int, Any]) -> FactoredDecPOMDP:
        return self

    def __repr__(self) -> str:
        return (
            f"FactoredDecPOMDP(agents={self.num_agents}, variables={len(self.variables)}, "
            f"reward_terms={self._network.num_terms}, discount={self.discount:g})"
        )
