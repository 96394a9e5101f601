"""Judging a change on paired episodes: both teams meet the same luck, so little noise is left.

An episode in which the change never comes into play has a difference of exactly 0. So the noise of
a comparison grows with the change, and not with the size of the team.

Under a risk, pseudo-returns take the place of the returns, so that a mean difference is that of the
entropic values.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from decpomdp_envs.controllers.agent_rules import AgentRules
from decpomdp_envs.sparse import Floats, Ints
from planners.evaluation.sampled_risk import pseudo_returns
from planners.factored import sampler
from planners.factored.problem import SampledProblem
from planners.factored.sampler import NOBODY, START

TeamRules = Sequence[AgentRules]


class Gain(NamedTuple):
    """The mean of some differences in return, with its standard error."""

    mean: float
    stderr: float

    @classmethod
    def of(cls, differences: Floats) -> "Gain":
        """The statistics of one difference for each episode."""
        return cls(float(differences.mean()), float(differences.std() / differences.size**0.5))

    def exceeds(self, errors: float) -> bool:
        """Whether the mean is above that many standard errors."""
        return self.mean > errors * self.stderr


def episodes_for(problem: SampledProblem, work: float, most: int = 2**15) -> int:
    """The number of episodes, in whole batches, that `work` pays for."""
    batches = int(np.clip(work / problem.draws, 64, most) // problem.lanes)
    return max(batches, 1) * problem.lanes


def returns(
    stop: Ints,
    problem: SampledProblem,
    team: TeamRules,
    episodes: int,
    seed: int,
    labels: Ints | None = None,
) -> Floats:
    """`[label, episode]`, the return of the terms that have each label, up to a constant."""
    labels = np.zeros(problem.network.num_terms, np.int64) if labels is None else labels
    out = np.zeros((labels.max(initial=0) + 1, episodes))
    policy = problem.policy(team)
    weights = problem.timing.weights
    sampler.returns(problem.program, policy, problem.batch(), seed, weights, labels, out, stop)
    return out * problem.reward_scale


def differences(
    stop: Ints,
    problem: SampledProblem,
    new: TeamRules,
    old: TeamRules,
    episodes: int,
    seed: int,
    labels: Ints | None = None,
) -> Floats:
    """`[label, episode]`, how much more `new` earns than `old`. What may be rounding is 0."""
    after = returns(stop, problem, new, episodes, seed, labels)
    before = returns(stop, problem, old, episodes, seed, labels)
    gains = np.where(np.abs(after - before) > 1e-6 * np.abs(before), after - before, 0.0)
    if not problem.risk:
        return gains
    # Risks that rise and fall together cost more than their sum, so each label's gain is counted
    # on top of those before it.
    steps = before.sum(axis=0) + np.vstack((np.zeros(episodes), gains.cumsum(axis=0)))
    return np.diff([pseudo_returns(step, problem.risk) for step in steps], axis=0)


class Marginals(NamedTuple):
    """How often each slot has each value, at each stage of the whole team's episodes."""

    first: Ints  # [slots + 1], where each slot's values begin
    frequency: Floats  # [decisions + 1, values]
    returns: Floats  # [terms], the mean of each, up to a constant for each table

    def of_slot(self, slot: int) -> Floats:
        """`[decisions, values]`. A slot past the width belongs to the next stage."""
        first_stage, slot = divmod(slot, self.first.size - 1)
        decisions = len(self.frequency) - 1
        stages = self.frequency[first_stage : first_stage + decisions]
        return stages[:, self.first[slot] : self.first[slot + 1]]


def marginals(
    stop: Ints, problem: SampledProblem, team: TeamRules, episodes: int, seed: int
) -> Marginals:
    """Run the team, and count what it brings about."""
    # The slots that no node has are the memories.
    sizes = np.full(problem.width, max(rules.memory for rules in team))
    nodes = np.flatnonzero(problem.slots < problem.width)
    sizes[problem.slots[nodes]] = np.array(problem.network.sizes)[nodes]
    first = np.concatenate(([0], np.cumsum(sizes)))

    decisions = problem.timing.decisions
    weights = problem.timing.weights
    counts = np.zeros((decisions + 1, first[-1]), np.int64)
    paid = np.zeros(problem.network.num_terms)
    policy = problem.policy(team)
    batch = problem.batch()
    keys = np.random.default_rng(seed).integers(2**63, size=episodes // problem.lanes).tolist()
    for key in keys:
        sampler.sample(problem.program, policy, batch, key, START, decisions, NOBODY, 0)
        sampler.count_values(batch.values, first[:-1], counts)
        paid += weights @ batch.rewards.sum(axis=2)
        if stop[0]:
            break
    return Marginals(first, counts.astype(np.float32) / episodes, paid / episodes)
