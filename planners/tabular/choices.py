"""Deterministic rules, in the one encoding that all searches use.

A choice is `action * memory + next memory`, where `memory` is the agent's number of states. That
is its place in a flattened row of a controller's table.
"""

from typing import NamedTuple

import numpy as np

from decpomdp_envs.controllers.agent_rules import AgentRules
from decpomdp_envs.sparse import Ints


class Choices(NamedTuple):
    """One agent's deterministic rules."""

    codes: Ints  # [stage, observation, memory]; -1 where any choice will do
    actions: int

    @classmethod
    def of(cls, rules: AgentRules) -> "Choices":
        """The likeliest choice of each row."""
        rules = rules.likeliest()
        codes = rules.action * rules.memory + rules.next_memory
        return cls(codes.reshape(rules.stages, -1, rules.memory), rules.actions)

    @property
    def memory(self) -> int:
        """The number of memory states."""
        return self.codes.shape[2]

    def rules(self, rng: np.random.Generator | None = None) -> AgentRules:
        """Where any choice will do, these take a random one, or with no `rng` the first."""
        codes, (stages, sights, memory) = self.codes, self.codes.shape
        other: Ints | int = 0
        if rng is not None:
            in_use = np.roll((codes >= 0).any(axis=1).sum(axis=1), -1).clip(1)[:, None, None]
            drawn = (rng.random(codes.shape) * in_use * self.actions).astype(np.int64)
            other = drawn % self.actions * memory + drawn // self.actions
        action, following = np.divmod(np.where(codes < 0, other, codes).ravel(), memory)
        arrays = (np.arange(action.size + 1), action, following, np.ones(action.size))
        for array in arrays:
            array.flags.writeable = False
        return AgentRules(stages, sights - 1, memory, self.actions, *arrays)
