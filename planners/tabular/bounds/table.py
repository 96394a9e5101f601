"""Upper bounds on what a team can earn once a belief is common knowledge."""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse

from decpomdp_envs import DecPOMDP
from decpomdp_envs.accessors import first_of
from decpomdp_envs.sparse import Floats, Ints
from planners.runtime.budget import Budget
from planners.runtime.compiling import inlined, kernel
from planners.runtime.value_scale import ValueScale
from planners.tabular.bounds.qmdp import FullView
from planners.tabular.maa.game import Game
from planners.tabular.maa.occupancy import Occupancy, OutcomeArrays

_MAX_CELLS = 12_000_000  # of each of the two large arrays
_MAX_STAGES = 5000
_GAINS_WORK = 2e5
_MAX_BELIEFS = 3000
_MAX_BELIEF_ENTRIES = 200_000
_MAX_GAME_CELLS = 2_000_000
_MAX_OPERATIONS = 200_000_000  # of one call, so that the clock and Ctrl-C are heeded


class TableArrays(NamedTuple):
    """What searches read and passes write. Beliefs are the points that are not states."""

    corners: Floats  # [stages, states, joint actions], the bounds at the states
    savings: Floats  # [stages, beliefs, joint actions], below the interpolation of the corners
    belief_start: Ints  # [beliefs + 1]
    support: Ints  # [entries], each belief's states, ascending
    chance: Floats  # [entries]
    # The beliefs with the same first state form a linked list, which ends with -1.
    head: Ints  # [states]
    link: Ints  # [beliefs]


