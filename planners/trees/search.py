"""Conservative policy iteration on episodes, which ends with a small tree for each agent.

A cycle has four phases:

1. The forest plays. A sum of many small trees can take small steps, which one tree cannot.
2. The single tree plays. The forest goes on improving, and the tree imitates it anew after each
   step, so both learn about the situations into which the tree's mistakes lead.
3. The tree's tests are fixed, and its leaves improve.
4. A race chooses among the last trees, made more or less deterministic, and the best team so far.

A forest slows down as it grows. So a large budget is spent in several cycles, each of which begins
with the tree that won the last.
"""

import copy
import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from decpomdp_envs.errors import InputError, whole_number
from planners.trees.copies import Roster
from planners.trees.fitting import Map
from planners.trees.forest import Forest, Tree
from planners.trees.learner import Learner, improve
from planners.trees.playing import EpisodeBatch, ForestPolicy
from planners.trees.racing import winner
from planners.trees.sampling import Allowance, Sampling
from planners.trees.translating import RuleWriter, TreeTeam, team_of, tree_of

DEFAULT_LEAVES = 64
# Factors on a tree's logits, the plainest rules first. A team may need chance to break a deadlock.
SHARPNESSES = (math.inf, 2.0, 1.0, 0.6)

_MOST_LEAVES = 1024
_ITERATIONS = 64  # of a cycle, if its race took none of the budget
_LEAST_STEPS = 500  # of a batch
_MOST_DECISIONS = 150_000  # of a batch; more would hardly lower its noise
_MOST_BYTES = 2**26  # of a batch, which is held a few times over
_PLAYING = 0.7  # the share of an iteration's seconds in which episodes may begin
# The shares of a cycle at which its phases begin.
_TREE_PLAYS = 0.6
_LEAVES_ONLY = 0.8
_RACE = 0.93
_PREVIEW_SECONDS = 0.5


@dataclasses.dataclass(frozen=True)
class Goal:
    """What is searched for.

    Attributes:
        leaves: The most in a tree.
        discount: The discount of the return.
        sharpnesses: The factors on the logits of the trees that may be returned.
    """

    roster: Roster
    leaves: int
    discount: float = 1.0
    sharpnesses: Sequence[float] = SHARPNESSES


class Iteration(NamedTuple):
    """The episodes of an iteration, which the policy that played them had not learned from."""

    cycle: int
    number: int
    batch: EpisodeBatch


