"""The value of a looping controller over an infinite horizon, from the chain's matrices."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse

from decpomdp_envs import Controller, DecPOMDP, limits
from decpomdp_envs.accessors import stage_at
from decpomdp_envs.sparse import Floats, Ints, gather_rows, row_starts
from planners.evaluation.chain import Branching, Chain
from planners.evaluation.linear_system import (
    FEW_LAPS,
    Matrix,
    StoppedChain,
    backed_up,
    pushed,
    repeating_values,
)
from planners.runtime.budget import heed_deadline

SMALLEST_WEIGHT = 1e-300  # of a stage; later ones underflow

_PART = 1_000_000  # about as many branches are followed at a time
_MOST_ENTRIES = 50_000_000  # of all matrices together
_BYTES_AN_ENTRY = 50
_ROUNDING = 1e-17  # a smaller share of a total cannot change a float64
_NEGLIGIBLE = 1e-13  # the share of a total that the stages after a cut may hold


class TooManyMoves(Exception):
    """The chain's matrices would not fit in memory."""


def cut_horizon(discount: float, remainder: float) -> int:
    """The first horizon after which the stages left carry at most `remainder` of the weight."""
    return 1 if discount == 0 else max(1, math.ceil(math.log(remainder) / math.log(discount)))


def without_remainder(total: Callable[[int], float], discount: float, largest: float) -> float:
    """An infinite-horizon total, from `total(horizon)`, if no stage pays more than `largest`.

    A late stage has little weight but may pay much, so the cut moves out until the most that can
    follow it is negligible beside the total itself.
    """
    weight, most = _ROUNDING, largest / (1 - discount)
    while True:
        found = total(cut_horizon(discount, weight))
        if weight * most <= _NEGLIGIBLE * abs(found) or weight <= SMALLEST_WEIGHT:
            return found
        weight = max(_ROUNDING * abs(found) / most, weight**2, SMALLEST_WEIGHT)


class _Part(NamedTuple):
    """One step from some nodes."""

    keys: Ints
    rewards: Floats
    moves: Matrix  # [keys, targets]
    targets: Ints
    outcome_rewards: Floats  # [entries of `moves`], or none


