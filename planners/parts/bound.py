"""An upper bound as a sum over independent parts, with a price on each limit.

Whatever the prices, a controller that keeps the limits earns at most the best priced value of each
part, plus the priced limits (Walraven and Spaan, 2018). A term that reads several parts counts at
its best. The parts' priced values are bounded in three ways, each tighter than the last:

1. by the largest reward, at every decision;
2. by an MDP on an ever finer grid of beliefs, which is also where the prices are chosen;
3. by the bounds for tabular models, at the last prices.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse

from decpomdp_envs import DecPOMDP, load
from decpomdp_envs.accessors import outcomes_of, weighted, with_rewards
from decpomdp_envs.model.factored.independent.decomposition import Decomposition
from decpomdp_envs.sparse import Floats, entry_rows
from planners.evaluation.infinite import cut_horizon
from planners.runtime.budget import Budget
from planners.runtime.constraints import Limit
from planners.runtime.unmasking import original_rows, unmasked
from planners.runtime.value_scale import total_weight
from planners.tabular.bounds.belief_grid import Grid, grid_of
from planners.tabular.bounds.qmdp import upper_values
from planners.tradeoffs.prices import MixtureProgram

_RESOLUTIONS = (1, 4, 16, 32, 64, 128)
_MOST_GRID_ENTRIES = 3e7  # that one grid passes through as it is made
_MOST_ENTRIES = 1e8  # the same, for the grids of all kinds together
_MOST_PRICES = 40  # that are tried on one grid
_MOST_PRICED_STAGES = 1000
_FEW_KINDS = 8  # of parts with one agent, that each get a tabular bound
_LAST_WORK = 1e6  # that the bound at the last prices may take beyond the budget
_ROUNDING = 1e-13

TabularBound = Callable[[DecPOMDP, Budget], tuple[float, bool]]  # and whether it is the optimum


class AlikeParts(NamedTuple):
    """All the parts of one kind."""

    model: DecPOMDP  # without masks
    amounts: Floats  # [joint action and state, criterion]: the reward, and the signed metrics
    parts: int

    def priced(self, prices: Floats, discount: float) -> DecPOMDP:
        """The model of one such part, with the priced amounts as its rewards."""
        paid = (self.amounts @ prices)[entry_rows(outcomes_of(self.model).row_start)]
        model = load(with_rewards(self.model, paid), discount)
        assert isinstance(model, DecPOMDP)
        return model


class Summands(NamedTuple):
    """What a bound adds up."""

    kinds: list[AlikeParts]
    shared: Floats  # [criterion], the most that the terms over several parts add in one step

    @classmethod
    def of_parts(cls, parts: Decomposition, limits: Sequence[Limit]) -> "Summands":
        """The summands of a factored model, under these limits."""
        totals = [0, *(parts.totals.index(limit.metric) for limit in limits)]
        signs = np.array([1, *(limit.sign for limit in limits)])
        kinds = []
        for number, count in sorted(Counter(parts.kind_of).items()):
            kind = parts.kinds[number]
            row_start, column, amount = kind.features
            shape = (row_start.size - 1, kind.width)
            features = scipy.sparse.csr_array((amount, column, row_start), shape)
            amounts = features[:, totals].toarray()[original_rows(kind.model)] * signs
            kinds.append(AlikeParts(unmasked(kind.model), amounts, count))
        return cls(kinds, (parts.shared_range[totals] * signs[:, None]).max(axis=1))

    @classmethod
    def of_tables(cls, model: DecPOMDP, limits: Sequence[Limit]) -> "Summands":
        """The summands of a tabular model, which is one part."""
        criteria = [model, *(weighted(model, 0.0, {limit.metric: limit.sign}) for limit in limits)]
        amounts = np.column_stack([criterion.expected_reward.ravel() for criterion in criteria])
        whole = AlikeParts(unmasked(model), amounts[original_rows(model)], 1)
        return cls([whole], np.zeros(len(criteria)))


def bounds(
    summands: Summands,
    limits: Sequence[Limit],
    horizon: int | float,
    discount: float,
    budget: Budget,
    tabular: TabularBound,
) -> Iterator[tuple[float, bool]]:
    """Yield valid bounds, each with whether it is the sum of the parts' own optima."""
    kinds = summands.kinds
    weight = total_weight(discount, horizon)
    floors = np.array([limit.floor for limit in limits], float)
    counts = np.array([kind.parts for kind in kinds])
    beyond_parts = weight * summands.shared - np.append(0, floors)  # [criterion]

    def total(values: Floats, prices: Floats) -> float:
        """The bound, given one on each kind's value at these prices."""
        terms = np.append(counts * values, beyond_parts * prices)
        return math.fsum(terms) + _ROUNDING * math.fsum(np.abs(terms))

    prices = np.append(1.0, np.zeros(floors.size))
    values = np.array([weight * kind.amounts[:, 0].max() for kind in kinds])
    yield total(values, prices), False

    for_tables = [
        number
        for number, kind in enumerate(kinds)
        if kind.model.num_agents > 1 or len(kinds) <= _FEW_KINDS
    ]
    grid_budget = budget.share(0.5 if for_tables else 1)
    for grids in _ever_finer_grids(kinds, grid_budget):
        relaxation = _Relaxation(kinds, grids, horizon, discount, grid_budget)
        prices = relaxation.best_prices(prices, floors - weight * summands.shared[1:])
        values = relaxation.upper(prices)
        yield total(values, prices), False

    solved_kinds = 0
    for done, number in enumerate(for_tables):
        model = kinds[number].priced(prices, discount)
        upper, is_optimum = tabular(model, budget.share(1 / (len(for_tables) - done)))
        values[number] = min(values[number], upper)
        solved_kinds += is_optimum
        yield total(values, prices), solved_kinds == len(kinds)


