"""The forward pass over one independent part of a model.

Under a controller, a part is a Markov chain. Its node before a decision is the joint memory and the
joint observation of the part's agents, with the part's state. The pass carries the distribution
over those nodes from one decision to the next, in two halves:

1. The agents decide. Each node branches into joint actions and next memories. The observation has
   then served its purpose, so nodes that differ only in it merge.
2. The part moves. Each joint action and state adds its share to the means of the features, and
   branches into next states and observations.

Merging between the halves makes the cost the sum of the two branchings, and not their product.

A node is packed into one integer, its key. In a joint index the last agent varies fastest.

    before a decision   (joint memory * joint observations + joint observation) * states + state
    after a decision    (joint memory * joint actions + joint action) * states + state
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from decpomdp_envs.accessors import first_of, outcomes_of
from decpomdp_envs.controllers.agent_rules import AgentRules
from decpomdp_envs.model.factored.independent.decomposition import Kind
from decpomdp_envs.model.protocols import observation_counts
from decpomdp_envs.sparse import Floats, Ints
from planners.evaluation.forward import require_room
from planners.evaluation.infinite import SMALLEST_WEIGHT
from planners.runtime.budget import heed_deadline
from planners.runtime.compiling import inlined, kernel, subroutine

SETTLED = 1e-14  # the share by which a probability may differ, and still count as repeated

_BYTES_PER_KEY = 32  # two `_KeyedMass`, each with a float64 and an int64


class _PartRules(NamedTuple):
    """The `AgentRules` of a part's agents, laid end to end."""

    actions: Ints  # [agents], how many each has
    memory: Ints  # [agents]
    observations: Ints  # [agents], with `start`
    joint_actions: int
    joint_observations: int
    first_row: Ints  # [agents + 1]
    row_start: Ints  # [rows + agents]; each agent has one more, for the end of its last row
    action: Ints  # [choices]
    next_memory: Ints  # [choices]
    probability: Floats  # [choices]


class _PartDynamics(NamedTuple):
    """A part's outcomes and features, both in the row `joint action * states + state`."""

    states: int
    outcome_start: Ints  # [rows + 1]
    next_state: Ints  # [outcomes]
    observation: Ints  # [outcomes], joint, as the model numbers them: without `start`
    probability: Floats  # [outcomes]
    observation_shift: Ints  # [the model's joint observations], what each adds to a key
    feature_start: Ints  # [rows + 1]
    feature: Ints  # [feature entries], which feature
    amount: Floats  # [feature entries]


class _KeyedMass(NamedTuple):
    """A distribution over keys, as a dense array with a list of the keys that are in use.

    Adding to it takes constant time, and reading it takes time only for the nodes that occur.
    Whoever reads a node sets its mass back to 0, so the array never has to be cleared.
    """

    mass: Floats  # [keys]
    listed: Ints  # [keys]; the caller counts how many of them are filled


class Fading(NamedTuple):
    """The nodes whose probability has fallen, and how much they had together."""

    keys: Ints
    mass: float


