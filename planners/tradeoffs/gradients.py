"""The value of stochastic rules, and its gradient with respect to each probability.

By the policy gradient theorem, the derivative by the probability of one choice is a sum over where
the choice can be made: the discounted number of visits there, times the value of making it. So one
backward pass for the values and one forward pass for the visits give the whole gradient.

An agent's rules are `[stage, situation, choice]`, in the terms of `rscpi/layout.py`. A *node* is a
stage with a cell, and a *target* is a row of outcomes with a joint next memory. One step is two
sparse matrices: the rules lead from cells to targets, and the model from targets to cells.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from decpomdp_envs.sparse import Floats, Ints, SparseRows, entry_rows, gather_rows, row_starts
from planners.evaluation.linear_system import Matrix, repeating_values
from planners.tabular.rscpi.layout import FIRST_SITUATION
from planners.tabular.search.plans import Space

UNREACHED = 1e-30  # the mass that stands in for none, so that every choice has a gradient
_MOST_ROUNDS = 12  # of the linear solver; a search with slower gradients is not worth its time


class Derivatives(NamedTuple):
    """A value, and for each agent two arrays with a row for each stage and situation."""

    value: float
    gradients: list[Floats]  # [rows, choices]
    visits: list[Floats]  # [rows], discounted


class Passes(NamedTuple):
    """What the backward and the forward pass find."""

    value: float
    target_values: Floats  # [stage, target]
    node_visits: Floats  # [nodes]


class _JointChoices(NamedTuple):
    """What some of the agents may choose together, each `[entries]` in the order of the nodes."""

    node: Ints
    action: Ints  # their part of the joint action's number
    memory: Ints  # their part of the joint next memory's number
    probability: Floats


class Differentiator:
    """Finds the `Derivatives` of teams with one shape."""

    def __init__(self, space: Space, stages: int, loop_to: int | None) -> None:
        self._space = space
        self._stages = stages
        self._loop_to = loop_to
        index = space.plan_index
        reduced = space.reduced
        outcomes = space.outcomes
        self._cells = index.state.size
        self._memories = outcomes.joint_memories

        # `[agent, node]`, the row of its rules that the agent uses there.
        edges = index.agents[:, FIRST_SITUATION]
        rows = np.arange(stages)[:, None, None] * np.diff(edges) + index.situation - edges[:-1]
        self._rule_rows = np.ascontiguousarray(rows.reshape(stages * self._cells, -1).T)

        paid = outcomes.row_reward * reduced.reward_range + reduced.reward_centre
        self._rewards = np.repeat(paid, self._memories)  # [targets]
        held = np.arange(self._memories)
        targets = np.add.outer(entry_rows(outcomes.row_start) * self._memories, held).ravel()
        cells = np.add.outer(outcomes.cell, held).ravel()
        chances = np.repeat(reduced.discount * outcomes.probability, self._memories)
        self._dynamics = Matrix((chances, (targets, cells)), (self._rewards.size, self._cells))
        self._transposed_dynamics = self._dynamics.T.tocsr()

    def __call__(self, team: Sequence[Floats]) -> Derivatives:
        rules = [SparseRows.of(table.reshape(-1, table.shape[2])) for table in team]
        value, target_values, node_visits = self._passes(self._choosing(rules))
        index = self._space.plan_index
        gradients = []
        row_visits = []
        for agent, table in enumerate(team):
            stages, situations, choices = table.shape
            rows = self._rule_rows[agent]
            # Complete each joint choice of the others with each choice of the agent.
            others = self._joint_choices(rules, without=agent)
            nodes = others.node[:, None]
            actions = others.action[:, None] + index.action_part[agent, :choices]
            memories = others.memory[:, None] + index.memory_part[agent, :choices]
            values = target_values[nodes // self._cells, self._targets(nodes, actions, memories)]
            weights = others.probability * node_visits[others.node]
            places = (rows[others.node], np.arange(weights.size))
            summing = Matrix((weights, places), (stages * situations, weights.size))
            gradients.append(summing @ values)
            row_visits.append(np.bincount(rows, node_visits, stages * situations).astype(float))
        return Derivatives(value, gradients, row_visits)

    def _passes(self, choosing: list[Matrix]) -> Passes:
        return Passes(*self._backward(choosing), self._forward(choosing))

    def _joint_choices(self, rules: Sequence[SparseRows], without: int | None) -> _JointChoices:
        """Each node's joint choices that have a probability, with one agent left out."""
        index = self._space.plan_index
        nodes = np.arange(self._rule_rows.shape[1])
        nothing = np.zeros_like(nodes)
        joint = _JointChoices(nodes, nothing, nothing, np.ones(nodes.size))
        for agent, agent_rules in enumerate(rules):
            if agent == without:
                continue
            parent, entry = gather_rows(agent_rules.row_start, self._rule_rows[agent, joint.node])
            choice = agent_rules.column[entry]
            joint = _JointChoices(
                joint.node[parent],
                joint.action[parent] + index.action_part[agent, choice],
                joint.memory[parent] + index.memory_part[agent, choice],
                joint.probability[parent] * agent_rules.value[entry],
            )
        return joint

    def _targets(self, node: Ints, action: Ints, memory: Ints) -> Ints:
        index = self._space.plan_index
        state = index.state[node % self._cells]
        return index.outcomes.state_rows[state, action] * self._memories + memory

    def _choosing(self, rules: Sequence[SparseRows]) -> list[Matrix]:
        """For each stage, the matrix from cells to targets."""
        joint = self._joint_choices(rules, without=None)
        targets = self._targets(joint.node, joint.action, joint.memory)
        node_start = row_starts(joint.node, self._stages * self._cells)
        matrices = []
        for stage in range(self._stages):
            starts = node_start[stage * self._cells : (stage + 1) * self._cells + 1]
            entries = slice(starts[0], starts[-1])
            compressed = (joint.probability[entries], targets[entries], starts - starts[0])
            matrices.append(Matrix(compressed, (self._cells, self._rewards.size)))
        return matrices

    def _backward(self, choosing: list[Matrix]) -> tuple[float, Floats]:
        """The team's value, and the value of each `[stage, target]`."""
        values = np.zeros(self._cells)  # after the last stage
        if self._loop_to is not None:
            moves = []
            rewards = []
            for matrix in choosing[self._loop_to :]:
                moves += [matrix, self._dynamics]
                rewards += [np.zeros(self._cells), self._rewards]
            values = repeating_values(moves, rewards, _MOST_ROUNDS)
        target_values = np.empty((self._stages, self._rewards.size))
        for stage in reversed(range(self._stages)):
            target_values[stage] = self._rewards + self._dynamics @ values
            values = choosing[stage] @ target_values[stage]
        return float(self._space.first @ values), target_values

    def _forward(self, choosing: list[Matrix]) -> Floats:
        """The discounted number of visits to each node."""
        visits = np.empty((self._stages, self._cells))
        mass = self._space.first
        for stage, matrix in enumerate(choosing):
            if stage == self._loop_to:
                mass = self._over_all_laps(mass, choosing[stage:])
            visits[stage] = mass
            mass = self._transposed_dynamics @ (matrix.T @ mass)
        return (visits + UNREACHED * self._space.plan_index.prior).ravel()

    def _over_all_laps(self, entering: Floats, lap: list[Matrix]) -> Floats:
        """The visits to the loop's first stage. They solve the values' equations, transposed."""
        moves = []
        for matrix in reversed(lap):
            moves += [self._transposed_dynamics, matrix.T.tocsr()]
        sources = [entering, *(np.zeros(matrix.shape[0]) for matrix in moves[1:])]
        return repeating_values(moves, sources, _MOST_ROUNDS).clip(min=0)
