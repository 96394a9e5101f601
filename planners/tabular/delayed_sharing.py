"""The optimum where each agent learns all observations one step late.

All but the latest observations are then common knowledge. So dynamic programming runs over common
beliefs, with a small Bayesian game at each (Hsu and Marcus, 1982; Oliehoek and others, 2007).
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from decpomdp_envs import DecPOMDP
from decpomdp_envs.accessors import first_of, outcomes_of
from decpomdp_envs.model.protocols import action_counts, observation_counts
from decpomdp_envs.sparse import Floats, Ints, gather_rows, merge_equal
from planners.tabular.choices import Choices
from planners.tabular.merging import Layer, merged_choices

_MOST_RULES = 5000  # joint ones of all agents but the last, in one game
_MOST_WORK = 3e6
_FIRST_LOOK = 2e4  # work, within which the agents must have had something to share


class _Unsuited(Exception):
    """The observations are not shared, or the beliefs or the games are too many."""


class _Node(NamedTuple):
    """A common belief, over the state and the latest joint observation."""

    seen: Ints  # [cases, agents], the joint observations that may have occurred
    case: Ints  # [entries]
    state: Ints  # [entries]
    probability: Floats  # [entries]


class _Step(NamedTuple):
    """What follows a node. The arrays are `[case, joint action]`, weighted by the case's chance."""

    reward: Floats
    going_on: Floats
    following: Ints


def optimum(stop: Ints, model: DecPOMDP, horizon: int) -> tuple[list[Choices] | None, float]:
    """The job. Returns an optimal team, or None if the model does not suit, and the work."""
    solver = _Solver(stop, model)
    try:
        return solver.team(horizon), solver.work
    except _Unsuited:
        return None, solver.work


