"""Occupancies: what a team's past decision rules make of the state and the agents' histories.

An agent's *type* is a cluster of its histories. Histories share a type when they give the same
distribution over the state and the other agents' types, which loses no value (Oliehoek, Whiteson
and Spaan, 2009). A *rule* is an array `[agent, type]` of actions, in which `NO_ACTION` leaves a
type out.
"""

import math
from typing import NamedTuple

import numpy as np

from decpomdp_envs import DecPOMDP
from decpomdp_envs.accessors import first_of, outcomes_of
from decpomdp_envs.model.protocols import action_counts, observation_counts
from decpomdp_envs.sparse import Floats, Ints, frozen
from planners.runtime.compiling import allocating, inlined, kernel

NO_ACTION = -1
MAX_ENTRIES = 200_000
MAX_TYPES = 4096
_SAME = 1e-12  # probabilities whose ratio is this near to 1 differ only by rounding


class OutcomeArrays(NamedTuple):
    """A model as the kernels read it. Row `a * states + s` lists what follows `s` and `a`."""

    row_start: Ints  # [rows + 1]
    next_state: Ints  # [entries]
    observation: Ints  # [entries], a joint one
    probability: Floats  # [entries]
    reward: Floats  # [joint action, state]
    actions: Ints  # [agents]
    observations: Ints  # [agents]
    discount: float

    @classmethod
    def of(cls, model: DecPOMDP, centre: float) -> "OutcomeArrays":
        """The outcomes of `model`, with its rewards counted from `centre`."""
        table = outcomes_of(model)
        return cls(
            table.row_start,
            table.next_state,
            table.observation,
            table.probability,
            frozen(model.expected_reward - centre, float),
            frozen(action_counts(model), np.int64),
            frozen(observation_counts(model), np.int64),
            model.discount,
        )


class Occupancy(NamedTuple):
    """Discounted probabilities of the agents' types and the state.

    A key is a number whose digits are each agent's type and then the state. Each agent's types are
    numbered from the most probable down.
    """

    keys: Ints  # [entries], ascending
    mass: Floats  # [entries]
    types: Ints  # [agents], how many each has

    def fingerprint(self) -> bytes:
        """Bytes that are equal for two occupancies only if they differ by no more than rounding."""
        rounded = (self.mass.view(np.int64) + 128) >> 8
        return self.types.tobytes() + self.keys.tobytes() + rounded.tobytes()


class StageArrival(NamedTuple):
    """An occupancy, and how the agents came to it.

    `labels[i, old * Y + y]` is the type of agent `i` after type `old` and observation `y` of its
    `Y`, or -1 if that cannot happen. At the first stage it is `labels[i, y]`.
    """

    reward: float  # of the stage before
    occupancy: Occupancy
    labels: Ints


def first_step(model: DecPOMDP) -> StageArrival | None:
    """The occupancy at the first decision, or None if it is too large."""
    first = first_of(model)
    states = len(model.states)
    types = np.array(observation_counts(model)) + 1
    if first.state.size > MAX_ENTRIES or types.max() > MAX_TYPES:
        return None
    if math.prod(types.tolist()) * states >= 2**62:
        return None
    keys = np.ravel_multi_index((*first.observations.T, first.state), (*types, states))
    return clustered(keys, first.probability.copy(), types, states)


def advance(outcomes: OutcomeArrays, occupancy: Occupancy, rule: Ints) -> StageArrival | None:
    """Apply `rule` for one stage. Returns None if the next occupancy is too large."""
    fits, reward, keys, mass, types = _successors(outcomes, occupancy, rule)
    return clustered(keys, mass, types, outcomes.reward.shape[1], reward) if fits else None


def clustered(
    keys: Ints, mass: Floats, types: Ints, states: int, reward: float = 0.0
) -> StageArrival:
    """The occupancy of entries in any order, with equivalent types merged. Overwrites `types`."""
    keys, mass, types, labels = _clustered(keys, mass, types, states)
    return StageArrival(reward, Occupancy(keys, mass, types), labels)


