"""The model object for large teams."""

from __future__ import annotations

import dataclasses
import hashlib
import json
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from decpomdp_envs.errors import checked_discount
from decpomdp_envs.model.factored import endings, flattening
from decpomdp_envs.model.factored.network import ENDING, Network
from decpomdp_envs.model.factored.simulator import FactoredSimulator
from decpomdp_envs.model.masks import Masks
from decpomdp_envs.model.names import Names
from decpomdp_envs.model.protocols import Simulator
from decpomdp_envs.model.tabular.decpomdp import DecPOMDP
from decpomdp_envs.model.tabular.metrics import from_rewards
from decpomdp_envs.sparse import frozen


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class FactoredDecPOMDP:
    """A Dec-POMDP whose state is many variables, each with a rule that reads only a few others.

    Its size grows with the number of agents, and not exponentially in it. A model is immutable.
    Get one from `FactoredBuilder` or `load`.

    Attributes:
        discount: The factor by which each stage's reward counts less than the one before.
    """

    _whole: Network  # with the terms of metrics and of terminal rules
    discount: float

    @cached_property
    def _network(self) -> Network:
        """The network whose terms are those of the reward."""
        terms = self._whole.terms_named("")
        return self._whole if len(terms) == self._whole.num_terms else self._whole.with_terms(terms)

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
    def allowed(self) -> Masks | None:
        """For each agent, its action mask `[observation, action]`; None if nothing is forbidden."""
        if not any(self._whole.nodes[v].table.size for v in self._whole.actions):
            return None
        return tuple(frozen(mask, bool) for mask in self._whole.masks())

    @cached_property
    def metrics(self) -> Names:
        """The names of the metrics."""
        names = dict.fromkeys(self._whole.nodes[v].name for v in self._whole.terms)
        return tuple(name for name in names if name not in ("", ENDING))

    @cached_property
    def has_terminal_states(self) -> bool:
        """Whether an episode may end before its horizon."""
        return bool(self._whole.terms_named(ENDING))

    @cached_property
    def digest(self) -> str:
        """A SHA-256 of the model's names, discount and exact numbers."""
        names = [(node.name, node.values) for node in self._whole.nodes]
        described = json.dumps([names, self.discount, self._whole.digest])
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
        parts = flattening.parts(self._network)
        sizes = list(map(len, self.values))
        if self.has_terminal_states:
            variables = np.indices(sizes).reshape(len(sizes), -1)
            parts = parts._replace(terminal=endings.is_terminal(self._whole, variables))
        paying = {name: self._weighted(0.0, {name: 1.0}).flatten() for name in self.metrics}
        metrics = {name: from_rewards(model._outcomes) for name, model in paying.items()}
        parts = parts._replace(metrics=metrics, agents=self.agents)
        return DecPOMDP._from_parts(parts, self.discount)

    def _weighted(self, reward: float, metrics: Mapping[str, float]) -> FactoredDecPOMDP:
        """The model whose reward is a weighted sum of this one's reward and metrics."""
        terms = self._whole.terms_named(ENDING)
        for name, weight in {"": reward, **metrics}.items():
            named = self._whole.terms_named(name) if weight else []
            scaled = {id(node.table): frozen(weight * node.table, float) for node in named}
            terms += [node._replace(name="", table=scaled[id(node.table)]) for node in named]
        return FactoredDecPOMDP(self._whole.with_terms(terms), self.discount)

    @cached_property
    def _has_first_observations(self) -> tuple[bool, ...]:
        return flattening.observes_at_first(self._network)

    def _simulator(self) -> Simulator:
        return self._cached_simulator

    @cached_property
    def _cached_simulator(self) -> Simulator:
        return FactoredSimulator(self, self._whole)

    def _with_discount(self, discount: float) -> FactoredDecPOMDP:
        return dataclasses.replace(self, discount=checked_discount(discount))

    def _values_of(self, nodes: range) -> tuple[Names, ...]:
        return tuple(self._network.nodes[v].values for v in nodes)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, FactoredDecPOMDP) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def __getstate__(self) -> dict[str, Any]:
        return {"_whole": self._whole, "discount": self.discount}

    def __deepcopy__(self, memo: dict[int, Any]) -> FactoredDecPOMDP:
        return self

    def __repr__(self) -> str:
        return (
            f"FactoredDecPOMDP(agents={self.num_agents}, variables={len(self.variables)}, "
            f"reward_terms={self._network.num_terms}, discount={self.discount:g})"
        )