class LoopingChain:
    """A matrix and mean rewards for each step of each stage, over the nodes that are reached there.

    It begins at the model's start, or evenly at some `situations`.

    Attributes:
        first: The probability of each node of the first step.
        loop_to: The step that follows the last one.
        states: The state at each node of that step.
        situations: The key of each of those nodes without the memory.
        outcome_rewards: If it is made `by_outcome`, the reward of each entry of each matrix.

    Raises:
        TooManyMoves: Before the matrices outgrow the memory.
    """

    def __init__(
        self,
        model: DecPOMDP,
        controller: Controller,
        situations: Ints | None = None,
        by_outcome: bool = False,
    ) -> None:
        chain, a_stage = Chain(model, controller), model.num_agents + 1
        steps = [step for stage in range(controller.stages) for step in chain.steps(stage)]
        self.loop_to = a_stage * stage_at(controller, controller.stages)
        following = [*range(1, len(steps)), self.loop_to]
        first_keys, probability = chain.first()
        if situations is not None:
            first_keys, probability = situations, np.full(situations.size, 1 / situations.size)
        found = _explored(steps, following, first_keys, by_outcome)
        keys = [np.concatenate([part.keys for part in parts]) for parts in found]

        def places(step: int, wanted: Ints) -> Ints:
            order = np.argsort(keys[step], kind="stable")
            return order[np.searchsorted(keys[step][order], wanted)]

        self.first = np.bincount(places(0, first_keys), probability, keys[0].size).astype(float)
        self.rewards = [np.concatenate([part.rewards for part in parts]) for parts in found]
        self.outcome_rewards = [np.concatenate([own.outcome_rewards for own in p]) for p in found]
        self.states, self.moves = chain.state(keys[self.loop_to]), list[Matrix]()
        self.situations = chain.without_memory(keys[self.loop_to])
        self._discounts = [1.0] * model.num_agents + [model.discount]
        for step, after in enumerate(following):
            heed_deadline()
            _, _, moves, targets, _ = zip(*found[step], strict=True)
            ends, found[step] = np.cumsum([own.size for own in targets]), []
            columns = np.split(places(after, np.concatenate(targets)), ends[:-1])
            blocks = [
                Matrix((own.data, new[own.indices], own.indptr), (own.shape[0], keys[after].size))
                for own, new in zip(moves, columns, strict=True)
            ]
            self.moves.append(scipy.sparse.vstack(blocks, format="csr"))
        for world in self.moves[model.num_agents :: a_stage]:
            world.data = model.discount * world.data

    @property
    def lap(self) -> tuple[list[Matrix], list[Floats]]:
        """The moves and the rewards of the steps that repeat."""
        return self.moves[self.loop_to :], self.rewards[self.loop_to :]

    def value(self, stopped: StoppedChain | None = None) -> float:
        """The mean discounted return, or that until the lap has `stopped`."""
        (moves, rewards), before = self.lap, slice(self.loop_to)
        if stopped is None and (1 - self._discounts[-1]) * FEW_LAPS > 0.99:
            looped = repeating_values(moves, rewards)
            return float(
                (self.first * backed_up(self.moves[before], self.rewards[before], looped)).sum()
            )
        exits = [1 - own for own in self._discounts] * (len(moves) // len(self._discounts))
        earlier = backed_up(self.moves[before], self.rewards[before], np.zeros(self.states.size))
        stopped = stopped or StoppedChain(moves, exits)
        return stopped.mean(self.arriving(), rewards, float(self.first @ earlier))

    def arriving(self) -> Floats:
        """The discounted probability of each node where the first lap begins."""
        return pushed(self.first, self.moves[: self.loop_to])

    def largest_reward(self) -> float:
        """The size of the largest mean reward at any node."""
        return max(float(np.abs(own).max()) for own in self.rewards)


def _explored(
    steps: list[Callable[[Ints], Branching]],
    following: list[int],
    first_keys: Ints,
    by_outcome: bool,
) -> list[list[_Part]]:
    """Each step's parts, which cover the keys that occur there on any lap."""
    found: list[list[_Part]] = [[] for _ in steps]
    reached: list[Ints] = [first_keys[:0]] * len(steps)
    room = min(_MOST_ENTRIES, limits.usable_memory() / _BYTES_AN_ENTRY)
    step, fresh = 0, _distinct(first_keys)
    while fresh.size:
        reached[step] = np.insert(reached[step], reached[step].searchsorted(fresh), fresh)
        branching = steps[step](fresh)
        lengths = branching.lengths()
        if (room := room - lengths.sum()) < 0:
            raise TooManyMoves
        size, parts = max(_PART // int(lengths.max()), 1), []
        for first in range(0, fresh.size, size):
            heed_deadline()
            parts.append(_part(fresh, branching, slice(first, first + size), by_outcome))
        found[step] += parts
        step, targets = following[step], _distinct(np.concatenate([own.targets for own in parts]))
        known = reached[step]
        fresh = targets[known.searchsorted(targets) == known.searchsorted(targets, "right")]
    return found


def _part(keys: Ints, branching: Branching, span: slice, by_outcome: bool) -> _Part:
    source, entry = gather_rows(branching.row_start, branching.rows[span])
    probability, count = branching.probability[entry], keys[span].size
    reached = branching.base[span][source] + branching.shift[entry]
    targets, column = np.unique(reached, return_inverse=True)
    rewards = np.bincount(source, probability * branching.reward[entry], count).astype(float)
    moves = Matrix((probability, column, row_starts(source, count)), (count, targets.size))
    return _Part(
        keys[span], rewards, moves, targets, branching.reward[entry if by_outcome else entry[:0]]
    )


def _distinct(keys: Ints) -> Ints:
    """Like `np.unique`, whose hash table is several times slower on many keys."""
    keys = np.sort(keys)
    return keys[np.append(True, keys[1:] != keys[:-1])]