class PartPass:
    """The distribution over one part's nodes, as decisions are made.

    Attributes:
        keys: The nodes that can occur before the next decision.
        mass: The probability of each. `advance` replaces both arrays, and never changes them.
        decisions: How many have been made.
    """

    def __init__(self, kind: Kind, team: Sequence[AgentRules]) -> None:
        states = len(kind.model.states)
        observations = [rules.observations + 1 for rules in team]
        joint_actions = math.prod(rules.actions for rules in team)
        joint_memory = math.prod(rules.memory for rules in team)
        self._key_count = joint_memory * max(math.prod(observations), joint_actions) * states
        require_room(_BYTES_PER_KEY * self._key_count)

        self._team = team
        self._feature_count = kind.width
        self._rules = _part_rules(team)
        self._dynamics = _part_dynamics(kind, observations)
        self._visits = np.zeros(self._rules.row_start.size)

        first = first_of(kind.model)
        first_observation = np.ravel_multi_index(tuple(first.observations.T), observations)
        self.keys = states * first_observation + first.state
        self.mass = first.probability.copy()
        self.decisions = 0

    def advance(self, stages: Ints) -> Floats:
        """Make a decision with each stage's rules. Returns the means, `[features, decisions]`."""
        features = np.zeros((self._feature_count, stages.size))
        self.keys, self.mass = self._after(self.keys, self.mass, stages, features, self._visits)
        self.decisions += stages.size
        return features

    def successors(self, key: int, stages: Ints) -> tuple[Ints, Floats]:
        """The nodes that these stages lead to from one node, and their probabilities."""
        features = np.zeros((self._feature_count, stages.size))
        visits = np.zeros_like(self._visits)
        return self._after(np.array([key]), np.ones(1), stages, features, visits)

    def fading_since(self, keys: Ints, mass: Floats) -> Fading | None:
        """What has fallen since the distribution was this, or None if any probability has grown.

        Whole laps are a linear map with no negative entries. So if no probability has grown over
        them, none ever will, and nothing new can occur.
        """
        all_keys, place = np.unique(np.append(keys, self.keys), return_inverse=True)
        before = np.bincount(place[: keys.size], mass, all_keys.size)
        after = np.bincount(place[keys.size :], self.mass, all_keys.size)
        if (after > (1 + SETTLED) * before + SMALLEST_WEIGHT).any():
            return None
        has_fallen = after < (1 - SETTLED) * before - SMALLEST_WEIGHT
        return Fading(all_keys[has_fallen], float(before[has_fallen].sum()))

    def visits(self) -> list[Floats]:
        """For each agent, the mean number of uses so far of each `[stage, observation, memory]`."""
        by_agent = np.split(self._visits, self._rules.first_row[1:-1])
        return [
            counts[:-1].reshape(rules.stages, -1, rules.memory)
            for rules, counts in zip(self._team, by_agent, strict=True)
        ]

    def _after(
        self, keys: Ints, mass: Floats, stages: Ints, features: Floats, visits: Floats
    ) -> tuple[Ints, Floats]:
        heed_deadline()
        keys, mass = _advance(
            keys, mass, stages, self._rules, self._dynamics, self._key_count, features, visits
        )
        return keys, mass / mass.sum()  # or rounding would drift, and nothing would ever repeat


def _part_rules(team: Sequence[AgentRules]) -> _PartRules:
    first_choices = np.cumsum([0, *(rules.action.size for rules in team[:-1])])
    row_starts = [rules.row_start + first for rules, first in zip(team, first_choices, strict=True)]
    return _PartRules(
        actions=np.array([rules.actions for rules in team]),
        memory=np.array([rules.memory for rules in team]),
        observations=np.array([rules.observations + 1 for rules in team]),
        joint_actions=math.prod(rules.actions for rules in team),
        joint_observations=math.prod(rules.observations + 1 for rules in team),
        first_row=np.cumsum([0, *map(len, row_starts)]),
        row_start=np.concatenate(row_starts),
        action=np.concatenate([rules.action for rules in team]),
        next_memory=np.concatenate([rules.next_memory for rules in team]),
        probability=np.concatenate([rules.probability for rules in team]),
    )


def _part_dynamics(kind: Kind, observations: Sequence[int]) -> _PartDynamics:
    """`observations` has each agent's count with `start`, as a key counts them."""
    states = len(kind.model.states)
    outcomes = outcomes_of(kind.model)
    by_agent = np.indices(observation_counts(kind.model)).reshape(len(observations), -1)
    return _PartDynamics(
        states=states,
        outcome_start=outcomes.row_start,
        next_state=outcomes.next_state,
        observation=outcomes.observation,
        probability=outcomes.probability,
        observation_shift=states * np.asarray(np.ravel_multi_index(tuple(by_agent), observations)),
        feature_start=kind.features.row_start,
        feature=kind.features.column,
        amount=kind.features.value,
    )