@kernel
def _successors(
    outcomes: OutcomeArrays, occupancy: Occupancy, rule: Ints
) -> tuple[bool, float, Ints, Floats, Ints]:
    """Whether the successors fit, the stage's reward, and the successors, not yet clustered.

    An agent's next type is `type * observations + observation`.
    """
    row_start, next_state, observation, chance, reward, actions, observations, discount = outcomes
    keys, mass, types = occupancy
    states = reward.shape[1]
    agents = types.size
    next_types = types.copy()
    key_range = float(states)
    fits = True
    for agent in range(agents):
        next_types[agent] *= observations[agent]
        key_range *= next_types[agent]
        fits = fits and next_types[agent] <= MAX_TYPES

    rows = np.empty(keys.size, np.int64)  # of the model; negative if the rule leaves the entry out
    bases = np.empty(keys.size, np.int64)  # the next key, were the state and all observations 0
    count = 0
    earned = 0.0
    for n in range(keys.size):
        digits, state = divmod(keys[n], states)
        joint_action = base = 0
        action_unit = 1
        key_unit = states
        is_left_out = False
        for agent in range(agents - 1, -1, -1):
            digits, type_ = divmod(digits, types[agent])
            is_left_out |= rule[agent, type_] == NO_ACTION
            joint_action += rule[agent, type_] * action_unit
            base += type_ * observations[agent] * key_unit
            action_unit *= actions[agent]
            key_unit *= next_types[agent]
        rows[n] = -1 if is_left_out else joint_action * states + state
        bases[n] = base
        if not is_left_out:
            count += row_start[rows[n] + 1] - row_start[rows[n]]
            earned += mass[n] * reward[joint_action, state]
    if not fits or key_range >= 2.0**62 or count > MAX_ENTRIES:
        return False, earned, keys, mass, next_types

    next_keys = np.empty(count, np.int64)
    next_mass = np.empty(count)
    count = 0
    for n in range(keys.size):
        if rows[n] < 0:
            continue
        for e in range(row_start[rows[n]], row_start[rows[n] + 1]):
            key = bases[n] + next_state[e]
            digits = np.int64(observation[e])
            key_unit = states
            for agent in range(agents - 1, -1, -1):
                digits, observed = divmod(digits, observations[agent])
                key += observed * key_unit
                key_unit *= next_types[agent]
            next_keys[count] = key
            next_mass[count] = discount * mass[n] * chance[e]
            count += 1
    return True, earned, next_keys, next_mass, next_types


@kernel
def _clustered(
    keys: Ints, mass: Floats, types: Ints, states: int
) -> tuple[Ints, Floats, Ints, Ints]:
    """Merge equivalent types, one agent after another. Overwrites `types`.

    In sorted keys, the entries of each value of the leading digit lie together, and are easy to
    compare. So the digits rotate: an agent's type leads, and its new type goes in as the last one.
    """
    key_range = states
    most_types = 0
    for count in types:
        key_range *= count
        most_types = max(most_types, count)
    labels = np.full((types.size, most_types), -1, np.int64)
    keys, mass = _summed(keys, mass)
    state_unit = 1
    for agent in range(types.size):
        unit = key_range // types[agent]
        types[agent] = _label(keys, mass, unit, labels[agent, : types[agent]])
        for n in range(keys.size):
            old_type, digits = divmod(keys[n], unit)
            keys[n] = digits * types[agent] + labels[agent, old_type]
        key_range = unit * types[agent]
        state_unit *= types[agent]
        if agent == types.size - 1:  # the state now leads, and goes back to the end
            for n in range(keys.size):
                keys[n] = keys[n] % state_unit * states + keys[n] // state_unit
        keys, mass = _summed(keys, mass)
    return keys, mass, types, labels


@allocating
def _label(keys: Ints, mass: Floats, unit: int, labels: Ints) -> int:
    """Give one label to leading digits whose entries are proportional, and count the labels."""
    size = labels.size
    start = np.zeros(size + 1, np.int64)
    total = np.zeros(size)
    for n in range(keys.size):
        start[keys[n] // unit + 1] += 1
        total[keys[n] // unit] += mass[n]
    leaders = np.empty(size, np.int64)  # the first digit of each cluster
    weight = np.zeros(size)
    count = 0
    for digit in range(size):
        length = start[digit + 1]
        start[digit + 1] += start[digit]
        if length == 0:
            continue
        cluster = 0
        while cluster < count and not _is_proportional(
            keys, mass, start, total, unit, digit, leaders[cluster]
        ):
            cluster += 1
        if cluster == count:
            leaders[count] = digit
            count += 1
        labels[digit] = cluster
        weight[cluster] += total[digit]
    for digit in range(size):
        if labels[digit] >= 0:
            labels[digit] = _rank_by_weight(weight, count, labels[digit])
    return max(count, 1)


@inlined
def _is_proportional(
    keys: Ints, mass: Floats, start: Ints, total: Floats, unit: int, one: int, other: int
) -> bool:
    """Whether two leading digits give the same distribution over the other digits."""
    if start[one + 1] - start[one] != start[other + 1] - start[other]:
        return False
    for m in range(start[one], start[one + 1]):
        n = m - start[one] + start[other]
        p = mass[m] / total[one]
        q = mass[n] / total[other]
        if keys[m] - keys[n] != (one - other) * unit or abs(p - q) > _SAME * p:
            return False
    return True


@inlined
def _rank_by_weight(weight: Floats, count: int, cluster: int) -> int:
    """How many of `count` clusters are heavier, or as heavy and earlier."""
    rank = 0
    for other in range(count):
        is_earlier_tie = weight[other] == weight[cluster] and other < cluster
        if weight[other] > weight[cluster] or is_earlier_tie:
            rank += 1
    return rank


@allocating
def _summed(keys: Ints, mass: Floats) -> tuple[Ints, Floats]:
    """Sort by key, add up the masses of equal keys, and drop zeros."""
    distinct = np.empty(keys.size, np.int64)
    totals = np.empty(keys.size)
    count = 0
    for n in np.argsort(keys, kind="mergesort"):
        if count and distinct[count - 1] == keys[n]:
            totals[count - 1] += mass[n]
        elif mass[n] > 0:
            distinct[count] = keys[n]
            totals[count] = mass[n]
            count += 1
    return distinct[:count].copy(), totals[:count].copy()
