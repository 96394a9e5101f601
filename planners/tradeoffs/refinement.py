"""Local search among stochastic rules, by sequential linear programming with a trust region.

All probabilities of the team lie in one vector, in *rows* that each add up to 1. A row is one
leader's choices at one stage, observation and memory state. Each step of the search does this:

1. A linear program maximises the lowest goal subject to the floors, with each criterion replaced by
   its first-order model. No probability may move by more than its row's *radius*.
2. The move is judged by its true *merit*: the lowest goal, less a penalty times the shortfalls.
3. If it gains under a tenth of what the model promised, it is dropped, and all radii shrink.
   Otherwise a radius shrinks only where the row moves to and fro, and grows elsewhere.
"""

from collections import defaultdict
from collections.abc import Sequence, Set
from typing import NamedTuple

import numpy as np
import scipy.optimize
import scipy.sparse

from decpomdp_envs.controllers.agent_rules import AgentRules
from decpomdp_envs.sparse import Bools, Floats, Ints, row_starts
from planners.runtime.budget import Budget, heed_deadline
from planners.tabular.rscpi.reduction import ReducedModel
from planners.tabular.search.plans import Space
from planners.tradeoffs.entropic_gradients import (
    WEAKEST_RISK,
    EntropicDifferentiator,
    decisions_followed,
)
from planners.tradeoffs.gradients import UNREACHED, Differentiator
from planners.tradeoffs.prices import slack_columns

MARGIN = 1e-9  # by which the floors are to be cleared, in units of the criteria's scales
_MOST_STEPS = 80
_RESTORING_STEPS = 8
_SETTLED = 1e-8  # a promised gain that is not worth a step
_SHORT_STEP = 0.01
_FLOOR_FIRST = 1e4  # the weight of a shortfall in a step's program


class Point(NamedTuple):
    """The probabilities of all rules in one vector, and what they earn."""

    rules: Floats  # [probabilities]
    levels: Floats  # [criteria]
    gradients: Floats  # [criteria, probabilities], less the mean of each row
    visits: Floats  # [rows]


