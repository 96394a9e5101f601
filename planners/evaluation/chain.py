"""The Markov chain that a controller makes of a model, over the nodes it reaches.

A node is a state with each agent's signal and memory, packed into one integer key. The signal is
the agent's observation before it acts, and its action afterwards. A stage is one `Branching` for
each agent and then one for the transition, so the joint rule is never formed.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from decpomdp_envs import Controller, DecPOMDP
from decpomdp_envs.accessors import first_of, outcomes_of, rules_of
from decpomdp_envs.errors import TooLargeError
from decpomdp_envs.model.protocols import observation_counts
from decpomdp_envs.sparse import Bools, Floats, Ints, frozen


class Branching(NamedTuple):
    """Node `n` moves to key `base[n] + shift[e]`, for each entry `e` of row `rows[n]`."""

    rows: Ints  # [nodes]
    base: Ints  # [nodes]
    row_start: Ints  # [rows + 1]
    shift: Ints  # [entries]
    probability: Floats  # [entries]
    reward: Floats  # [entries]

    def lengths(self) -> Ints:
        """The number of branches of each node."""
        return self.row_start[self.rows + 1] - self.row_start[self.rows]


class Chain:
    """Packs nodes into keys, and says how keys branch. The controller must fit the model."""

    def __init__(self, model: DecPOMDP, controller: Controller) -> None:
        self._model = model
        self._rules = rules_of(controller)
        self._signals = [max(rules.observations + 1, rules.actions) for rules in self._rules]
        # A key's digits, from the lowest: the state, each agent's signal, and each agent's memory.
        radices = [len(model.states), *self._signals, *controller.memory]
        if math.prod(radices) >= 2**63:
            raise TooLargeError(
                "the team has too many combinations of state, observation and memory to number "
                "(over 2^63); use less memory, or estimate the value with `planners.simulate`"
            )
        units = [math.prod(radices[:position]) for position in range(1, len(radices))]
        self._signal_unit = units[: model.num_agents]
        self._memory_unit = units[model.num_agents :]
        self._choice_shift = [
            rules.action * signal_unit + rules.next_memory * memory_unit
            for rules, signal_unit, memory_unit in zip(
                self._rules, self._signal_unit, self._memory_unit, strict=True
            )
        ]
        most_entries = max(rules.action.size for rules in self._rules)
        self._no_reward = frozen(np.zeros(most_entries), float)
        outcomes = outcomes_of(model)
        by_agent = np.unravel_index(outcomes.observation, observation_counts(model))
        self._outcome_shift = outcomes.next_state + sum(
            observation * unit
            for observation, unit in zip(by_agent, self._signal_unit, strict=True)
        )

    def first(self) -> tuple[Ints, Floats]:
        """The keys at the first decision, and their probabilities."""
        first = first_of(self._model)
        return first.state + first.observations @ self._signal_unit, first.probability

    def state(self, keys: Ints) -> Ints:
        """The state of each node."""
        return keys % len(self._model.states)

    def has_ended(self, keys: Ints) -> Bools:
        """Whether each node's state is terminal."""
        terminal = self._model.terminal
        return np.zeros(keys.shape, bool) if terminal is None else terminal[self.state(keys)]

    def signal(self, keys: Ints, agent: int) -> Ints:
        """The agent's observation at each node, or its action once it has acted."""
        return keys // self._signal_unit[agent] % self._signals[agent]

    def memory(self, keys: Ints, agent: int) -> Ints:
        """The agent's memory at each node."""
        return keys // self._memory_unit[agent] % self._rules[agent].memory

    def without_memory(self, keys: Ints) -> Ints:
        """The key of each node with every memory set to 0."""
        return keys % self._memory_unit[0]

    def steps(self, stage: int, forget: bool = False) -> list[Callable[[Ints], Branching]]:
        """The parts of the controller's stage `stage`, in order. The last is the transition.

        With `forget` every next memory is 0, which saves work where nothing follows.
        """
        agents = range(len(self._rules))
        decisions = (partial(self._decision, agent, stage, forget) for agent in agents)
        return [*decisions, self._transition]

    def _decision(self, agent: int, stage: int, forget: bool, keys: Ints) -> Branching:
        rules = self._rules[agent]
        observation = self.signal(keys, agent)
        memory = self.memory(keys, agent)
        return Branching(
            rules.row(stage, observation, memory),
            keys - observation * self._signal_unit[agent] - memory * self._memory_unit[agent],
            rules.row_start,
            rules.action * self._signal_unit[agent] if forget else self._choice_shift[agent],
            rules.probability,
            self._no_reward,
        )

    def _transition(self, keys: Ints) -> Branching:
        joint_action = np.zeros_like(keys)
        for agent, rules in enumerate(self._rules):
            joint_action = joint_action * rules.actions + self.signal(keys, agent)
        outcomes = outcomes_of(self._model)
        return Branching(
            joint_action * len(self._model.states) + self.state(keys),
            keys - self.without_memory(keys),
            outcomes.row_start,
            self._outcome_shift,
            outcomes.probability,
            outcomes.reward,
        )
