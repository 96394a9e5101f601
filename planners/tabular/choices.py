"""Deterministic rules, in the one encoding that all searches use.

A choice is `action * memory + next memory`, where `memory` is the agent's number of states. That
is its place in a flattened row of a controller's table.
"""

from typing import NamedTuple

import numpy as np

from decpomdp_envs.controllers.agent_rules import AgentRules
from decpomdp_envs.sparse import Ints

OPEN = -1  # in place of a choice, where any will do


class Choices(NamedTuple):
    """One agent's deterministic rules."""

    codes: Ints  # [stage, observation, memory], a choice or `OPEN`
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
        """Where any choice will do, these rules take a random one, or with no `rng` the first."""
        stages, observations, memory = self.codes.shape
        filler = 0 if rng is None else self._random_codes(rng)
        codes = np.where(self.codes < 0, filler, self.codes)
        action, next_memory = np.divmod(codes.ravel(), memory)
        arrays = (np.arange(action.size + 1), action, next_memory, np.ones(action.size))
        for array in arrays:
            array.flags.writeable = False
        return AgentRules(stages, observations - 1, memory, self.actions, *arrays)

    def _random_codes(self, rng: np.random.Generator) -> Ints:
        """A choice for every row, which leads to a memory state that the next stage uses."""
        states_used = (self.codes >= 0).any(axis=1).sum(axis=1)
        next_states = np.roll(states_used, -1).clip(1)[:, None, None]
        drawn = (rng.random(self.codes.shape) * next_states * self.actions).astype(np.int64)
        next_memory, action = np.divmod(drawn, self.actions)
        return action * self.memory + next_memory
