"""Judging a change on paired episodes: both teams meet the same luck, so little noise is left."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from decpomdp_envs.controllers.agent_rules import AgentRules
from decpomdp_envs.sparse import Floats, Ints
from planners.factored import sampler
from planners.factored.problem import Problem

Team = Sequence[AgentRules]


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


def episodes_for(problem: Problem, work: float, most: int = 2**15) -> int:
    """The number of episodes, in whole batches, that `work` pays for."""
    return int(np.clip(work / problem.draws, 64, most) // problem.lanes or 1) * problem.lanes


def returns(
    stop: Ints, problem: Problem, team: Team, episodes: int, seed: int, labels: Ints | None = None
) -> Floats:
    """`[label, episode]`, the return of the terms that have each label, up to a constant."""
    labels = np.zeros(problem.network.num_terms, np.int64) if labels is None else labels
    out = np.zeros((labels.max(initial=0) + 1, episodes))
    arguments = (problem.policy(team), problem.batch(), seed, problem.timing.discount)
    sampler.returns(problem.program, *arguments, labels, out, stop)
    return out * problem.reward_scale


def differences(
    stop: Ints,
    problem: Problem,
    new: Team,
    old: Team,
    episodes: int,
    seed: int,
    labels: Ints | None = None,
) -> Floats:
    """`[label, episode]`, how much more `new` earns than `old`. What may be rounding is 0."""
    after, before = (returns(stop, problem, team, episodes, seed, labels) for team in (new, old))
    return np.where(np.abs(after - before) > 1e-6 * np.abs(before), after - before, 0.0)


class Marginals(NamedTuple):
    """How often each slot has each value, at each stage of the whole team's episodes."""

    first: Ints  # [slots + 1], where each slot's values begin
    frequency: Floats  # [decisions + 1, values]
    returns: Floats  # [terms], the mean of each, up to a constant for each table

    def of_slot(self, slot: int) -> Floats:
        """`[decisions, values]`. A slot past the width belongs to the next stage."""
        later, own = divmod(slot, self.first.size - 1)
        return self.frequency[
            later : len(self.frequency) - 1 + later, self.first[own] : self.first[own + 1]
        ]


def marginals(stop: Ints, problem: Problem, team: Team, episodes: int, seed: int) -> Marginals:
    """Run the team, and count what it brings about."""
    sizes = np.full(problem.width, max(rules.memory for rules in team))
    sizes[problem.slots[problem.slots < problem.width]] = np.array(problem.network.sizes)[
        : problem.slots.size
    ][problem.slots < problem.width]
    first, decisions = np.concatenate(([0], np.cumsum(sizes))), problem.timing.decisions
    counts, policy, batch = (
        np.zeros((decisions + 1, first[-1]), np.int64),
        problem.policy(team),
        problem.batch(),
    )
    keys = np.random.default_rng(seed).integers(2**63, size=episodes // problem.lanes).tolist()
    paid, weights = (
        np.zeros(problem.network.num_terms),
        problem.timing.discount ** np.arange(decisions),
    )
    for key in keys:
        sampler.sample(problem.program, policy, batch, key, -1, decisions, sampler.NOBODY, 0)
        sampler.count_values(batch.values, first[:-1], counts)
        paid += weights @ batch.rewards.sum(axis=2)
        if stop[0]:
            break
    return Marginals(first, counts.astype(np.float32) / episodes, paid / episodes)
