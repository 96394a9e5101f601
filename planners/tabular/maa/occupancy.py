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
from planners.runtime.compiling import allocating, kernel

NO_ACTION = -1
MAX_ENTRIES = 200_000
MAX_TYPES = 4096
_SAME = 1e-12  # probabilities whose ratio is this near to 1 differ only by rounding


class OutcomeArrays(NamedTuple):
    """A model as the kernels read it. Row `a * states + s` lists what follows `s` and `a`."""

    row_start: Ints
    next_state: Ints
    observation: Ints
    probability: Floats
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
        """Equal for two occupancies only if they differ by no more than rounding."""
        rounded = (self.mass.view(np.int64) + 128) >> 8
        return self.types.tobytes() + self.keys.tobytes() + rounded.tobytes()


class Step(NamedTuple):
    """An occupancy, and how the agents came to it.

    `labels[i, old * Y + y]` is the type of agent `i` after type `old` and observation `y` of its
    `Y`, or -1 if that cannot happen. At the first stage it is `labels[i, y]`.
    """

    reward: float
    occupancy: Occupancy
    labels: Ints


def first_step(model: DecPOMDP) -> Step | None:
    """The occupancy at the first decision, or None if it is too large."""
    first, states = first_of(model), len(model.states)
    types = np.array(observation_counts(model)) + 1
    if first.state.size > MAX_ENTRIES or types.max() > MAX_TYPES:
        return None
    if math.prod(types.tolist()) * states >= 2**62:
        return None
    keys = np.ravel_multi_index((*first.observations.T, first.state), (*types, states))
    return clustered(keys, first.probability.copy(), types, states)


def advance(outcomes: OutcomeArrays, occupancy: Occupancy, rule: Ints) -> Step | None:
    """Apply `rule` for one stage. Returns None if the next occupancy is too large."""
    fits, reward, keys, mass, types = _successors(*occupancy, rule, *outcomes)
    return clustered(keys, mass, types, outcomes.reward.shape[1], reward) if fits else None


def clustered(keys: Ints, mass: Floats, types: Ints, states: int, reward: float = 0.0) -> Step:
    """The occupancy of entries in any order, with equivalent types merged. Overwrites `types`."""
    keys, mass, types, labels = _clustered(keys, mass, types, states)
    return Step(reward, Occupancy(keys, mass, types), labels)


@kernel
def _successors(
    keys: Ints,
    mass: Floats,
    types: Ints,
    rule: Ints,
    row_start: Ints,
    next_state: Ints,
    observation: Ints,
    probability: Floats,
    reward: Floats,
    actions: Ints,
    observations: Ints,
    discount: float,
) -> tuple[bool, float, Ints, Floats, Ints]:
    """Whether the successors fit, the stage's reward, and the successors, not yet clustered."""
    states, agents = reward.shape[1], types.size
    longer, span, fits = types.copy(), float(states), True
    for i in range(agents):
        longer[i] *= observations[i]
        span *= longer[i]
        fits = fits and longer[i] <= MAX_TYPES
    rows, bases = np.empty(keys.size, np.int64), np.empty(keys.size, np.int64)
    count, earned = 0, 0.0
    for n in range(keys.size):
        rest, s = divmod(keys[n], states)
        a, base, action_unit, unit = 0, 0, 1, states
        for i in range(agents - 1, -1, -1):
            rest, own = divmod(rest, types[i])
            a = -1 if a < 0 or rule[i, own] == NO_ACTION else a + rule[i, own] * action_unit
            base += own * observations[i] * unit
            action_unit, unit = action_unit * actions[i], unit * longer[i]
        rows[n], bases[n] = a * states + s, base
        if a >= 0:
            count += row_start[rows[n] + 1] - row_start[rows[n]]
            earned += mass[n] * reward[a, s]
    if not fits or span >= 2.0**62 or count > MAX_ENTRIES:
        return False, earned, keys, mass, longer
    new_keys, new_mass, count = np.empty(count, np.int64), np.empty(count), 0
    for n in range(keys.size):
        if rows[n] < 0:
            continue
        for e in range(row_start[rows[n]], row_start[rows[n] + 1]):
            key, rest, unit = bases[n] + next_state[e], np.int64(observation[e]), states
            for i in range(agents - 1, -1, -1):
                rest, y = divmod(rest, observations[i])
                key, unit = key + y * unit, unit * longer[i]
            new_keys[count], new_mass[count] = key, discount * mass[n] * probability[e]
            count += 1
    return True, earned, new_keys, new_mass, longer


@kernel
def _clustered(
    keys: Ints, mass: Floats, types: Ints, states: int
) -> tuple[Ints, Floats, Ints, Ints]:
    """Merge equivalent types, one agent after another. Overwrites `types`."""
    span, widest = states, 0
    for count in types:
        span, widest = span * count, max(widest, count)
    labels = np.full((types.size, widest), -1, np.int64)
    keys, mass = _summed(keys, mass)
    lowest = 1
    for i in range(types.size):
        # The agent's type is the leading digit. Its new type goes in as the last one.
        unit = span // types[i]
        types[i] = _label(keys, mass, unit, labels[i, : types[i]])
        for n in range(keys.size):
            own, rest = divmod(keys[n], unit)
            keys[n] = rest * types[i] + labels[i, own]
        span, lowest = unit * types[i], lowest * types[i]
        if i == types.size - 1:  # the state now leads, and goes back to the end
            for n in range(keys.size):
                keys[n] = keys[n] % lowest * states + keys[n] // lowest
        keys, mass = _summed(keys, mass)
    return keys, mass, types, labels


@allocating
def _label(keys: Ints, mass: Floats, unit: int, labels: Ints) -> int:
    """Give one label to leading digits whose entries are proportional, and count the labels."""
    size = labels.size
    start, total = np.zeros(size + 1, np.int64), np.zeros(size)
    for n in range(keys.size):
        start[keys[n] // unit + 1] += 1
        total[keys[n] // unit] += mass[n]
    leaders, weight, count = np.empty(size, np.int64), np.zeros(size), 0
    for x in range(size):
        length = start[x + 1]
        start[x + 1] += start[x]
        if length == 0:
            continue
        labels[x] = count
        for c in range(count):
            y = leaders[c]
            if start[y + 1] - start[y] != length:
                continue
            for m in range(start[x], start[x + 1]):
                n = m - start[x] + start[y]
                p, q = mass[m] / total[x], mass[n] / total[y]
                if keys[m] - keys[n] != (x - y) * unit or abs(p - q) > _SAME * p:
                    break
            else:
                labels[x] = c
                break
        if labels[x] == count:
            leaders[count], count = x, count + 1
        weight[labels[x]] += total[x]
    for x in range(size):
        own, rank = labels[x], 0
        if own >= 0:
            for c in range(count):
                if weight[c] > weight[own] or (weight[c] == weight[own] and c < own):
                    rank += 1
            labels[x] = rank
    return max(count, 1)


@allocating
def _summed(keys: Ints, mass: Floats) -> tuple[Ints, Floats]:
    """Sort by key, add up the masses of equal keys, and drop zeros."""
    out_keys, out_mass, count = np.empty(keys.size, np.int64), np.empty(keys.size), 0
    for n in np.argsort(keys, kind="mergesort"):
        if count and out_keys[count - 1] == keys[n]:
            out_mass[count - 1] += mass[n]
        elif mass[n] > 0:
            out_keys[count], out_mass[count], count = keys[n], mass[n], count + 1
    return out_keys[:count].copy(), out_mass[:count].copy()