class Refiner:
    """Improves teams of one shape.

    Args:
        models: For each criterion, the model whose value it is, up to its entry of `factors`.
        like: A team with the stages and the memory that all are to have.
        leader_of: For each agent, the first of those that have the same rules.
        fixed: The leaders that must keep their rules in `like`.
    """

    def __init__(
        self,
        models: Sequence[ReducedModel],
        factors: Floats,
        like: Sequence[AgentRules],
        loop_to: int | None,
        leader_of: Sequence[int],
        fixed: Set[int] = frozenset(),
    ) -> None:
        memory = tuple(rules.memory for rules in like)
        stages = like[0].stages
        self._differentiators = [
            (EntropicDifferentiator if _has_risk(model) else Differentiator)(
                Space(model, memory), stages, loop_to
            )
            for model in models
        ]
        self._factors = factors
        self._leader_of = leader_of
        self._like = {leader: like[leader] for leader in sorted(set(leader_of) - fixed)}
        self._fixed_tables = {leader: like[leader].table() for leader in fixed}
        self._work = step_work(models, memory, stages, loop_to)
        row_counts = [rules.row_start.size - 1 for rules in self._like.values()]
        choices = [rules.actions * rules.memory for rules in self._like.values()]
        self._rows = sum(row_counts)
        self._row_of = np.repeat(np.arange(self._rows), np.repeat(choices, row_counts))
        self._row_start = row_starts(self._row_of, self._rows)[:-1]
        self._leader_edges = np.cumsum(row_counts)[:-1]  # the rows at which a new leader begins

    def vector(self, team: Sequence[AgentRules]) -> Floats:
        """A team's probabilities. It may have less memory."""
        padded = (team[leader].with_memory(like.memory) for leader, like in self._like.items())
        return np.concatenate([rules.table().ravel() for rules in padded])

    def team(self, rules: Floats) -> dict[int, AgentRules]:
        """The leaders' rules."""
        tables = self._tables(rules)
        return {leader: AgentRules.from_table(table) for leader, table in tables.items()}

    def visits(self, team: Sequence[AgentRules]) -> dict[int, Floats]:
        """How often each row of each leader is used."""
        visits = self.point(self.vector(team), Budget(None)).visits
        return dict(zip(self._like, np.split(visits, self._leader_edges), strict=True))

    def shaken(self, rules: Floats, share: float, rng: np.random.Generator) -> Floats:
        """The rules with a random deterministic choice in a `share` of the rows."""
        is_new = rng.random(self._rows) < share
        return np.where(is_new[self._row_of], self._is_best(rng.random(rules.size)), rules)

    def point(self, rules: Floats, budget: Budget) -> Point:
        """Evaluate the rules."""
        heed_deadline()
        budget.spent += self._work
        tables = self._tables(rules) | self._fixed_tables
        team = []
        for leader in self._leader_of:
            stages, _, _, actions, memory = tables[leader].shape
            team.append(tables[leader].reshape(stages, -1, actions * memory))
        criteria = [differentiate(team) for differentiate in self._differentiators]
        gradients = np.array([self._by_leader(criterion.gradients) for criterion in criteria])
        gradients -= self._row_sums(gradients * rules)[:, self._row_of]
        visits = np.sum([self._by_leader(criterion.visits) for criterion in criteria], axis=0)
        levels = self._factors * [criterion.value for criterion in criteria]
        return Point(rules, levels, self._factors[:, None] * gradients, visits)

    def climbed(self, rules: Floats, floors: Floats, prices: Floats, budget: Budget) -> Point:
        """A local optimum near `rules`, which may still miss the floors a little."""
        point = self.point(rules, budget)
        radius = np.full(self._rows, 0.5)
        last_move = np.zeros(rules.size)
        penalty = 0.0
        for step in range(_MOST_STEPS):
            if step % 10 == 0:
                point = self._greedy_where_unused(point, prices, budget)
            move, duals = self._move(point, floors, prices, radius, budget)
            if duals.max() < _FLOOR_FIRST / 2:  # otherwise a floor was out of the step's reach
                prices = duals
            before = _merits(point.levels, floors)
            gain, relief = _merits(point.levels + point.gradients @ move, floors) - before
            penalty = _next_penalty(penalty, prices[prices.size - floors.size :], gain, relief)
            promised = gain + penalty * relief
            if promised < _SETTLED or (step > 10 and budget.exhausted()):
                break
            moved = self.point(self._cleaned(point.rules + move), budget)
            achieved = (_merits(moved.levels, floors) - before) @ (1, penalty)
            if achieved < 0.1 * promised:
                radius *= 0.35
                continue
            has_turned_back = self._row_sums(move * last_move) < 0
            radius = np.minimum(radius * np.where(has_turned_back, 0.5, 1.5), 1)
            point = moved
            last_move = move
        return point

    def restored(self, point: Point, floors: Floats, prices: Floats, budget: Budget) -> Point:
        """A point nearby that reaches the floors, by steps as short as the shortfall allows."""
        goals = point.levels.size - floors.size
        boldness = 2.0  # the radius, as a multiple of the least that could be enough
        for _ in range(_RESTORING_STEPS):
            shortfalls = floors + MARGIN - point.levels[goals:]
            is_missed = shortfalls > 0.9 * MARGIN
            if not is_missed.any():
                break
            slopes = point.gradients[goals:][is_missed]
            reach = np.maximum.reduceat(slopes, self._row_start, axis=1).sum(axis=1)
            radius = min(boldness * (shortfalls[is_missed] / (reach + 1e-100)).max(), 1)
            move, _ = self._move(point, floors, prices, np.full(self._rows, radius), budget)
            moved = self.point(self._cleaned(point.rules + move), budget)
            missed_before = -_merits(point.levels, floors)[1]
            missed_after = -_merits(moved.levels, floors)[1]
            if missed_after < missed_before:
                point = moved
                if missed_after > missed_before / 10:
                    boldness *= 4
            else:
                boldness /= 4
        return point

    def multipliers(self, rules: Floats, floors: Floats, prices: Floats) -> Floats | None:
        """The criteria's prices at a local optimum, or None if no short step reaches the floors.

        They are the dual variables of a short step. Its floors are eased a little, so that at a
        kink the prices are those of more slack, and not of less.
        """
        budget = Budget(None)
        point = self._greedy_where_unused(self.point(rules, budget), prices, budget)
        radius = np.full(self._rows, _SHORT_STEP)
        _, duals = self._move(point, floors - _SHORT_STEP**2, prices, radius, budget)
        return duals if duals.max() < _FLOOR_FIRST / 2 else None

    def _greedy_where_unused(self, point: Point, prices: Floats, budget: Budget) -> Point:
        """Give unused rows their best choices. That is free, and may make them worth using."""
        is_unused = (point.visits < 1e10 * UNREACHED)[self._row_of]
        greedy = self._is_best(prices @ point.gradients)
        return self.point(np.where(is_unused, greedy, point.rules), budget)

    def _move(
        self, point: Point, floors: Floats, prices: Floats, radius: Floats, budget: Budget
    ) -> tuple[Floats, Floats]:
        """The best change of the probabilities to first order, and the criteria's new prices.

        The variables are the moves of the free probabilities, in units of their radii, and then
        those of `slack_columns`. Each criterion has an inequality, and a row's moves add up to 0.
        """
        move = np.zeros(point.rules.size)
        free = self._worth_moving(point, prices)
        free_radius = radius[self._row_of[free]]
        slopes = point.gradients[:, free] * free_radius
        unit = np.abs(slopes).max(initial=0)
        if unit == 0:
            return move, prices
        budget.spent = budget.spent + 2500 + 10 * free.size

        goals = point.levels.size - floors.size
        targets = np.append(np.full(goals, point.levels[:goals].min()), floors + MARGIN)
        most_change = np.abs(slopes).sum() / unit
        slacks = slack_columns(goals, floors.size)
        variables = free.size + slacks.shape[1]
        rows, equation = np.unique(self._row_of[free], return_inverse=True)
        row_sums = (np.ones(free.size), (equation, np.arange(free.size)))
        lowest_moves = np.maximum(-point.rules[free] / free_radius, -1)
        lowest = np.concatenate((lowest_moves, [-np.inf], np.zeros(floors.size)))
        highest = np.where(np.arange(variables) < free.size, 1, np.inf)
        solution = scipy.optimize.linprog(
            c=np.concatenate((np.zeros(free.size), [-1], np.full(floors.size, _FLOOR_FIRST))),
            A_ub=np.hstack((-slopes / unit, slacks)),
            b_ub=np.clip((point.levels - targets) / unit, -2 * most_change, 2 * most_change),
            A_eq=scipy.sparse.csr_array(row_sums, (rows.size, variables)),
            b_eq=np.zeros(rows.size),
            bounds=np.column_stack((lowest, highest)),
            options={"presolve": False},
        )
        if not solution.success:
            return move, prices
        move[free] = solution.x[: free.size] * free_radius
        return move, -solution.ineqlin.marginals

    def _worth_moving(self, point: Point, prices: Floats) -> Ints:
        """In the rows that are used: the present choices, and the best for each criterion."""
        wanted = point.rules > 0
        for slopes in (prices @ point.gradients, *point.gradients):
            wanted |= self._is_best(slopes) & (slopes > 1e-14)
        has_choice = self._row_sums(wanted.astype(float)) > 1
        return np.flatnonzero(wanted & has_choice[self._row_of])

    def _is_best(self, scores: Floats) -> Bools:
        """True for the first highest score of each row."""
        is_top = scores == np.maximum.reduceat(scores, self._row_start)[self._row_of]
        places = np.where(is_top, np.arange(scores.size), scores.size)
        return places == np.minimum.reduceat(places, self._row_start)[self._row_of]

    def _row_sums(self, numbers: Floats) -> Floats:
        return np.add.reduceat(numbers, self._row_start, axis=-1)

    def _cleaned(self, rules: Floats) -> Floats:
        """The rules without the traces that rounding leaves."""
        rules = np.where(rules > 1e-13, rules, 0)
        return rules / self._row_sums(rules)[self._row_of]

    def _tables(self, rules: Floats) -> dict[int, Floats]:
        """For each leader, a view `[stage, observation, memory, action, next memory]`."""
        pieces = np.split(rules, self._row_start[self._leader_edges])
        return {
            leader: piece.reshape(like.stages, -1, like.memory, like.actions, like.memory)
            for (leader, like), piece in zip(self._like.items(), pieces, strict=True)
        }

    def _by_leader(self, by_agent: Sequence[Floats]) -> Floats:
        """One vector, in which the arrays of agents with the same rules are added up."""
        groups: dict[int, list[Floats]] = defaultdict(list)
        for leader, array in zip(self._leader_of, by_agent, strict=True):
            groups[leader].append(array)
        free_groups = (groups[leader] for leader in self._like)
        return np.concatenate([np.sum(arrays, axis=0).ravel() for arrays in free_groups])