@kernel
def _advance(
    keys: Ints,
    mass: Floats,
    stages: Ints,
    rules: _PartRules,
    dynamics: _PartDynamics,
    key_count: int,
    features: Floats,
    visits: Floats,
) -> tuple[Ints, Floats]:
    """Return the keys and their mass after these stages, and add to `features` and `visits`."""
    observed = _KeyedMass(np.zeros(key_count), np.empty(key_count, np.int64))
    decided = _KeyedMass(np.zeros(key_count), np.empty(key_count, np.int64))
    rows = np.zeros(rules.actions.size, np.int64)

    count = keys.size
    for node in range(count):
        observed.listed[node] = keys[node]
        observed.mass[keys[node]] = mass[node]

    for decision in range(stages.size):
        stage = stages[decision]
        count = _decide(observed, count, stage, rules, dynamics.states, rows, decided, visits)
        means = features[:, decision]
        count = _move(decided, count, dynamics, rules.joint_observations, observed, means)

    last_mass = np.empty(count)
    for node in range(count):
        last_mass[node] = observed.mass[observed.listed[node]]
    return observed.listed[:count].copy(), last_mass


@subroutine
def _decide(
    observed: _KeyedMass,
    count: int,
    stage: int,
    rules: _PartRules,
    states: int,
    rows: Ints,
    decided: _KeyedMass,
    visits: Floats,
) -> int:
    """Empty the `count` nodes of `observed` into `decided`, and return how many that has.

    `rows` is room for the row of each agent's rule at one node.
    """
    agents = rows.size
    decided_count = 0
    for node in range(count):
        key = observed.listed[node]
        mass = observed.mass[key]
        observed.mass[key] = 0.0

        # Take the key apart, from its last digit, to find each agent's rule.
        rest, state = divmod(key, states)
        joint_memory, joint_observation = divmod(rest, rules.joint_observations)
        branches = 1
        for agent in range(agents - 1, -1, -1):
            joint_memory, memory = divmod(joint_memory, rules.memory[agent])
            joint_observation, observation = divmod(joint_observation, rules.observations[agent])
            row = (stage * rules.observations[agent] + observation) * rules.memory[agent] + memory
            row += rules.first_row[agent]
            rows[agent] = row
            visits[row] += mass
            branches *= rules.row_start[row + 1] - rules.row_start[row]

        # The digits of a branch's number say which choice each agent takes from its rule.
        for branch in range(branches):
            digits = branch
            branch_mass = mass
            next_memory = 0
            joint_action = 0
            for agent in range(agents):
                choice = rules.row_start[rows[agent]]
                if digits:  # deterministic rules never pay for this division
                    digits, digit = divmod(digits, rules.row_start[rows[agent] + 1] - choice)
                    choice += digit
                next_memory = next_memory * rules.memory[agent] + rules.next_memory[choice]
                joint_action = joint_action * rules.actions[agent] + rules.action[choice]
                branch_mass *= rules.probability[choice]
            next_key = (next_memory * rules.joint_actions + joint_action) * states + state
            decided_count = _add(decided, decided_count, next_key, branch_mass)
    return decided_count


@subroutine
def _move(
    decided: _KeyedMass,
    count: int,
    dynamics: _PartDynamics,
    joint_observations: int,
    observed: _KeyedMass,
    means: Floats,
) -> int:
    """Empty the `count` nodes of `decided` into `observed`, and return how many that has.

    On the way, it adds up the mean of each feature at this decision in `means`.
    """
    rows = dynamics.outcome_start.size - 1
    observed_count = 0
    for node in range(count):
        key = decided.listed[node]
        mass = decided.mass[key]
        decided.mass[key] = 0.0
        joint_memory, row = divmod(key, rows)
        for entry in range(dynamics.feature_start[row], dynamics.feature_start[row + 1]):
            means[dynamics.feature[entry]] += mass * dynamics.amount[entry]
        base = joint_memory * joint_observations * dynamics.states
        for outcome in range(dynamics.outcome_start[row], dynamics.outcome_start[row + 1]):
            shift = dynamics.observation_shift[dynamics.observation[outcome]]
            next_key = base + shift + dynamics.next_state[outcome]
            outcome_mass = mass * dynamics.probability[outcome]
            observed_count = _add(observed, observed_count, next_key, outcome_mass)
    return observed_count


@inlined
def _add(nodes: _KeyedMass, count: int, key: int, mass: float) -> int:
    """Add mass at a key, and return the new count. Mass that has underflowed lists no node."""
    if mass > 0 and nodes.mass[key] == 0:
        nodes.listed[count] = key
        count += 1
    nodes.mass[key] += mass
    return count
