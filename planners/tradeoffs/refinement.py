"""Local search among stochastic rules, by a sequence of linear programs.

Each step maximises the criteria's first-order model, and no probability moves by more than its
row's radius. A radius shrinks where the row moves to and fro, and all do if a step fails.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.optimize
import scipy.sparse

from decpomdp_envs.controllers.agent_rules import AgentRules
from decpomdp_envs.sparse import Bools, Floats, Ints, row_starts
from planners.runtime.budget import Budget, heed_deadline
from planners.tabular.rscpi.reduction import ReducedModel
from planners.tabular.search.plans import Space
from planners.tradeoffs.gradients import UNREACHED, Differentiator

MARGIN = 1e-9  # by which the floors are to be cleared, in units of the criteria's scales
_MOST_STEPS, _RESTORING_STEPS = 80, 8
_SETTLED = 1e-8
_FLOOR_FIRST = 1e4  # the weight of a shortfall in a step's program


class Point(NamedTuple):
    """The probabilities of all rules in one vector, and what they earn."""

    rules: Floats
    levels: Floats  # [criteria]
    gradients: Floats  # [criteria, probabilities], less the mean of each row
    masses: Floats  # [rows]


class Refiner:
    """Improves teams of one shape. Agents with the same leader have the same rules.

    Args:
        models: For each criterion, the model whose value it is, up to its entry of `factors`.
    """

    def __init__(
        self,
        models: Sequence[ReducedModel],
        factors: Floats,
        like: Sequence[AgentRules],
        loop_to: int | None,
        leaders: Sequence[int],
    ) -> None:
        memory, stages = tuple(own.memory for own in like), like[0].stages
        spaces = [Space(own, memory) for own in models]
        self._each = [Differentiator(own, stages, loop_to) for own in spaces]
        self._factors, self._like, self._leaders = factors, like, leaders
        self._work = step_work(models, memory, stages, loop_to)
        self._owners = sorted(set(leaders))
        counts = [like[own].row_start.size - 1 for own in self._owners]
        widths = np.repeat([like[own].actions * like[own].memory for own in self._owners], counts)
        self._row = np.repeat(np.arange(widths.size), widths)  # of each probability
        self._starts = row_starts(self._row, widths.size)
        self._row_edges = np.cumsum(counts)[:-1]

    def vector(self, team: Sequence[AgentRules]) -> Floats:
        """A team's probabilities. It may have less memory."""
        padded = (team[own].with_memory(self._like[own].memory) for own in self._owners)
        return np.concatenate([own.table().ravel() for own in padded])

    def team(self, rules: Floats) -> dict[int, AgentRules]:
        """The leaders' rules."""
        return {own: AgentRules.from_table(table) for own, table in self._tables(rules).items()}

    def masses(self, point: Point) -> dict[int, Floats]:
        """How often each row of each leader is used."""
        return dict(zip(self._owners, np.split(point.masses, self._row_edges), strict=True))

    def shaken(self, rules: Floats, share: float, rng: np.random.Generator) -> Floats:
        """The rules with a random sure choice in a `share` of the rows."""
        is_new = rng.random(self._starts.size - 1) < share
        return np.where(is_new[self._row], self._best(rng.random(rules.size)), rules)

    def point(self, rules: Floats, budget: Budget) -> Point:
        """Evaluate the rules."""
        heed_deadline()
        budget.spent += self._work
        tables = self._tables(rules)
        team = [tables[own] for own in self._leaders]
        shaped = [own.reshape(len(own), -1, own.shape[3] * own.shape[4]) for own in team]
        slopes = [own(shaped) for own in self._each]
        gradients = np.array([self._by_leader(own.gradients) for own in slopes])
        gradients -= np.add.reduceat(gradients * rules, self._starts[:-1], axis=1)[:, self._row]
        masses = np.sum([self._by_leader(own.masses) for own in slopes], axis=0)
        levels = self._factors * [own.value for own in slopes]
        return Point(rules, levels, self._factors[:, None] * gradients, masses)

    def climbed(self, rules: Floats, floors: Floats, prices: Floats, budget: Budget) -> Point:
        """A local optimum near `rules`, which may still miss the floors a little."""
        point, radius = self.point(rules, budget), np.full(self._starts.size - 1, 0.5)
        last_move, penalty = np.zeros(rules.size), 0.0
        for step in range(_MOST_STEPS):
            if step % 10 == 0:
                is_unused = (point.masses < 1e10 * UNREACHED)[self._row]
                greedy = self._best(prices @ point.gradients)
                point = self.point(np.where(is_unused, greedy, point.rules), budget)
            move, duals = self._move(point, floors, prices, radius, budget)
            before = _merits(point.levels, floors)
            gain, relief = _merits(point.levels + point.gradients @ move, floors) - before
            if duals.max() < _FLOOR_FIRST / 2:
                prices = duals
            least = max(1.5 * prices[prices.size - floors.size :].sum(), 1e-3)
            least = max(least, -2 * gain / relief) if relief > MARGIN else least
            penalty = max(least, (penalty + least) / 2)
            if (promised := gain + penalty * relief) < _SETTLED or (
                step > 10 and budget.exhausted()
            ):
                break
            moved = self.point(self._cleaned(point.rules + move), budget)
            if (_merits(moved.levels, floors) - before) @ (1, penalty) < 0.1 * promised:
                radius *= 0.35
                continue
            turns = np.add.reduceat(move * last_move, self._starts[:-1])
            radius = np.minimum(radius * np.where(turns < 0, 0.5, 1.5), 1)
            point, last_move = moved, move
        return point

    def restored(self, point: Point, floors: Floats, prices: Floats, budget: Budget) -> Point:
        """A point nearby that reaches the floors, by steps as short as the shortfall allows."""
        boldness = 2.0
        for _ in range(_RESTORING_STEPS):
            lacking = floors + MARGIN - point.levels[point.levels.size - floors.size :]
            if not (is_missed := lacking > 0.9 * MARGIN).any():
                break
            slopes = point.gradients[-floors.size :][is_missed]
            reach = np.maximum.reduceat(slopes, self._starts[:-1], axis=1).sum(axis=1)
            size = min(boldness * (lacking[is_missed] / (reach + 1e-100)).max(), 1)
            move, _ = self._move(point, floors, prices, np.full(point.masses.size, size), budget)
            moved = self.point(self._cleaned(point.rules + move), budget)
            before, after = (_merits(own.levels, floors)[1] for own in (point, moved))
            if after > before:
                point, boldness = moved, boldness * (4 if after < before / 10 else 1)
            else:
                boldness /= 4
        return point

    def _move(
        self, point: Point, floors: Floats, prices: Floats, radius: Floats, budget: Budget
    ) -> tuple[Floats, Floats]:
        """The best change of the probabilities to first order, and the criteria's new prices."""
        criteria, goals = point.levels.size, point.levels.size - floors.size
        free, move = self._worth_moving(point, prices), np.zeros(point.rules.size)
        rows, own_radius = (
            np.unique(self._row[free], return_inverse=True)[1],
            radius[self._row[free]],
        )
        slopes = point.gradients[:, free] * own_radius
        if not (unit := np.abs(slopes).max(initial=0)):
            return move, prices
        targets = np.append(np.full(goals, point.levels[:goals].min()), floors + MARGIN)
        # After the moves come the gain of the lowest goal, and each floor's shortfall.
        extras = -np.eye(criteria, 1 + floors.size, 1 - goals)
        extras[:goals, 0] = 1
        count, budget.spent = free.size + extras.shape[1], budget.spent + 2500 + 10 * free.size
        lowest = np.concatenate(
            (np.maximum(-point.rules[free] / own_radius, -1), [-np.inf], 0 * floors)
        )
        most_change = np.abs(slopes).sum() / unit
        found = scipy.optimize.linprog(
            np.concatenate((0 * free, [-1], np.full(floors.size, _FLOOR_FIRST))),
            np.hstack((-slopes / unit, extras)),
            np.clip((point.levels - targets) / unit, -2 * most_change, 2 * most_change),
            scipy.sparse.csr_array(
                (np.ones(free.size), (rows, np.arange(free.size))), (rows[-1] + 1, count)
            ),
            np.zeros(rows[-1] + 1),
            np.column_stack((lowest, np.where(np.arange(count) < free.size, 1, np.inf))),
            options={"presolve": False},
        )
        if not found.success:
            return move, prices
        move[free] = found.x[: free.size] * own_radius
        return move, -found.ineqlin.marginals

    def _worth_moving(self, point: Point, prices: Floats) -> Ints:
        """In the rows that are used: the present choices, and the best for each criterion."""
        wanted = point.rules > 0
        for slopes in (prices @ point.gradients, *point.gradients):
            wanted |= self._best(slopes) & (slopes > 1e-14)
        has_choice = np.add.reduceat(wanted * 1, self._starts[:-1]) > 1
        return np.flatnonzero(wanted & has_choice[self._row])

    def _best(self, scores: Floats) -> Bools:
        """True for the first highest score of each row."""
        is_top = scores == np.maximum.reduceat(scores, self._starts[:-1])[self._row]
        places = np.where(is_top, np.arange(scores.size), scores.size)
        return places == np.minimum.reduceat(places, self._starts[:-1])[self._row]

    def _cleaned(self, rules: Floats) -> Floats:
        rules = np.where(rules > 1e-13, rules, 0)
        return rules / np.add.reduceat(rules, self._starts[:-1])[self._row]

    def _tables(self, rules: Floats) -> dict[int, Floats]:
        parts = np.split(rules, self._starts[self._row_edges])
        return {
            own: part.reshape(like.stages, -1, like.memory, like.actions, like.memory)
            for own, part in zip(self._owners, parts, strict=True)
            for like in [self._like[own]]
        }

    def _by_leader(self, arrays: Sequence[Floats]) -> Floats:
        pairs = list(zip(self._leaders, arrays, strict=True))
        sums = (np.sum([own for k, own in pairs if k == owner], axis=0) for owner in self._owners)
        return np.concatenate([own.ravel() for own in sums])


def step_work(
    models: Sequence[ReducedModel], memory: tuple[int, ...], stages: int, loop_to: int | None
) -> float:
    """The work of one evaluation, in the units of `Budget`."""
    choices, lap = (
        float(np.dot(models[0].actions, memory)),
        0 if loop_to is None else stages - loop_to,
    )
    work = 0.0
    for reduced in models:
        cost = Space(reduced, memory).cost
        entries = reduced.entry_pair.size * np.prod(memory, dtype=float)
        a_stage = (
            40 + cost.cells * (15 + choices) / 60 + entries / 300 + cost.situations * choices / 50
        )
        work += 400 + 2500 * bool(lap) + a_stage * (stages + 10 * lap)
    return work


def _merits(levels: Floats, floors: Floats) -> Floats:
    """The lowest goal, and minus the sum of the shortfalls."""
    goals = levels.size - floors.size
    return np.array([levels[:goals].min(), np.minimum(levels[goals:] - floors - MARGIN, 0).sum()])
