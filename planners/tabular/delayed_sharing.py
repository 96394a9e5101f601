"""The optimum where each agent learns all observations one step late.

**The idea.** All but the latest observations are then common knowledge, and so are the earlier
actions, which follow from them. The agents therefore agree on a *common belief* over the state and
the latest joint observation, and each knows only its own part of that observation. Choosing the
actions there is a small Bayesian game. Its joint observation and joint action become known in turn,
and lead to the next common belief. So dynamic programming runs over common beliefs, with a game at
each (Hsu and Marcus, 1982; Oliehoek and others, 2007).

A model does not say that it shares observations. The search checks that at each belief, and soon
gives up on a model that does not.

**The data.** Common beliefs are numbered as they are met. A *case* is one of the joint observations
that a belief allows.

**The steps.** `_reachable` lists the beliefs of each stage, `_best_actions` solves their games from
the last stage back, and `_choices_of` writes each agent's part as a controller.
"""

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
_ENDED = -1  # in place of the next belief, where the episode cannot go on

_StageActions = dict[int, Ints]  # for each common belief, the actions `[case, agent]`


class _Unsuited(Exception):
    """The observations are not shared, or the beliefs or the games are too many."""


class _CommonBelief(NamedTuple):
    """A distribution over the state and the latest joint observation."""

    observations: Ints  # [cases, agents]
    case: Ints  # [entries]
    state: Ints  # [entries]
    probability: Floats  # [entries]


class _Transition(NamedTuple):
    """What follows a common belief. The first two are weighted by the case's probability."""

    reward: Floats  # [case, joint action]
    going_on: Floats  # [case, joint action], the probability that the episode does
    next_belief: Ints  # [case, joint action]


def optimum(stop: Ints, model: DecPOMDP, horizon: int) -> tuple[list[Choices] | None, float]:
    """The job. Returns an optimal team, or None if the model does not suit, and the work."""
    search = _CommonBeliefSearch(stop, model)
    try:
        return search.team(horizon), search.work
    except _Unsuited:
        return None, search.work


