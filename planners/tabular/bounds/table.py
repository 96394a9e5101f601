"""Upper bounds on what a team can earn once a belief is common knowledge."""

import math

import numpy as np
import scipy.sparse

from decpomdp_envs import DecPOMDP
from decpomdp_envs.accessors import first_of
from decpomdp_envs.sparse import Floats, Ints
from planners.runtime.budget import Budget
from planners.runtime.compiling import kernel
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

    # The arrays that searches read and that passes write.
    CHANGING = ("_corners", "_savings", "_start", "_support", "_chance", "_head", "_link")

    def __init__(self, model: DecPOMDP, horizon: int | float, budget: Budget) -> None:
        self.scale, self.horizon, self.budget = ValueScale.of(model, horizon), horizon, budget
        self.outcomes = OutcomeArrays.of(model, self.scale.centre)
        actions, self.states = model.expected_reward.shape
        size = max(actions * self.states, self.outcomes.probability.size // 30)
        fitting = min(max(_MAX_CELLS // size, 1), _MAX_STAGES)
        self.stages = 1 if horizon == math.inf else min(int(horizon), fitting)
        self._view = FullView(model, self.outcomes.reward, budget)
        self._beyond = self._view.values(horizon - self.stages)
        self._corners = np.empty((self.stages, self.states, actions))
        following = self._beyond
        for stage in reversed(range(self.stages)):
            self._corners[stage] = self._view.backup(following)
            following = self._corners[stage].max(axis=1)
        # A good policy's losses are at most its gains and the size of its value together, so those
        # two measure the numbers that are added up, however large a penalty it avoids.
        gains = FullView(model, np.maximum(self.outcomes.reward, 0), Budget(None, _GAINS_WORK))
        self._gains = float(model.start @ gains.values(horizon))
        typical = max(self._gains, abs(self.first_bound(model)), self.scale.step)
        self.tie = min(1e-12 * typical, 1e-7 * self.scale.step)
        # A belief stores how far it lies below the interpolation of the states.
        room = min(_MAX_CELLS // (self.stages * actions), _MAX_BELIEFS)
        self._savings = np.zeros((self.stages, room, actions))
        self._start = np.zeros(room + 1, np.int64)
        self._support = np.zeros(_MAX_BELIEF_ENTRIES, np.int64)
        self._chance = np.zeros(_MAX_BELIEF_ENTRIES)
        # Beliefs with the same first state form a linked list.
        self._head, self._link = np.full(self.states, -1), np.full(room, -1)
        self._points: dict[bytes, int] = {}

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
        _, seen = np.unique(joint, return_inverse=True)
        beliefs = scipy.sparse.csr_array(
            (first.probability, (seen, first.state)), (seen.max() + 1, self.states)
        )
        if beliefs.shape[0] * self._corners.shape[2] > _MAX_CELLS:
            return float(model.start @ self._corners[0].max(axis=1))
        return float((beliefs @ self._corners[0]).max(axis=1).sum())

    def game(self, occupancy: Occupancy, stage: int, rare: float) -> Game | None:
        """The game at an occupancy, without types of mass below `rare`. None if it is too large."""
        layer = min(stage, self.stages - 1)
        fits, operations, *fields = _game(
            *occupancy,
            self.outcomes.actions,
            rare,
            self._corners[layer],
            self._savings[layer],
            self._start,
            self._support,
            self._chance,
            self._head,
            self._link,
        )
        self.budget.spent += 8 + operations / 700
        return Game(*fields) if fits else None

    def point(self, support: Ints, chance: Floats) -> int | None:
        """The number of a belief, which is added if it is new. None if the table is full."""
        if support.size == 1:
            return int(support[0])
        name, count = support.tobytes() + chance.round(10).tobytes(), len(self._points)
        end = self._start[count] + support.size
        if name not in self._points and count < self._link.size and end <= self._support.size:
            self._support[self._start[count] : end] = support
            self._chance[self._start[count] : end] = chance
            self._start[count + 1] = end
            self._link[count], self._head[support[0]] = self._head[support[0]], count
            self._points[name] = self.states + count
        return self._points.get(name)

    def belief(self, point: int) -> tuple[Ints, Floats]:
        """The states that a point allows, and their probabilities."""
        if point < self.states:
            return np.array([point]), np.ones(1)
        span = slice(*self._start[point - self.states : point - self.states + 2])
        return self._support[span].copy(), self._chance[span].copy()

    def read(self, stage: int) -> Floats:
        """A stage's bounds `[point, joint action]`, after a Q-MDP backup from the next stage."""
        later = min(stage + 1, self.stages - 1)
        following = self._corners[later].max(axis=1) if self.covers(stage + 1) else self._beyond
        beliefs = self._beliefs()
        known = beliefs @ self._corners[stage] - self._savings[stage, : beliefs.shape[0]]
        corners = np.minimum(self._corners[stage], self._view.backup(following))
        self.budget.spent += 200 + (beliefs.nnz + known.shape[0]) * known.shape[1] / 200
        return np.vstack((corners, np.minimum(known, beliefs @ corners)))

    def write(self, stage: int, bounds: Floats) -> None:
        """Store what `read` returned, with some entries lowered."""
        self._corners[stage] = bounds[: self.states]
        count = len(bounds) - self.states
        interpolated = (self._beliefs() @ self._corners[stage])[:count]
        self._savings[stage, :count] = np.maximum(interpolated - bounds[self.states :], 0)

    def _beliefs(self) -> scipy.sparse.csr_array:
        start = self._start[: len(self._points) + 1]
        entries = (self._chance[: start[-1]], self._support[: start[-1]], start)
        return scipy.sparse.csr_array(entries, (start.size - 1, self.states))


@kernel
def _game(
    keys: Ints,
    mass: Floats,
    types: Ints,
    actions: Ints,
    rare: float,
    corners: Floats,
    savings: Floats,
    point_start: Ints,
    support: Ints,
    chance: Floats,
    head: Ints,
    link: Ints,
) -> tuple[bool, int, Ints, Ints, Floats, Ints, Ints, float]:
    """Whether the game fits, the operations done, and the fields of a `Game`."""
    (states, joint_actions), agents = corners.shape, types.size
    start, count, all_types, widest = np.empty(keys.size + 1, np.int64), 0, 0, 0
    for n in range(keys.size):
        if n == 0 or keys[n] // states != keys[n - 1] // states:
            start[count], count = n, count + 1
    start[count] = keys.size
    for i in range(agents):
        all_types, widest = all_types + types[i], max(widest, actions[i])
    fits = max(count * joint_actions, all_types * types[-1] * actions[-1]) <= _MAX_GAME_CELLS
    descent = count * (agents * joint_actions + all_types) * (widest + 1.0)
    fits = fits and max(descent, keys.size * joint_actions) <= _MAX_OPERATIONS
    count = count if fits else 0
    members, payoff = np.empty((count, agents), np.int64), np.zeros((count, joint_actions))
    marginal, belief = np.zeros((agents, all_types)), np.zeros(states)
    saved, done = np.empty(joint_actions), states // 4
    for h in range(count):
        total = 0.0
        for n in range(start[h], start[h + 1]):
            s = keys[n] % states
            belief[s], total = mass[n], total + mass[n]
            for a in range(joint_actions):
                payoff[h, a] += mass[n] * corners[s, a]
        for a in range(joint_actions):
            saved[a] = 0.0
        for n in range(start[h], start[h + 1]):
            p, done = head[keys[n] % states], done + joint_actions + 20
            while p >= 0:
                share, e = np.inf, point_start[p]  # how much of point p the belief holds
                while share > 0 and e < point_start[p + 1]:
                    share, e = min(share, belief[support[e]] / chance[e]), e + 1
                done += 4 * (e - point_start[p])
                if share > 0:
                    for a in range(joint_actions):
                        saved[a] = max(saved[a], share * savings[p, a])
                    done += joint_actions
                p = link[p] if done < _MAX_OPERATIONS else -1
        for n in range(start[h], start[h + 1]):
            belief[keys[n] % states] = 0.0
        for a in range(joint_actions):
            payoff[h, a] -= saved[a]
        rest = keys[start[h]] // states
        for i in range(agents - 1, -1, -1):
            rest, members[h, i] = divmod(rest, types[i])
            marginal[i, members[h, i]] += total
    playing, plays, revealed = types.copy(), np.empty(count, np.int64), 0.0
    for i in range(agents):
        while playing[i] > 1 and marginal[i, playing[i] - 1] < rare:
            playing[i] -= 1
    for h in range(count):
        plays[h], most = 1, -np.inf
        for i in range(agents):
            plays[h] = plays[h] if members[h, i] < playing[i] else 0
        if not plays[h]:
            for a in range(joint_actions):
                most = max(most, payoff[h, a])
            revealed += most
    return fits, done, members, start[: count + 1].copy(), payoff, plays, playing, revealed
