"""The value of stochastic rules, and its gradient with respect to each probability.

An agent's rules are `[stage, situation, choice]`, in the terms of `rscpi/layout.py`. A node is a
stage with a cell, and a target is a row of outcomes with a joint next memory.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from decpomdp_envs.sparse import Floats, Ints, SparseRows, entry_rows, gather_rows, row_starts
from planners.evaluation.linear_system import Matrix, repeating_values
from planners.tabular.rscpi.layout import FIRST_SITUATION
from planners.tabular.search.plans import Space

UNREACHED = 1e-30  # the mass that stands in for none, so that every choice has a gradient
_MOST_ROUNDS = 12  # of the linear solver; a search with slower gradients is not worth its time


class Slopes(NamedTuple):
    """A value, and for each agent two arrays with a row for each stage and situation."""

    value: float
    gradients: list[Floats]  # [rows, choices]
    masses: list[Floats]  # [rows], the discounted number of visits


class Differentiator:
    """Finds the `Slopes` of teams with one shape."""

    def __init__(self, space: Space, stages: int, loop_to: int | None) -> None:
        self._space, self._stages, self._loop_to = space, stages, loop_to
        index, reduced, outcomes = space.plan_index, space.reduced, space.outcomes
        self._cells, self._joint = index.state.size, outcomes.joint_memories
        edges = index.agents[:, FIRST_SITUATION]
        rows = np.arange(stages)[:, None, None] * np.diff(edges) + index.situation - edges[:-1]
        self._rows = np.ascontiguousarray(rows.reshape(stages * self._cells, -1).T)
        paid = outcomes.row_reward * reduced.reward_range + reduced.reward_centre
        self._rewards, held = np.repeat(paid, self._joint), np.arange(self._joint)
        targets = np.add.outer(entry_rows(outcomes.row_start) * self._joint, held).ravel()
        chances = np.repeat(reduced.discount * outcomes.probability, self._joint)
        self._world = Matrix(
            (chances, (targets, np.add.outer(outcomes.cell, held).ravel())),
            (self._rewards.size, self._cells),
        )
        self._back = self._world.T.tocsr()

    def __call__(self, team: Sequence[Floats]) -> Slopes:
        rules = [SparseRows.of(own.reshape(-1, own.shape[2])) for own in team]
        index, choosing = self._space.plan_index, self._choosing(rules)
        (value, worth), visits = self._backward(choosing), self._forward(choosing)
        gradients, masses = [], []
        for agent, own in enumerate(team):
            node, action, memory, chance = self._choices(rules, agent)
            parts = (part[agent, : own.shape[2]] for part in (index.action_part, index.memory_part))
            targets = self._targets(node[:, None], action[:, None] + next(parts))
            targets += memory[:, None] + next(parts)
            rows, count = self._rows[agent], own.size // own.shape[2]
            weights = (chance * visits[node], (rows[node], np.arange(node.size)))
            found = worth[node[:, None] // self._cells, targets]
            gradients.append(Matrix(weights, (count, node.size)) @ found)
            masses.append(np.bincount(rows, visits, count).astype(float))
        return Slopes(value, gradients, masses)

    def _choices(
        self, rules: Sequence[SparseRows], without: int | None
    ) -> tuple[Ints, Ints, Ints, Floats]:
        """Each node's joint choices, with one agent left out, and their probabilities."""
        index, node = self._space.plan_index, np.arange(self._rows.shape[1])
        action, memory, chance = 0 * node, 0 * node, np.ones(node.size)
        for agent, own in enumerate(rules):
            if agent != without:
                owner, entry = gather_rows(own.row_start, self._rows[agent, node])
                node, chance = node[owner], chance[owner] * own.value[entry]
                action = action[owner] + index.action_part[agent, own.column[entry]]
                memory = memory[owner] + index.memory_part[agent, own.column[entry]]
        return node, action, memory, chance

    def _targets(self, node: Ints, action: Ints) -> Ints:
        index = self._space.plan_index
        return index.outcomes.state_rows[index.state[node % self._cells], action] * self._joint

    def _choosing(self, rules: Sequence[SparseRows]) -> list[Matrix]:
        """For each stage, the matrix from cells to targets."""
        node, action, memory, chance = self._choices(rules, None)
        targets, starts = (
            self._targets(node, action) + memory,
            row_starts(node, self._rows.shape[1]),
        )
        return [
            Matrix(
                (chance[own[0] : own[-1]], targets[own[0] : own[-1]], own - own[0]),
                (self._cells, self._rewards.size),
            )
            for own in (
                starts[k : k + self._cells + 1] for k in range(0, node[-1] + 1, self._cells)
            )
        ]

    def _backward(self, choosing: list[Matrix]) -> tuple[float, Floats]:
        """The value, and that of each `[stage, target]`."""
        values, worth = np.zeros(self._cells), np.empty((self._stages, self._rewards.size))
        if self._loop_to is not None:
            lap = choosing[self._loop_to :]
            moves = [*itertools.chain(*((own, self._world) for own in lap))]
            values = repeating_values(moves, [values, self._rewards] * len(lap), _MOST_ROUNDS)
        for stage in reversed(range(self._stages)):
            worth[stage] = self._rewards + self._world @ values
            values = choosing[stage] @ worth[stage]
        return float(self._space.first @ values), worth

    def _forward(self, choosing: list[Matrix]) -> Floats:
        """The discounted number of visits to each node."""
        mass, visits = self._space.first, np.empty((self._stages, self._cells))
        for stage, matrix in enumerate(choosing):
            if stage == self._loop_to:
                lap = choosing[stage:][::-1]
                moves = [*itertools.chain(*((self._back, own.T.tocsr()) for own in lap))]
                nothing = [np.zeros(own.shape[0]) for own in moves[1:]]
                mass = repeating_values(moves, [mass, *nothing], _MOST_ROUNDS).clip(min=0)
            visits[stage], mass = mass, self._back @ (matrix.T @ mass)
        return (visits + UNREACHED * self._space.plan_index.prior).ravel()