def _ever_finer_grids(kinds: list[AlikeParts], budget: Budget) -> Iterator[list[Grid]]:
    """A grid for each kind, at each resolution. A kind keeps its last one once it outgrows them."""
    room = min(_MOST_GRID_ENTRIES, _MOST_ENTRIES / len(kinds))
    grids: dict[int, Grid] = {}
    growing = list(range(len(kinds)))
    for resolution in _RESOLUTIONS:
        finer = {}
        for number in growing:
            grid = grid_of(kinds[number].model, resolution, room, budget)
            if grid is not None:
                finer[number] = grid
        grids |= finer
        growing = list(finer)
        if not growing or len(grids) < len(kinds):
            return
        yield list(grids.values())


class _Relaxation:
    """The MDPs on the grids of all kinds, side by side. A *pair* is a grid point with an action."""

    def __init__(
        self,
        kinds: list[AlikeParts],
        grids: list[Grid],
        horizon: float,
        discount: float,
        budget: Budget,
    ) -> None:
        self._horizon = horizon
        self._discount = discount
        self._budget = budget
        self._counts = np.array([kind.parts for kind in kinds])
        self._largest = np.array([np.abs(kind.amounts).max(axis=0) for kind in kinds])
        # The moves are `[pair, point]`, and the starts `[kind, point]`.
        self._moves = scipy.sparse.block_diag([grid.moves for grid in grids], "csr")
        self._starts = scipy.sparse.block_diag([grid.start[None] for grid in grids], "csr")
        amounts = []
        action_counts = []  # of each point
        for kind, grid in zip(kinds, grids, strict=True):
            actions, states = kind.model.expected_reward.shape
            by_state = kind.amounts.reshape(actions, states, -1).swapaxes(0, 1).reshape(states, -1)
            amounts.append((grid.beliefs @ by_state).reshape(-1, kind.amounts.shape[1]))
            action_counts += [actions] * grid.start.size
        self._amounts = np.vstack(amounts)  # [pair, criterion]
        self._first_pair = np.cumsum([0, *action_counts])  # [points + 1]

    def upper(self, prices: Floats) -> Floats:
        """A bound on each kind's priced value."""
        rewards = self._amounts @ prices
        budget = self._budget
        began = budget.spent

        def backup(values: Floats) -> Floats:
            budget.spent += 20 + self._moves.nnz / 500
            return self._highest(rewards + self._discount * (self._moves @ values))

        def must_stop() -> bool:
            return budget.exhausted() and budget.spent > began + _LAST_WORK

        zeros = np.zeros(self._moves.shape[1])
        values = upper_values(backup, zeros, self._horizon, self._discount, must_stop)
        weight = total_weight(self._discount, self._horizon)
        return self._starts @ values + _ROUNDING * weight * (self._largest @ prices)

    def best_prices(self, prices: Floats, floors: Floats) -> Floats:
        """The prices with the lowest bound, by column generation from these. The reward's is 1.

        Each column is the optimal policy at some prices, so it also tells the bound there. No bound
        can be below the value of the best mixture, and the search ends once the two meet.
        """
        if not floors.size:
            return prices
        best = prices
        lowest = math.inf
        columns = []
        for _ in range(_MOST_PRICES):
            levels = self._optimal_levels(prices)
            columns.append(levels)
            if prices[0]:  # the reward has no price until some mixture reaches the floors
                upper = levels[0] + (levels[1:] - floors) @ prices[1:]
                if upper < lowest:
                    best = prices
                    lowest = upper
            mixture = MixtureProgram(np.array(columns), floors).best()
            have_met = lowest - mixture.value <= 1e-6 * abs(lowest)
            if have_met or np.allclose(mixture.prices, prices) or self._budget.exhausted():
                break
            prices = mixture.prices
        return best

    def _optimal_levels(self, prices: Floats) -> Floats:
        """What the best policy at these prices reaches on each criterion."""
        stages = self._horizon if self._horizon < math.inf else cut_horizon(self._discount, 1e-6)
        point_of = entry_rows(self._first_pair)
        levels = np.zeros((self._moves.shape[1], prices.size))  # [point, criterion]
        for _ in range(int(min(stages, _MOST_PRICED_STAGES))):
            by_pair = self._amounts + self._discount * (self._moves @ levels)
            worth = by_pair @ prices
            is_best = worth == self._highest(worth)[point_of]
            last_best = np.maximum.reduceat(is_best * np.arange(worth.size), self._first_pair[:-1])
            levels = by_pair[last_best]
            self._budget.spent += 50 + self._moves.nnz * prices.size / 300
        return self._counts @ (self._starts @ levels)

    def _highest(self, by_pair: Floats) -> Floats:
        """For each point, the highest number among its pairs."""
        return np.maximum.reduceat(by_pair, self._first_pair[:-1])
