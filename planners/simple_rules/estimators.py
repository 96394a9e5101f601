"""Quick estimates of a memoryless team's totals on one model, by which routines are compared.

They may be off by a constant, or by what a cut horizon leaves out. That costs nothing but a poorer
choice, since only the monitor's evaluator decides what is kept.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple, Protocol

import numpy as np

from decpomdp_envs import Controller, DecPOMDP, FactoredDecPOMDP
from decpomdp_envs.accessors import first_of, outcomes_of, parts_of, weighted, whole_network
from decpomdp_envs.controllers.agent_rules import AgentRules
from decpomdp_envs.loading import Model, as_tabular
from decpomdp_envs.model.factored.endings import unending
from decpomdp_envs.model.factored.network import ENDING
from decpomdp_envs.model.protocols import action_counts, observation_counts
from decpomdp_envs.model.tabular.tables import OutcomeTable
from decpomdp_envs.seeding import Stream, generator
from decpomdp_envs.sparse import Floats, Ints
from planners.evaluation.infinite import cut_horizon
from planners.evaluation.sampled_risk import pseudo_returns
from planners.factored import sampler, words
from planners.factored.problem import SampledProblem
from planners.factored.program import SamplerBatch, policy_of
from planners.factored.sampler import NOBODY, START
from planners.factored.timing import Timing
from planners.objectives.parts_return import PartsReturn
from planners.runtime.budget import DRAWS
from planners.runtime.compiling import kernel
from planners.runtime.task import Task
from planners.runtime.value_scale import total_weight

_FOLLOWED = 96  # decisions of an infinite horizon; the usual periods divide half of them
_TRIAL_DRAWS = 4e5  # that decide how many episodes a trial has
_QUICK_DRAWS = 2.5 * DRAWS  # in one unit of work, where nothing is learnt from them
_LARGEST_EXPONENT = 200.0


class Trial(NamedTuple):
    """What one team reached."""

    totals: Floats  # the measure of the return, and then each limited metric
    work: float


class Estimator(Protocol):
    """Estimates the totals of deterministic teams without memory."""

    @property
    def usual_work(self) -> float:
        """About what one trial costs."""

    def trial(self, team: Sequence[AgentRules]) -> Trial:
        """Estimate the totals. Rules that are shorter than the horizon loop to their start."""


def estimator_for(task: Task, model: Model) -> Estimator:
    """The estimator on one of the task's models."""
    if task.method.has_tables:
        return _OnTables(task, model)
    assert isinstance(model, FactoredDecPOMDP)
    return _FromSamples(task, model) if task.method.is_sampled else _ByParts(task, model)


def _decision_weights(task: Task) -> Floats:
    """What each followed decision counts. Their second half stands in for an infinite remainder."""
    discount = task.given_model.discount
    if task.horizon < math.inf:
        return discount ** np.arange(task.horizon, dtype=float)
    half = _FOLLOWED // 2
    if task.objective.average:
        return np.repeat([0, 1 / half], half)
    weights = discount ** np.arange(_FOLLOWED, dtype=float)
    if discount == 1:  # only terminal states end the episodes
        return weights
    weights[half:] *= total_weight(discount, math.inf) / total_weight(discount, half)
    return weights[: cut_horizon(discount, 1e-4)]


def _outcomes_per_action(model: DecPOMDP) -> float:
    """About how many outcomes a deterministic team can meet in one decision."""
    return outcomes_of(model).reward.size / math.prod(action_counts(model))


class _OnTables:
    """Without memory, the state and the joint action form a Markov chain. A kernel follows it."""

    def __init__(self, task: Task, model: Model) -> None:
        self._model = tables = as_tabular(model)
        self._risk = float(task.objective.risk)
        self._weights = _decision_weights(task)
        paying = [weighted(tables, 0.0, {name: 1.0}) for name in task.objective.constraints]
        self._amounts = np.array([outcomes_of(payer).reward for payer in (tables, *paying)])
        cells = tables.expected_reward.size + math.prod(observation_counts(tables))
        self._fixed_work = 80 + 0.001 * cells * self._weights.size
        self._work_per_outcome = 0.003 * (len(self._amounts) + 4 * bool(self._risk))
        outcomes = self._weights.size * _outcomes_per_action(tables)
        self.usual_work = self._fixed_work + self._work_per_outcome * outcomes

    def trial(self, team: Sequence[AgentRules]) -> Trial:
        model = self._model
        first = first_of(model)
        stages = team[0].stages
        joint_actions = np.zeros((stages, 1), np.int64)  # [stage, joint observation]
        first_actions = np.zeros_like(first.state)
        for rules, first_observations in zip(team, first.observations.T, strict=True):
            actions = rules.action.reshape(stages, -1)
            joint_actions = joint_actions[:, :, None] * rules.actions + actions[:, None, :-1]
            joint_actions = joint_actions.reshape(stages, -1)
            first_actions = first_actions * rules.actions + actions[0, first_observations]
        states = len(model.states)
        first_rows = first_actions * states + first.state
        chances = np.bincount(first_rows, first.probability, model.expected_reward.size)
        totals = np.zeros(len(self._amounts))
        next_rows = joint_actions * states
        outcomes = _follow(
            outcomes_of(model), self._amounts, next_rows, chances, self._weights, self._risk, totals
        )
        return Trial(totals, self._fixed_work + self._work_per_outcome * outcomes)