class _CommonBeliefSearch:
    def __init__(self, stop: Ints, model: DecPOMDP) -> None:
        self.work = 0.0
        self._stop = stop
        self._model = model
        self._actions = action_counts(model)
        self._observations = tuple(count + 1 for count in observation_counts(model))  # and `start`
        self._beliefs: list[_CommonBelief] = []
        self._numbers: dict[bytes, int] = {}
        self._transitions: dict[int, _Transition] = {}
        self._has_shared = False

    def team(self, horizon: int) -> list[Choices]:
        policy = self._best_actions(self._reachable(horizon))
        return [self._choices_of(agent, policy) for agent in range(len(self._actions))]

    def _reachable(self, horizon: int) -> list[list[int]]:
        """The common beliefs that some actions lead to at each stage."""
        first = first_of(self._model)
        reached = [[self._number(first.observations, first.state, first.probability)]]
        for _ in range(horizon - 1):
            later: set[int] = set()
            for number in reached[-1]:
                if number not in self._transitions:
                    self._transitions[number] = self._transition(self._beliefs[number])
                _, going_on, next_belief = self._transitions[number]
                later.update(next_belief[going_on > 0].tolist())
            reached.append(sorted(later))
            self._spend(100 * len(later))  # for their games
        return reached

    def _number(self, observations: Ints, state: Ints, weights: Floats) -> int:
        """The number of the belief with these entries, which is added if it is new."""
        joint = np.ravel_multi_index(tuple(observations.T), self._observations)
        (joint, state), probability = merge_equal([joint, state], weights / weights.sum())
        fingerprint = joint.tobytes() + state.tobytes() + probability.round(13).tobytes()
        if fingerprint not in self._numbers:
            self._numbers[fingerprint] = len(self._beliefs)
            cases, case = np.unique(joint, return_inverse=True)
            by_agent = np.transpose(np.unravel_index(cases, self._observations))
            self._beliefs.append(_CommonBelief(by_agent, case, state, probability))
        return self._numbers[fingerprint]

    def _rewards(self, belief: _CommonBelief) -> Floats:
        """The reward of each `[case, joint action]`, weighted by the case's probability."""
        reward = np.zeros((len(belief.observations), math.prod(self._actions)))
        by_entry = self._model.expected_reward[:, belief.state] * belief.probability
        np.add.at(reward, belief.case, by_entry.T)
        return reward

    def _transition(self, belief: _CommonBelief) -> _Transition:
        model = self._model
        table = outcomes_of(model)
        joint_actions = math.prod(self._actions)
        rows = np.add.outer(np.arange(joint_actions) * len(model.states), belief.state)
        self._spend(200 + np.diff(table.row_start)[rows].sum() / 3)

        # List the outcomes of each joint action from each of the belief's entries, its `source`.
        row, outcome = gather_rows(table.row_start, rows.ravel())
        if model.terminal is not None:
            goes_on = ~model.terminal[table.next_state[outcome]]
            row, outcome = row[goes_on], outcome[goes_on]
        action, source = np.divmod(row, belief.state.size)
        observed = np.transpose(
            np.unravel_index(table.observation[outcome], observation_counts(model))
        )
        self._require_sharing(belief, belief.case[source], observed)
        weight = belief.probability[source] * table.probability[outcome]
        next_state = table.next_state[outcome]

        # The outcomes of one case and joint action make up the next common belief.
        reward = self._rewards(belief)
        going_on = np.zeros(reward.shape)
        next_belief = np.full(reward.shape, _ENDED)
        for cell, members in _grouped(belief.case[source] * joint_actions + action):
            self._spend(60)
            if total := weight[members].sum():
                going_on.flat[cell] = total
                next_belief.flat[cell] = self._number(
                    observed[members], next_state[members], weight[members]
                )
        return _Transition(reward, going_on, next_belief)

    def _require_sharing(self, belief: _CommonBelief, case: Ints, observed: Ints) -> None:
        """An agent's two latest observations must tell it the earlier joint one, the `case`."""
        cases = len(belief.observations)
        for agent, count in enumerate(self._observations):
            known = belief.observations[case, agent] * count + observed[:, agent]
            if np.unique(known).size < np.unique(known * cases + case).size:
                raise _Unsuited
        self._has_shared |= cases > 1

    def _best_actions(self, reached: list[list[int]]) -> list[_StageActions]:
        """The optimal actions of each stage."""
        policy: list[_StageActions] = []
        later = np.zeros(len(self._beliefs) + 1)  # by belief, with a last 0 for `_ENDED`
        for numbers in reversed(reached):
            is_last_stage = not policy
            values = []
            actions: _StageActions = {}
            for number in numbers:
                belief = self._beliefs[number]
                if is_last_stage:
                    payoff = self._rewards(belief)
                else:
                    reward, going_on, next_belief = self._transitions[number]
                    payoff = reward + self._model.discount * going_on * later[next_belief]
                value, actions[number] = self._solve_game(belief.observations, payoff)
                values.append(value)
            later[numbers] = values
            policy.append(actions)
        return policy[::-1]

    def _solve_game(self, observations: Ints, payoff: Floats) -> tuple[float, Ints]:
        """The value of `payoff[case, joint action]`, and the best actions `[case, agent]`.

        An agent's *type* is its own observation. All rules of the earlier agents are tried, and to
        each the last agent responds type by type.
        """
        cases = len(payoff)
        *types, last_type = (np.unique(column, return_inverse=True)[1] for column in observations.T)
        *others_actions, last_actions = self._actions
        # A joint rule has a digit for each agent and type.
        radices: list[int] = []
        digits = []  # for each agent, the digit that decides each case
        for type_of_case, actions in zip(types, others_actions, strict=True):
            digits.append(len(radices) + type_of_case)
            radices += [actions] * (type_of_case.max() + 1)
        if math.prod(radices) > _MOST_RULES:
            raise _Unsuited
        self._spend(math.prod(radices) * cases * last_actions / 50)
        rules = np.indices(radices).reshape(len(radices), -1)  # [digit, rule]
        chosen = rules[np.array(digits)]  # [agent, case, rule]
        others_joint = np.ravel_multi_index(tuple(chosen), others_actions)  # [case, rule]
        by_case = payoff.reshape(cases, -1, last_actions)[np.arange(cases)[:, None], others_joint]
        has_type = np.eye(last_type.max() + 1)[last_type].T  # [type, case]
        by_type = np.tensordot(has_type, by_case, 1)  # [type, rule, last agent's action]
        totals = by_type.max(axis=2).sum(axis=0)
        best = totals.argmax()
        response = by_type[last_type, best].argmax(axis=1)
        return totals[best], np.vstack((chosen[..., best], response)).T

    def _choices_of(self, agent: int, policy: list[_StageActions]) -> Choices:
        """The agent's controller. Its type is now the common belief with its own observation."""
        layers: list[Layer] = []
        arrivals = [(0, 0)]  # pairs of a type at the stage before and a belief that may follow it
        for stage, actions in enumerate(policy):
            earlier_types = layers[-1].actions.size if layers else 1
            next_type = np.full((earlier_types, self._observations[agent]), -1)
            type_numbers: dict[tuple[int, int], int] = {}
            type_actions: list[int] = []
            departures: set[tuple[int, int]] = set()
            for earlier_type, number in arrivals:
                observed = self._beliefs[number].observations[:, agent].tolist()
                for case, observation in enumerate(observed):
                    if (number, observation) not in type_numbers:
                        type_numbers[number, observation] = len(type_actions)
                        type_actions.append(actions[number][case, agent])
                    type_ = type_numbers[number, observation]
                    next_type[earlier_type, observation] = type_
                    if stage + 1 < len(policy):
                        joint = np.ravel_multi_index(tuple(actions[number][case]), self._actions)
                        next_belief = int(self._transitions[number].next_belief[case, joint])
                        if next_belief != _ENDED:
                            departures.add((type_, next_belief))
            layers.append(Layer(next_type, np.array(type_actions, np.int64)))
            arrivals = sorted(departures)
            if not arrivals:
                break
        return merged_choices(layers, self._actions[agent], self._observations[agent], len(policy))

    def _spend(self, work: float) -> None:
        self.work += work
        if self._stop[0] or self.work > (_MOST_WORK if self._has_shared else _FIRST_LOOK):
            raise _Unsuited


def _grouped(labels: Ints) -> list[tuple[int, Ints]]:
    """Each distinct label, ascending, with the places that have it."""
    order = np.argsort(labels, kind="stable")
    distinct, firsts = np.unique(labels[order], return_index=True)
    return list(zip(distinct.tolist(), np.split(order, firsts)[1:], strict=True))