class BoundTable:
    """For each stage, *point* and first joint action, a bound on the value from there on.

    Points are beliefs. The first are the states themselves, and others are added as they are met.
    The value is convex in the belief, so the points bound every other belief by sawtooth
    interpolation. The table starts as Q-MDP, and its entries only fall.

    Attributes:
        stages: The number of stages with entries: one for an infinite horizon, and fewer than the
            horizon where they would not fit in memory. Q-MDP stands for the later ones.
        scale: Every value here is counted from `scale.offset`.
        tie: The search takes values that differ by less as equal.
    """

    def __init__(self, model: DecPOMDP, horizon: int | float, budget: Budget) -> None:
        self.scale = ValueScale.of(model, horizon)
        self.horizon = horizon
        self.budget = budget
        self.outcomes = OutcomeArrays.of(model, self.scale.centre)
        actions, self.states = model.expected_reward.shape
        stage_size = max(actions * self.states, self.outcomes.probability.size // 30)
        fitting = min(max(_MAX_CELLS // stage_size, 1), _MAX_STAGES)
        self.stages = 1 if horizon == math.inf else min(int(horizon), fitting)
        self._view = FullView(model, self.outcomes.reward, budget)
        self._beyond = self._view.values(horizon - self.stages)
        corners = np.empty((self.stages, self.states, actions))
        following = self._beyond
        for stage in reversed(range(self.stages)):
            corners[stage] = self._view.backup(following)
            following = corners[stage].max(axis=1)
        room = min(_MAX_CELLS // (self.stages * actions), _MAX_BELIEFS)
        self.arrays = TableArrays(
            corners,
            savings=np.zeros((self.stages, room, actions)),
            belief_start=np.zeros(room + 1, np.int64),
            support=np.zeros(_MAX_BELIEF_ENTRIES, np.int64),
            chance=np.zeros(_MAX_BELIEF_ENTRIES),
            head=np.full(self.states, -1),
            link=np.full(room, -1),
        )
        self._points: dict[bytes, int] = {}
        # A good policy's losses are at most its gains and the size of its value together, so those
        # two measure the numbers that are added up, however large a penalty it avoids.
        gains = FullView(model, np.maximum(self.outcomes.reward, 0), Budget(None, _GAINS_WORK))
        self._gains = float(model.start @ gains.values(horizon))
        typical = max(self._gains, abs(self.first_bound(model)), self.scale.step)
        self.tie = min(1e-12 * typical, 1e-7 * self.scale.step)

    def margin(self, value: float) -> float:
        """What rounding and ties may have taken from a bound of this size."""
        rounding = self.scale.rounding(value + self.scale.offset)
        return 1e-12 * (self._gains + abs(value)) + self.tie + rounding

    def proven(self, value: float) -> float:
        """A bound of the search in the model's own units, with its margin."""
        return value + self.scale.offset + self.margin(value)

    def is_sharp(self, value: float) -> bool:
        """Whether a finished search proves its `value` optimal. Huge rewards may blur it."""
        return self.scale.is_negligible(self.margin(value), value + self.scale.offset)

    def covers(self, stage: int) -> bool:
        """Whether the table has entries for decision number `stage`."""
        return stage < self.stages or self.horizon == math.inf

    def first_bound(self, model: DecPOMDP) -> float:
        """The bound of the states' entries alone, with the first observations shared."""
        first = first_of(model)
        joint = np.ravel_multi_index(first.observations.T, self.outcomes.observations + 1)
        _, observation = np.unique(joint, return_inverse=True)
        beliefs = scipy.sparse.csr_array(
            (first.probability, (observation, first.state)), (observation.max() + 1, self.states)
        )
        corners = self.arrays.corners[0]
        if beliefs.shape[0] * corners.shape[1] > _MAX_CELLS:
            return float(model.start @ corners.max(axis=1))
        return float((beliefs @ corners).max(axis=1).sum())

    def game(self, occupancy: Occupancy, stage: int, rare: float) -> Game | None:
        """The game at an occupancy, without types of mass below `rare`. None if it is too large."""
        fits, operations, *fields = _game(
            self.arrays, min(stage, self.stages - 1), occupancy, self.outcomes.actions, rare
        )
        self.budget.spent += 8 + operations / 700
        return Game(*fields) if fits else None

    def point(self, support: Ints, chance: Floats) -> int | None:
        """The number of a belief, which is added if it is new. None if the table is full."""
        if support.size == 1:
            return int(support[0])
        arrays = self.arrays
        name = support.tobytes() + chance.round(10).tobytes()
        count = len(self._points)
        first = arrays.belief_start[count]
        end = first + support.size
        if name not in self._points and count < arrays.link.size and end <= arrays.support.size:
            arrays.support[first:end] = support
            arrays.chance[first:end] = chance
            arrays.belief_start[count + 1] = end
            arrays.link[count] = arrays.head[support[0]]
            arrays.head[support[0]] = count
            self._points[name] = self.states + count
        return self._points.get(name)

    def belief(self, point: int) -> tuple[Ints, Floats]:
        """The states that a point allows, and their probabilities."""
        if point < self.states:
            return np.array([point]), np.ones(1)
        number = point - self.states
        first, end = self.arrays.belief_start[number : number + 2]
        return self.arrays.support[first:end].copy(), self.arrays.chance[first:end].copy()

    def read(self, stage: int) -> Floats:
        """A stage's bounds `[point, joint action]`, after a Q-MDP backup from the next stage."""
        corners = self.arrays.corners
        later = min(stage + 1, self.stages - 1)
        following = corners[later].max(axis=1) if self.covers(stage + 1) else self._beyond
        beliefs = self._beliefs()
        at_beliefs = beliefs @ corners[stage] - self.arrays.savings[stage, : beliefs.shape[0]]
        at_states = np.minimum(corners[stage], self._view.backup(following))
        self.budget.spent += 200 + (beliefs.nnz + len(at_beliefs)) * at_beliefs.shape[1] / 200
        return np.vstack((at_states, np.minimum(at_beliefs, beliefs @ at_states)))

    def write(self, stage: int, bounds: Floats) -> None:
        """Store what `read` returned, with some entries lowered."""
        corners = self.arrays.corners
        corners[stage] = bounds[: self.states]
        count = len(bounds) - self.states
        interpolated = (self._beliefs() @ corners[stage])[:count]
        self.arrays.savings[stage, :count] = np.maximum(interpolated - bounds[self.states :], 0)

    def _beliefs(self) -> scipy.sparse.csr_array:
        start = self.arrays.belief_start[: len(self._points) + 1]
        entries = (self.arrays.chance[: start[-1]], self.arrays.support[: start[-1]], start)
        return scipy.sparse.csr_array(entries, (start.size - 1, self.states))


@kernel
def _game(
    arrays: TableArrays, stage: int, occupancy: Occupancy, actions: Ints, rare: float
) -> tuple[bool, int, Ints, Ints, Floats, Ints, Ints, float]:
    """Whether the game fits, the operations done, and the fields of a `Game`.

    A joint type's payoffs are the table's bounds at its belief, as if that were common knowledge.
    """
    keys, mass, types = occupancy
    corners = arrays.corners[stage]
    states, joint_actions = corners.shape
    agents = types.size
    start = np.empty(keys.size + 1, np.int64)
    count = 0  # of the joint types
    for n in range(keys.size):
        if n == 0 or keys[n] // states != keys[n - 1] // states:
            start[count] = n
            count += 1
    start[count] = keys.size

    all_types = most_actions = 0
    for agent in range(agents):
        all_types += types[agent]
        most_actions = max(most_actions, actions[agent])
    cells = max(count * joint_actions, all_types * types[-1] * actions[-1])
    descent = count * (agents * joint_actions + all_types) * (most_actions + 1.0)  # to one rule
    fits = cells <= _MAX_GAME_CELLS and max(descent, keys.size * joint_actions) <= _MAX_OPERATIONS
    if not fits:
        count = 0

    members = np.empty((count, agents), np.int64)
    payoff = np.zeros((count, joint_actions))
    type_mass = np.zeros((agents, all_types))
    belief = np.zeros(states)  # of one joint type, not normalised
    saved = np.empty(joint_actions)
    operations = states // 4
    for joint in range(count):
        first, end = start[joint], start[joint + 1]
        total = 0.0
        for n in range(first, end):
            state = keys[n] % states
            belief[state] = mass[n]
            total += mass[n]
            for action in range(joint_actions):
                payoff[joint, action] += mass[n] * corners[state, action]
        for action in range(joint_actions):
            saved[action] = 0.0
        for n in range(first, end):
            operations = _sawtooth(arrays, stage, belief, keys[n] % states, saved, operations)
        for n in range(first, end):
            belief[keys[n] % states] = 0.0
        for action in range(joint_actions):
            payoff[joint, action] -= saved[action]
        digits = keys[first] // states
        for agent in range(agents - 1, -1, -1):
            digits, members[joint, agent] = divmod(digits, types[agent])
            type_mass[agent, members[joint, agent]] += total

    # Types are numbered from the most probable down, so the rare ones are the last.
    playing = types.copy()
    for agent in range(agents):
        while playing[agent] > 1 and type_mass[agent, playing[agent] - 1] < rare:
            playing[agent] -= 1
    plays = np.empty(count, np.int64)
    revealed = 0.0
    for joint in range(count):
        plays[joint] = 1
        for agent in range(agents):
            if members[joint, agent] >= playing[agent]:
                plays[joint] = 0
        if not plays[joint]:
            best_payoff = -np.inf
            for action in range(joint_actions):
                best_payoff = max(best_payoff, payoff[joint, action])
            revealed += best_payoff
    return fits, operations, members, start[: count + 1].copy(), payoff, plays, playing, revealed


@inlined
def _sawtooth(
    arrays: TableArrays, stage: int, belief: Floats, state: int, saved: Floats, operations: int
) -> int:
    """Raise `saved` by the points whose first state this is. Returns the operations so far.

    A belief is a mixture of some share of a point and of the states. By convexity, it saves at
    least that share of what the point saves. Any point may be left out, and the bound holds.
    """
    _, savings, belief_start, support, chance, head, link = arrays
    operations += saved.size + 20
    point = head[state]
    while point >= 0:
        share = np.inf
        e = belief_start[point]
        while share > 0 and e < belief_start[point + 1]:
            share = min(share, belief[support[e]] / chance[e])
            e += 1
        operations += 4 * (e - belief_start[point])
        if share > 0:
            for action in range(saved.size):
                saved[action] = max(saved[action], share * savings[stage, point, action])
            operations += saved.size
        point = link[point] if operations < _MAX_OPERATIONS else -1
    return operations
