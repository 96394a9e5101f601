"""Discounted models that show a search what lies beyond its discount, and what is too rare to see.

An action's advantage in the underlying MDP is its whole effect on an undiscounted total, paid at
once. Up to a constant, every controller earns the same total in advantages as in rewards (Ng,
Harada and Russell, 1999).
"""

import numpy as np
import scipy.sparse

from decpomdp_envs import DecPOMDP
from decpomdp_envs.accessors import first_of, from_parts, outcomes_of, with_rewards
from decpomdp_envs.controllers.agent_rules import AgentRules
from decpomdp_envs.model.protocols import action_counts, observation_counts
from decpomdp_envs.model.tabular.parts import Parts
from decpomdp_envs.model.tabular.tables import MAX_REWARD, Entries, FirstEntries
from decpomdp_envs.sparse import Bools, Floats, Ints, entry_rows
from planners.tradeoffs.policy_iteration import RARE

_VISIBLE, _POWER = 0.02, 0.1  # a lower probability is raised to nearly this, keeping the order
_PENALTY = 1e4  # times the largest other reward
_UNLIKELY = 1e-6  # the weight of what the policy does not lead to


def shaped(model: DecPOMDP, rewards: Floats, is_ruinous: Bools) -> DecPOMDP:
    """The model with these rewards `[joint action, state]`, and a penalty on the ruinous pairs."""
    penalty = _PENALTY * (np.abs(rewards[~is_ruinous]).max(initial=0) or 1.0)
    paid = np.where(is_ruinous, -penalty, rewards).clip(-MAX_REWARD, MAX_REWARD).ravel()
    return with_rewards(model, paid[entry_rows(outcomes_of(model).row_start)])


def has_rare_outcomes(model: DecPOMDP) -> bool:
    """Whether a search could overlook some outcome."""
    return bool(min(outcomes_of(model).probability.min(), first_of(model).probability.min()) < RARE)


def amplified(model: DecPOMDP) -> DecPOMDP:
    """The model in which rare outcomes are likely enough to matter within a discount."""
    table = outcomes_of(model)
    first = first_of(model)
    rows = entry_rows(table.row_start)

    def raised(chances: Floats, rows: Ints) -> Floats:
        weights = np.maximum(chances, _VISIBLE * (chances / _VISIBLE).clip(max=1) ** _POWER)
        return weights / np.bincount(rows, weights)[rows]

    chances = raised(table.probability, rows)
    first_chances = raised(first.probability, np.zeros_like(first.state))
    parts = Parts(
        len(model.states),
        model.actions,
        model.observations,
        Entries(rows, table.next_state, table.observation, chances, table.reward),
        FirstEntries(first.state, first.observations, first_chances),
        model.terminal,
    )
    return from_parts(parts, model.discount)


def imitating(
    model: DecPOMDP, policy: Ints, losses: Floats, advantages: Floats
) -> list[AgentRules]:
    """One stage of rules that follow a policy on the states, as far as observations show them.

    After each observation, an agent takes its part in the joint action with the least mean loss,
    then the highest mean advantage, and then the most agreement with the policy.
    """
    table = outcomes_of(model)
    first = first_of(model)
    states = len(model.states)
    # An agent's belief after an observation weighs all the ways to arrive with it: each outcome of
    # the policy's action, from any state alike, and each start.
    action, state = np.divmod(entry_rows(table.row_start), states)
    outcome_weights = table.probability * np.where(action == policy[state], 1, _UNLIKELY)
    weights = np.append(outcome_weights, first.probability)
    arrivals = np.append(table.next_state, first.state)
    agrees = np.arange(len(losses))[:, None] == policy
    costs = (-1.0 * agrees, -advantages, losses)  # `lexsort` sorts by the last one first

    actions = action_counts(model)
    observations = observation_counts(model)
    team = []
    for agent, observed in enumerate(np.unravel_index(table.observation, observations)):
        pairs = (np.append(observed, first.observations[:, agent]), arrivals)
        beliefs = scipy.sparse.csr_array((weights, pairs), (observations[agent] + 1, states))
        best_joint = np.lexsort([beliefs @ cost.T for cost in costs])[:, 0]
        choices = np.unravel_index(best_joint, actions)[agent].reshape(1, -1, 1)
        team.append(AgentRules.from_choices(choices, np.zeros_like(choices), actions[agent]))
    return team
