"""The value of a looping controller over an infinite horizon, from the chain's matrices.

A stage is a *step* for each agent's decision and one for the transition, as in `chain.py`. Each
step has a sparse matrix from the nodes that can occur before it to those of the next step. The
steps that repeat are the *lap*, whose values solve a linear system (`linear_system.py`). The steps
before the lap are then backed up one by one.
"""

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

_CHUNK = 1_000_000  # about as many branches are followed at a time
_MOST_ENTRIES = 50_000_000  # of all matrices together
_BYTES_PER_ENTRY = 50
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
    weight = _ROUNDING
    most = largest / (1 - discount)
    while True:
        found = total(cut_horizon(discount, weight))
        if weight * most <= _NEGLIGIBLE * abs(found) or weight <= SMALLEST_WEIGHT:
            return found
        weight = max(_ROUNDING * abs(found) / most, weight**2, SMALLEST_WEIGHT)


class _Chunk(NamedTuple):
    """One step from some of the nodes that can occur before it."""

    keys: Ints  # [nodes]
    rewards: Floats  # [nodes], the means
    moves: Matrix  # [nodes, targets]
    targets: Ints  # [targets], the keys that it reaches
    outcome_rewards: Floats  # [entries of `moves`], or none


class LoopingChain:
    """A matrix and mean rewards for each step of each stage, over the nodes that are reached there.

    It begins at the model's start, or evenly at some `situations`. A situation is a state with each
    agent's observation, as the key of a node whose memories are all 0.

    Attributes:
        first: The probability of each node of the first step.
        moves: The matrix of each step. Those of the transitions include the discount.
        rewards: The mean reward at each node of each step.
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
        chain = Chain(model, controller)
        steps_per_stage = model.num_agents + 1
        steps = [step for stage in range(controller.stages) for step in chain.steps(stage)]
        self.loop_to = steps_per_stage * stage_at(controller, controller.stages)
        following = [*range(1, len(steps)), self.loop_to]
        first_keys, probability = chain.first()
        if situations is not None:
            first_keys = situations
            probability = np.full(situations.size, 1 / situations.size)
        by_step = _explored(steps, following, first_keys, by_outcome)
        keys = [np.concatenate([chunk.keys for chunk in chunks]) for chunks in by_step]

        def places(step: int, wanted: Ints) -> Ints:
            order = np.argsort(keys[step], kind="stable")
            return order[np.searchsorted(keys[step][order], wanted)]

        self.first = np.bincount(places(0, first_keys), probability, keys[0].size).astype(float)
        self.rewards = [np.concatenate([chunk.rewards for chunk in chunks]) for chunks in by_step]
        self.outcome_rewards = [
            np.concatenate([chunk.outcome_rewards for chunk in chunks]) for chunks in by_step
        ]
        self.states = chain.state(keys[self.loop_to])
        self.situations = chain.without_memory(keys[self.loop_to])
        self._discounts = [1.0] * model.num_agents + [model.discount]
        self.moves: list[Matrix] = []
        for step, next_step in enumerate(following):
            heed_deadline()
            chunks = by_step[step]
            by_step[step] = []  # frees the chunks, once they are joined
            columns = places(next_step, np.concatenate([chunk.targets for chunk in chunks]))
            self.moves.append(_stacked(chunks, columns, keys[next_step].size))
        for transition in self.moves[model.num_agents :: steps_per_stage]:
            transition.data = model.discount * transition.data

    @property
    def lap(self) -> tuple[list[Matrix], list[Floats]]:
        """The moves and the rewards of the steps that repeat."""
        return self.moves[self.loop_to :], self.rewards[self.loop_to :]

    def value(self, stopped: StoppedChain | None = None) -> float:
        """The mean discounted return, or that until the lap has `stopped`."""
        moves, rewards = self.lap
        prefix = (self.moves[: self.loop_to], self.rewards[: self.loop_to])
        # Under a discount that leaves few laps, a small residual proves the values accurate.
        if stopped is None and (1 - self._discounts[-1]) * FEW_LAPS > 0.99:
            first_values = backed_up(*prefix, repeating_values(moves, rewards))
            return float((self.first * first_values).sum())
        # Otherwise the discount counts as a probability of stopping.
        stages = len(moves) // len(self._discounts)
        exits = [1 - discount for discount in self._discounts] * stages
        earlier = backed_up(*prefix, np.zeros(self.states.size))
        stopped = stopped or StoppedChain(moves, exits)
        return stopped.mean(self.arriving(), rewards, float(self.first @ earlier))

    def arriving(self) -> Floats:
        """The discounted probability of each node where the first lap begins."""
        return pushed(self.first, self.moves[: self.loop_to])

    def largest_reward(self) -> float:
        """The size of the largest mean reward at any node."""
        return max(float(np.abs(rewards).max()) for rewards in self.rewards)


def _explored(
    steps: list[Callable[[Ints], Branching]],
    following: list[int],
    first_keys: Ints,
    by_outcome: bool,
) -> list[list[_Chunk]]:
    """Each step's chunks, which cover the keys that occur there on any lap.

    It goes round the loop with only the keys that are new at each step, until none are.
    """
    by_step: list[list[_Chunk]] = [[] for _ in steps]
    reached: list[Ints] = [first_keys[:0]] * len(steps)  # sorted
    room = min(_MOST_ENTRIES, limits.usable_memory() / _BYTES_PER_ENTRY)
    step = 0
    fresh = _distinct(first_keys)
    while fresh.size:
        reached[step] = np.insert(reached[step], reached[step].searchsorted(fresh), fresh)
        branching = steps[step](fresh)
        lengths = branching.lengths()
        room -= lengths.sum()
        if room < 0:
            raise TooManyMoves
        size = max(_CHUNK // int(lengths.max()), 1)
        chunks = []
        for first in range(0, fresh.size, size):
            heed_deadline()
            chunks.append(_chunk(fresh, branching, slice(first, first + size), by_outcome))
        by_step[step] += chunks
        step = following[step]
        targets = _distinct(np.concatenate([chunk.targets for chunk in chunks]))
        known = reached[step]
        fresh = targets[known.searchsorted(targets) == known.searchsorted(targets, "right")]
    return by_step


def _chunk(keys: Ints, branching: Branching, span: slice, by_outcome: bool) -> _Chunk:
    source, entry = gather_rows(branching.row_start, branching.rows[span])
    probability = branching.probability[entry]
    count = keys[span].size
    reached = branching.base[span][source] + branching.shift[entry]
    targets, column = np.unique(reached, return_inverse=True)
    rewards = np.bincount(source, probability * branching.reward[entry], count).astype(float)
    moves = Matrix((probability, column, row_starts(source, count)), (count, targets.size))
    outcome_rewards = branching.reward[entry] if by_outcome else np.zeros(0)
    return _Chunk(keys[span], rewards, moves, targets, outcome_rewards)


def _stacked(chunks: list[_Chunk], columns: Ints, width: int) -> Matrix:
    """One matrix from a step's chunks. `columns` has a column for each target of each in turn."""
    ends = np.cumsum([chunk.targets.size for chunk in chunks])
    blocks = []
    for chunk, column_of in zip(chunks, np.split(columns, ends[:-1]), strict=True):
        moves = chunk.moves
        arrays = (moves.data, column_of[moves.indices], moves.indptr)
        blocks.append(Matrix(arrays, (moves.shape[0], width)))
    return scipy.sparse.vstack(blocks, format="csr")


def _distinct(keys: Ints) -> Ints:
    """Like `np.unique`, whose hash table is several times slower on many keys."""
    keys = np.sort(keys)
    return keys[np.append(True, keys[1:] != keys[:-1])]