def step_work(
    models: Sequence[ReducedModel], memory: tuple[int, ...], stages: int, loop_to: int | None
) -> float:
    """The work of one evaluation, in the units of `Budget`."""
    choices = float(np.dot(models[0].actions, memory))
    lap = 0 if loop_to is None else stages - loop_to
    overhead = 2900 if lap else 400
    work = 0.0
    for reduced in models:
        cost = Space(reduced, memory).cost
        entries = reduced.entry_pair.size * np.prod(memory, dtype=float)
        per_stage = (
            40 + cost.cells * (15 + choices) / 60 + entries / 300 + cost.situations * choices / 50
        )
        if _has_risk(reduced):
            work += overhead + 2 * per_stage * decisions_followed(stages, loop_to, reduced.discount)
        else:
            work += overhead + per_stage * (stages + 10 * lap)
    return work


def _has_risk(reduced: ReducedModel) -> bool:
    return abs(reduced.risk) >= WEAKEST_RISK


def _merits(levels: Floats, floors: Floats) -> Floats:
    """The lowest goal, and minus the sum of the shortfalls."""
    goals = levels.size - floors.size
    return np.array([levels[:goals].min(), np.minimum(levels[goals:] - floors - MARGIN, 0).sum()])


def _next_penalty(penalty: float, floor_prices: Floats, gain: float, relief: float) -> float:
    """The weight of a shortfall in the merit. It rises at once, and falls slowly.

    It must exceed the floors' prices, or missing a floor would pay. And a move that gives up value
    for the `relief` of a shortfall must count as progress.
    """
    least = max(1.5 * floor_prices.sum(), 1e-3)
    if relief > MARGIN:
        least = max(least, -2 * gain / relief)
    return max(least, (penalty + least) / 2)