@kernel
def _follow(
    table: OutcomeTable,
    amounts: Floats,
    next_rows: Ints,
    chances: Floats,
    weights: Floats,
    risk: float,
    totals: Floats,
) -> int:
    """Write the weighted totals of `amounts[total, outcome]`, and count the outcomes followed.

    `chances` has the probability of each row of the table at the first decision. An outcome leads
    to the row `next_rows[stage, joint observation]` plus its next state. With a risk, `tilted` has
    each row's share of E[exp(risk * return so far)], and the first total is the entropic value.
    """
    tilted = chances.copy()
    log_utility = 0.0
    followed = 0
    for decision in range(weights.size):
        weight = weights[decision]
        rows = next_rows[(decision + 1) % next_rows.shape[0]]
        next_chances = np.zeros(chances.size)
        next_tilted = np.zeros(chances.size if risk else 0)
        growth = 0.0
        for row in range(chances.size):
            if chances[row] == 0:
                continue
            followed += table.row_start[row + 1] - table.row_start[row]
            for outcome in range(table.row_start[row], table.row_start[row + 1]):
                chance = chances[row] * table.probability[outcome]
                next_row = rows[table.observation[outcome]] + table.next_state[outcome]
                next_chances[next_row] += chance
                for total in range(totals.size):
                    totals[total] += weight * chance * amounts[total, outcome]
                if risk:
                    exponent = risk * weight * amounts[0, outcome]
                    factor = math.exp(min(max(exponent, -_LARGEST_EXPONENT), _LARGEST_EXPONENT))
                    share = tilted[row] * table.probability[outcome] * factor
                    next_tilted[next_row] += share
                    growth += share
        chances = next_chances
        if risk:
            log_utility += math.log(growth)
            for row in range(chances.size):
                tilted[row] = next_tilted[row] / growth
    if risk:
        totals[0] = log_utility / risk
    return followed


class _ByParts:
    """The exact totals, which are quick while most parts share their rules."""

    def __init__(self, task: Task, model: FactoredDecPOMDP) -> None:
        parts = parts_of(model)
        assert parts is not None
        self._task = task
        self._parts = parts
        self._evaluator = PartsReturn(dataclasses.replace(task, given_model=model))
        decisions = task.horizon if task.horizon < math.inf else 4 * _FOLLOWED
        edges = sum(coupling.automaton.weight.size for coupling in parts.couplings)
        terms = len(parts.agents) + len(parts.couplings)
        self._fixed_work = 200 + 2 * terms + decisions * (0.01 * terms + 0.0003 * edges)
        self._work_of_pass = [
            100 + decisions * (1.3 + 0.003 * _outcomes_per_action(kind.model))
            for kind in parts.kinds
        ]
        self.usual_work = self._fixed_work + sum(self._work_of_pass)

    def trial(self, team: Sequence[AgentRules]) -> Trial:
        metrics = list(self._task.objective.constraints)
        found = self._evaluator.totals(Controller(team, loop_to=0), metrics)
        totals = np.array([found.value, *(found.ranges[name][0] for name in metrics)])
        passes = {
            (kind, *(id(team[agent]) for agent in agents))
            for kind, agents in zip(self._parts.kind_of, self._parts.agents, strict=True)
        }
        work = sum(self._work_of_pass[kind] for kind, *_ in passes)
        return Trial(totals, self._fixed_work + work)


class _FromSamples:
    """One batch of the compiled sampler, in which every team meets the same luck."""

    def __init__(self, task: Task, model: FactoredDecPOMDP) -> None:
        self._risk = task.objective.risk
        self._weights = _decision_weights(task)
        network = whole_network(model)
        by_total = [network.terms_named(name) for name in ("", *task.objective.constraints)]
        self._term_starts = np.cumsum([0, *map(len, by_total)])
        terms = [term._replace(name="") for terms in by_total for term in terms]
        network = network.with_terms([*terms, *network.terms_named(ENDING)])
        if model.has_terminal_states:
            network = unending(network)
        decisions = self._weights.size
        self._problem = problem = SampledProblem(network, Timing(decisions, None, decisions, 1.0))
        wanted = max(int(_TRIAL_DRAWS / problem.draws), words.COUNT)
        self._episodes = min(1 << (wanted - 1).bit_length(), problem.lanes)
        self._key = int(generator(task.seed, Stream.PLANNER, 5).integers(2**63))
        self.usual_work = 300 + 2 * model.num_agents + self._episodes * problem.draws / _QUICK_DRAWS

    @functools.cached_property
    def _batch(self) -> SamplerBatch:
        return self._problem.batch(self._episodes)

    def trial(self, team: Sequence[AgentRules]) -> Trial:
        problem = self._problem
        timing = problem.timing._replace(stages=team[0].stages, loop_to=0)
        policy = policy_of(team, timing)
        batch = self._batch
        sampler.sample(
            problem.program, policy, batch, self._key, START, timing.decisions, NOBODY, 0
        )
        by_term = np.einsum("d,dte->te", self._weights.astype(np.float32), batch.rewards)
        spans = pairwise(self._term_starts)
        by_total = [by_term[first:end].sum(axis=0, dtype=float) for first, end in spans]
        returns = problem.reward_scale * np.array(by_total)  # [total, episode]
        totals = returns.mean(axis=1)
        totals[0] = pseudo_returns(returns[0], self._risk).mean()
        return Trial(totals, self.usual_work)
