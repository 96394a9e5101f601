"""An upper bound as a sum over independent parts, with a price on each limit.

Whatever the prices, a controller that keeps the limits earns at most the best priced value of each
part, plus the priced limits (Walraven and Spaan, 2018). A term that reads several parts counts at
its best.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse

from decpomdp_envs import DecPOMDP, load
from decpomdp_envs.accessors import outcomes_of, weighted, with_rewards
from decpomdp_envs.model.factored.independent.decomposition import Decomposition
from decpomdp_envs.sparse import Floats, entry_rows
from planners.evaluation.infinite import cut_horizon
from planners.runtime.budget import Budget
from planners.runtime.unmasking import original_rows, unmasked
from planners.runtime.value_scale import total_weight
from planners.tabular.bounds.belief_grid import Grid, grid_of
from planners.tabular.bounds.qmdp import upper_values
from planners.tradeoffs.prices import Program

_RESOLUTIONS = (1, 4, 16, 32, 64, 128)
_MOST_ENTRIES = (3e7, 1e8)  # that one grid passes through as it is made, and all together
_MOST_PRICES, _MOST_PRICED_STAGES = 40, 1000
_FEW_KINDS = 8  # of parts with one agent, that each get a bound of their own
_LAST_WORK = 1e6  # that the bound at the last prices may take beyond the budget
_ROUNDING = 1e-13

TabularBound = Callable[[DecPOMDP, Budget], tuple[float, bool]]  # and whether it is the optimum


class Kind(NamedTuple):
    """Alike parts."""

    model: DecPOMDP  # without masks
    amounts: Floats  # [joint action and state, criterion]: the reward, and each metric negated
    parts: int


class Summands(NamedTuple):
    """What a bound adds up."""

    kinds: list[Kind]
    shared: Floats  # [criterion], the most that the terms over several parts add in one step

    @classmethod
    def of_parts(cls, parts: Decomposition, metrics: Sequence[str]) -> "Summands":
        """For a factored model."""
        totals, kinds = [0, *map(parts.totals.index, metrics)], []
        signs = np.array([1] + [-1] * len(metrics))
        for number, count in sorted(Counter(parts.kind_of).items()):
            model, (row_start, column, amount), width = parts.kinds[number]
            features = scipy.sparse.csr_array(
                (amount, column, row_start), (row_start.size - 1, width)
            )
            amounts = features[:, totals].toarray()[original_rows(model)] * signs
            kinds.append(Kind(unmasked(model), amounts, count))
        return cls(kinds, (parts.shared_range[totals] * signs[:, None]).max(axis=1))

    @classmethod
    def of_tables(cls, model: DecPOMDP, metrics: Sequence[str]) -> "Summands":
        """A tabular model is one part."""
        each = [model, *(weighted(model, 0.0, {name: -1.0}) for name in metrics)]
        amounts = np.column_stack([own.expected_reward.ravel() for own in each])
        return cls([Kind(unmasked(model), amounts[original_rows(model)], 1)], np.zeros(len(each)))


def bounds(
    summands: Summands,
    limits: Mapping[str, float],
    horizon: int | float,
    discount: float,
    budget: Budget,
    tabular: TabularBound,
) -> Iterator[tuple[float, bool]]:
    """Yield valid bounds, each with whether it is the sum of the parts' own optima."""
    kinds, weight = summands.kinds, total_weight(discount, horizon)
    floors, counts = -np.array(list(limits.values()), float), np.array([own.parts for own in kinds])
    constant = weight * summands.shared - np.append(0, floors)
    prices, grids = np.eye(1, constant.size)[0], dict[int, Grid]()
    values = np.array([weight * own.amounts[:, 0].max() for own in kinds])

    def total() -> float:
        terms = np.append(counts * values, constant * prices)
        return math.fsum(terms) + _ROUNDING * math.fsum(np.abs(terms))

    yield total(), False
    few = [k for k, own in enumerate(kinds) if own.model.num_agents > 1 or len(kinds) <= _FEW_KINDS]
    on_grids, refinable = budget.share(0.5 if few else 1), list(range(len(kinds)))
    for resolution in _RESOLUTIONS:
        room = min(_MOST_ENTRIES[0], _MOST_ENTRIES[1] / len(kinds))
        made = {k: grid_of(kinds[k].model, resolution, room, on_grids) for k in refinable}
        grids |= {k: own for k, own in made.items() if own is not None}
        refinable = [k for k, own in made.items() if own is not None]
        if not refinable or len(grids) < len(kinds):
            break
        relaxed = _Relaxation(kinds, list(grids.values()), horizon, discount, on_grids)
        prices = relaxed.best_prices(prices, floors - weight * summands.shared[1:])
        values = relaxed.upper(prices)
        yield total(), False
    optimal = 0
    for done, k in enumerate(few):
        model, amounts, _ = kinds[k]
        paid = (amounts @ prices)[entry_rows(outcomes_of(model).row_start)]
        priced = load(with_rewards(model, paid), discount)
        assert isinstance(priced, DecPOMDP)
        upper, is_optimum = tabular(priced, budget.share(1 / (len(few) - done)))
        values[k], optimal = min(values[k], upper), optimal + is_optimum
        yield total(), optimal == len(kinds)