class TreeSearch:
    """The state of a search.

    Attributes:
        champion: The team that won the last race, or before that the one to go on from.
    """

    def __init__(
        self, goal: Goal, initial: TreeTeam | None, rng: np.random.Generator, threads: Map = map
    ) -> None:
        self.champion = initial
        self._goal = goal
        self._groups = goal.roster.alike(initial)
        self._rng = rng
        self._threads = threads
        self._learners: list[Learner] = []
        self._is_polishing = False

    def run(self, allowance: Allowance) -> Iterator[Iteration]:
        """Spend the allowance. Afterwards there is a champion."""
        largest_cycle = _ITERATIONS * most_steps(self._goal.roster)
        cycles = math.ceil(allowance.calls / largest_cycle)
        for cycle in range(cycles):
            calls = allowance.calls_left // (cycles - cycle)
            part = Allowance(allowance.sampling, calls, allowance.seconds_left)
            for number, batch in enumerate(self._cycle(part)):
                yield Iteration(cycle, number, batch)
            if part.is_short_of_time:
                return

    def preview(self, sampling: Sampling, rng: np.random.Generator) -> TreeTeam:
        """The best team that can be had in a moment. The search goes on as if it were not asked."""
        if not self._learners:
            assert self.champion is not None
            return self.champion
        trees = [
            (self._is_polishing and learner.tree) or learner.shrunk(self._goal.leaves, rng)
            for learner in self._learners
        ]
        steps = most_steps(self._goal.roster)
        return self._race([trees], Allowance(copy.copy(sampling), steps, _PREVIEW_SECONDS), rng)

    def _cycle(self, allowance: Allowance) -> Iterator[EpisodeBatch]:
        self._begin_cycle()
        learners = self._learners
        unpolished: list[Tree] = []
        while (progress := allowance.progress) < _RACE and allowance.can_play():
            for learner in learners:
                learner.keep_early_writing(float(np.clip(2 - 2 * progress / _TREE_PLAYS, 0, 1)))
            if progress >= _TREE_PLAYS and not self._is_polishing:
                unpolished = self._shrink()
                self._is_polishing = progress >= _LEAVES_ONLY
            batch = self._play(allowance, single_trees=bool(unpolished))
            discount = _learning_discount(self._goal.discount, allowance.sampling.longest)
            improve(learners, batch, discount, self._is_polishing, self._rng)
            yield batch
        if not self._is_polishing:
            unpolished = self._shrink()
        polished = [learner.tree for learner in learners if learner.tree]
        self.champion = self._race([polished, unpolished], allowance, self._rng)
        self._learners = []

    def _begin_cycle(self) -> None:
        roster = self._goal.roster
        starts = [self.champion[int(group[0])] if self.champion else None for group in self._groups]
        self._is_polishing = False
        self._learners = [
            Learner(group, roster, tree_of(start, roster) if start else None, self._threads)
            for group, start in zip(self._groups, starts, strict=True)
        ]

    def _shrink(self) -> list[Tree]:
        trees = [learner.shrunk(self._goal.leaves, self._rng) for learner in self._learners]
        for learner, tree in zip(self._learners, trees, strict=True):
            learner.tree = tree
        return trees

    def _play(self, allowance: Allowance, single_trees: bool) -> EpisodeBatch:
        team = []
        for learner in self._learners:
            trees = [learner.tree] if single_trees and learner.tree else learner.forest
            team.append(ForestPolicy(learner.agents, Forest.of(trees)))
        steps = max(allowance.calls // _ITERATIONS, _LEAST_STEPS)
        overrun = min(4 * steps, most_steps(self._goal.roster))
        quota = allowance.quota(steps, _PLAYING * allowance.seconds / _ITERATIONS, overrun)
        return allowance.sampling.batches([team], quota, self._rng)[0]

    def _race(
        self, rivals: Sequence[Sequence[Tree]], allowance: Allowance, rng: np.random.Generator
    ) -> TreeTeam:
        """Each of the `rivals` has a tree for each group."""
        goal = self._goal
        writers = [
            RuleWriter(goal.roster, learner.agents[0], *learner.recent)
            for learner in self._learners
        ]

        def written(trees: Sequence[Tree], sharpness: float) -> TreeTeam:
            pairs = zip(writers, trees, strict=True)
            return team_of(self._groups, [writer.rules(tree, sharpness) for writer, tree in pairs])

        entrants = [self.champion] if self.champion else []
        entrants += [written(trees, factor) for factor in goal.sharpnesses for trees in rivals]
        best = winner(entrants, goal.roster, allowance, goal.discount, rng)
        # Without a race, the safest tree is the one that is most like the policy that played.
        return best or self.champion or written(rivals[0], max(1.0, min(goal.sharpnesses)))


def checked_leaves(leaves: object) -> int:
    """The most leaves in a tree, as a caller gave it."""
    count = whole_number(leaves, "leaves")
    if count > _MOST_LEAVES:
        raise InputError(f"a tree is learned with up to {_MOST_LEAVES:,} leaves; got {count:,}")
    return count


def most_steps(roster: Roster) -> int:
    """The most steps that are held at once."""
    decision_bytes = 4 * roster.layout.width + 5 * int(roster.bounds[-1])
    decisions = min(_MOST_DECISIONS, _MOST_BYTES // decision_bytes)
    return max(decisions // len(roster.names), _LEAST_STEPS)


def _learning_discount(discount: float, longest_episode: int) -> float:
    """Rewards far ahead are mostly noise, so a step is judged by those of about half an episode."""
    return min(discount, float(np.clip(1 - 2 / longest_episode, 0.95, 0.99)))