class _Solver:
    def __init__(self, stop: Ints, model: DecPOMDP) -> None:
        self._stop, self._model, self.work = stop, model, 0.0
        self._actions = action_counts(model)
        self._sights = tuple(own + 1 for own in observation_counts(model))
        self._nodes, self._numbers = list[_Node](), dict[bytes, int]()
        self._steps: dict[int, _Step] = {}
        self._has_shared = False

    def team(self, horizon: int) -> list[Choices]:
        first = first_of(self._model)
        reached = [[self._number(first.observations, first.state, first.probability)]]
        for _ in range(horizon - 1):
            steps = map(self._step, reached[-1])
            later = {own for step in steps for own in step.following[step.going_on > 0].tolist()}
            reached.append(sorted(later))
            self._spend(100 * len(later))  # for their games
        values, taken = np.zeros(len(self._nodes) + 1), list[dict[int, Ints]]()
        for stage in reversed(range(horizon)):
            games = {own: self._game(own, values, stage + 1 == horizon) for own in reached[stage]}
            values[list(games)] = [value for value, _ in games.values()]
            taken.insert(0, {own: actions for own, (_, actions) in games.items()})
        return [self._choices(agent, taken) for agent in range(len(self._actions))]

    def _number(self, seen: Ints, state: Ints, chances: Floats) -> int:
        joint = np.ravel_multi_index(tuple(seen.T), self._sights)
        (joint, state), chances = merge_equal([joint, state], chances / chances.sum())
        key = joint.tobytes() + state.tobytes() + chances.round(13).tobytes()
        if (number := self._numbers.setdefault(key, len(self._nodes))) == len(self._nodes):
            cases, case = np.unique(joint, return_inverse=True)
            seen = np.transpose(np.unravel_index(cases, self._sights))
            self._nodes.append(_Node(seen, case, state, chances))
        return number

    def _rewards(self, node: _Node) -> Floats:
        paid = np.zeros((len(node.seen), math.prod(self._actions)))
        np.add.at(
            paid, node.case, (self._model.expected_reward[:, node.state] * node.probability).T
        )
        return paid

    def _step(self, number: int) -> _Step:
        if number in self._steps:
            return self._steps[number]
        node, model, table = self._nodes[number], self._model, outcomes_of(self._model)
        rows = np.add.outer(np.arange(math.prod(self._actions)) * len(model.states), node.state)
        self._spend(200 + np.diff(table.row_start)[rows].sum() / 3)
        owner, entry = gather_rows(table.row_start, rows.ravel())
        if model.terminal is not None:
            owner, entry = (own[~model.terminal[table.next_state[entry]]] for own in (owner, entry))
        action, source = np.divmod(owner, node.state.size)
        seen = np.transpose(np.unravel_index(table.observation[entry], observation_counts(model)))
        self._require_sharing(node, node.case[source], seen)
        step = _Step(paid := self._rewards(node), 0 * paid, np.full(paid.shape, -1))
        cell, chances = node.case[source] * paid.shape[1] + action, node.probability[source]
        order = np.argsort(cell, kind="stable")
        for own in np.split(order, np.flatnonzero(np.diff(cell[order])) + 1) if order.size else ():
            self._spend(60)
            weights = chances[own] * table.probability[entry[own]]
            if total := weights.sum():
                step.going_on.flat[cell[own[0]]] = total
                following = self._number(seen[own], table.next_state[entry[own]], weights)
                step.following.flat[cell[own[0]]] = following
        return self._steps.setdefault(number, step)

    def _require_sharing(self, node: _Node, case: Ints, seen: Ints) -> None:
        """An agent's two latest observations must tell it the earlier joint one."""
        for before, now, sights in zip(node.seen.T, seen.T, self._sights, strict=True):
            known = before[case] * sights + now
            if np.unique(known).size < np.unique(known * len(node.seen) + case).size:
                raise _Unsuited
        self._has_shared |= len(node.seen) > 1

    def _game(self, number: int, later: Floats, is_last: bool) -> tuple[float, Ints]:
        """The node's value, and the best `[case, agent]` actions. The last agent responds."""
        node = self._nodes[number]
        step = None if is_last else self._step(number)
        worth = self._rewards(node) if step is None else step.reward
        if step is not None:
            worth = worth + self._model.discount * step.going_on * later[step.following]
        *types, last = (np.unique(own, return_inverse=True)[1] for own in node.seen.T)
        sizes = [count for own, count in zip(types, self._actions, strict=False) for _ in set(own)]
        if math.prod(sizes) > _MOST_RULES:
            raise _Unsuited
        self._spend(math.prod(sizes) * worth.shape[0] * self._actions[-1] / 50)
        rules = np.indices(sizes).reshape(len(sizes), -1)
        firsts = itertools.accumulate((own.max() + 1 for own in types), initial=0)
        chosen = np.array([rules[own + first] for own, first in zip(types, firsts, strict=False)])
        others = np.ravel_multi_index(tuple(chosen), self._actions[:-1])  # [case, rule]
        paid = worth.reshape(len(worth), -1, self._actions[-1])[np.c_[: len(worth)], others]
        by_type = np.tensordot(np.eye(last.max() + 1)[last].T, paid, 1)  # [type, rule, action]
        best = (totals := by_type.max(axis=2).sum(axis=0)).argmax()
        return totals[best], np.vstack((chosen[..., best], by_type[last, best].argmax(axis=1))).T

    def _choices(self, agent: int, taken: list[dict[int, Ints]]) -> Choices:
        """The agent's type is the common belief with its own latest observation."""
        layers, arrivals, earlier = [], [(0, 0)], 1  # each arrival is an earlier type, and a node
        for stage, actions in enumerate(taken):
            types, numbers = np.full((earlier, self._sights[agent]), -1), dict[object, int]()
            chosen, later = list[int](), set[tuple[int, int]]()
            for before, number in arrivals:
                for case, seen in enumerate(self._nodes[number].seen[:, agent].tolist()):
                    types[before, seen] = own = numbers.setdefault((number, seen), len(numbers))
                    chosen += [actions[number][case, agent]] * (own == len(chosen))
                    if stage + 1 < len(taken):
                        joint = np.ravel_multi_index(tuple(actions[number][case]), self._actions)
                        later.add((own, int(self._steps[number].following[case, joint])))
            layers.append(Layer(types, np.array(chosen, np.int64)))
            arrivals, earlier = sorted(own for own in later if own[1] >= 0), len(numbers)
            if not arrivals:
                break
        return merged_choices(layers, self._actions[agent], self._sights[agent], len(taken))

    def _spend(self, work: float) -> None:
        self.work += work
        if self._stop[0] or self.work > (_MOST_WORK if self._has_shared else _FIRST_LOOK):
            raise _Unsuited