class _Relaxation:
    """The MDPs on the grids of all kinds, side by side."""

    def __init__(
        self, kinds: list[Kind], grids: list[Grid], horizon: float, discount: float, budget: Budget
    ) -> None:
        self._horizon, self._discount, self._budget = horizon, discount, budget
        self._counts = np.array([own.parts for own in kinds])
        self._moves = scipy.sparse.block_diag([own.moves for own in grids], "csr")
        self._starts = scipy.sparse.block_diag([own.start[None] for own in grids], "csr")
        amounts, actions = [], []
        for (model, own, _), grid in zip(kinds, grids, strict=True):
            by_state = own.reshape(*model.expected_reward.shape, -1).swapaxes(0, 1)
            amounts.append(
                (grid.beliefs @ by_state.reshape(len(by_state), -1)).reshape(-1, own.shape[1])
            )
            actions += [by_state.shape[1]] * grid.start.size
        self._amounts, self._firsts = np.vstack(amounts), np.cumsum([0, *actions])
        self._largest = np.array([np.abs(own.amounts).max(axis=0) for own in kinds])

    def upper(self, prices: Floats) -> Floats:
        """A bound on each kind's priced value."""
        reward, discount, budget = self._amounts @ prices, self._discount, self._budget

        def backup(values: Floats) -> Floats:
            budget.spent += 20 + self._moves.nnz / 500
            return np.maximum.reduceat(
                reward + discount * (self._moves @ values), self._firsts[:-1]
            )

        zeros, began = np.zeros(self._moves.shape[1]), budget.spent
        values = upper_values(
            backup,
            zeros,
            self._horizon,
            discount,
            lambda: budget.exhausted() and budget.spent > began + _LAST_WORK,
        )
        weight = total_weight(discount, self._horizon)
        return self._starts @ values + _ROUNDING * weight * (self._largest @ prices)

    def best_prices(self, prices: Floats, floors: Floats) -> Floats:
        """Those with the lowest bound, by column generation from these. The reward's is 1."""
        best, lowest, found = prices, math.inf, []
        for _ in range(_MOST_PRICES if floors.size else 0):
            found.append(levels := self._levels(prices))
            if prices[0] and (upper := levels[0] + (levels[1:] - floors) @ prices[1:]) < lowest:
                best, lowest = prices, upper
            mixture = Program(np.array(found), floors).best()
            is_met = lowest - mixture.value <= 1e-6 * abs(lowest)
            if is_met or np.allclose(mixture.prices, prices) or self._budget.exhausted():
                break
            prices = mixture.prices
        return best

    def _levels(self, prices: Floats) -> Floats:
        """What the best policy at these prices reaches on each criterion."""
        stages = self._horizon if self._horizon < math.inf else cut_horizon(self._discount, 1e-6)
        point, levels = entry_rows(self._firsts), np.zeros((self._moves.shape[1], prices.size))
        for _ in range(int(min(stages, _MOST_PRICED_STAGES))):
            each = self._amounts + self._discount * (self._moves @ levels)
            worth = each @ prices
            is_best = worth == np.maximum.reduceat(worth, self._firsts[:-1])[point]
            levels = each[np.maximum.reduceat(is_best * np.arange(worth.size), self._firsts[:-1])]
            self._budget.spent += 50 + self._moves.nnz * prices.size / 300
        return self._counts @ (self._starts @ levels)
