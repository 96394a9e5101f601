"""`distil` with decision trees.

The teacher plays first. In each later round the trees play and the teacher labels their decisions,
as in DAgger (Ross, Gordon and Bagnell, 2011), so they learn to recover from their own mistakes. Of
the last rounds' trees, those whose value is nearest to the teacher's are kept.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from decpomdp_envs import InputError
from decpomdp_envs.accessors import from_trees
from decpomdp_envs.sparse import Ints
from decpomdp_envs.trees.running import TreeAgent
from planners.evaluation.episodes import decisions_played
from planners.learning.classroom import Classroom
from planners.learning.distilled import Distilled, share_of
from planners.learning.labelling import Labelled, Labelling, Replay
from planners.trees.candidates import Candidates
from planners.trees.copies import ForeignCopies, Roster
from planners.trees.fitting import Binned
from planners.trees.forest import Forest, Tree
from planners.trees.playing import EpisodeJob, ForestPolicy, Quota
from planners.trees.racing import winner
from planners.trees.sampling import Allowance, Sampling
from planners.trees.search import Goal, TreeSearch, most_steps
from planners.trees.shrinking import SHRINKING_FEATURES, Targets, shrunk
from planners.trees.translating import RuleWriter, TreeTeam, policies_of, team_of
from planners.trees.workers import EpisodeWorkers

_SHARPNESSES = (1.0, 2.0, math.inf)
_ROUNDS = 10  # the rounds in which the trees play
_TEACHERS_ROUNDS = 3  # the teacher's own episodes are as many as those of this many rounds
_RACED_ROUNDS = 3  # the last rounds, whose trees compete
_STEPS = 100_000  # that the teacher labels, unless the caller gives a number of episodes
_EPISODES = (100, 2000)  # the fewest and the most that measure the result
_MOST_FITTED = 60_000  # decisions
_REPLAYED = 400_000  # steps, from which a memory is learned


class TreeDistillation:
    """Fits trees to a teacher.

    Args:
        episodes: As for `distil`.
    """

    def __init__(
        self, classroom: Classroom, goal: Goal, episodes: int | None, rng: np.random.Generator
    ) -> None:
        self._classroom = classroom
        self._goal = goal
        self._episodes = episodes
        self._rng = rng
        self._decisions = decisions_played(classroom.discount, classroom.horizon)
        self._roster = _labelled_roster(goal.roster, classroom.memory)
        self._labelling = Labelling(classroom, self._roster)
        self._students = [_Student(self._roster, group) for group in self._roster.alike()]
        self._parts: list[Labelled] = []

    def result(self) -> Distilled:
        """The trees, measured in fresh episodes."""
        anything = Forest.of([Tree.constant(np.zeros(self._roster.bounds[-1]))])
        idle = [ForestPolicy(np.arange(len(self._roster.names)), anything)]
        length = self._label(idle, _STEPS // 100, teacher_acts=True)
        steps = math.ceil(self._episodes * length) if self._episodes else _STEPS
        steps_per_round = steps // (_TEACHERS_ROUNDS + _ROUNDS)
        length = self._label(idle, _TEACHERS_ROUNDS * steps_per_round, teacher_acts=True)
        returns = Labelled.joined(self._parts).batch.returns(self._classroom.discount)
        if not returns.size:
            raise InputError(
                f"no episode of the teacher ended within {int(length):,} steps; give a `horizon`"
            )
        team = self._nearest(self._imitations(steps_per_round), returns.mean(), steps)
        usual = int(np.clip(_STEPS / 2 / length, *_EPISODES))
        return self._measured(team, self._episodes or usual)

    def _imitations(self, steps: int) -> list[TreeTeam]:
        """The teams of the last rounds. Those that are stochastic if the teacher is come first."""
        is_stochastic = (self._parts[-1].chances % 1).any()
        sharpnesses = _SHARPNESSES if is_stochastic else _SHARPNESSES[::-1]
        rounds = [self._fitted(sharpnesses)]
        for number in range(_ROUNDS):
            player = rounds[-1][number % len(sharpnesses)]
            self._label(policies_of(player, self._roster), steps, teacher_acts=False)
            rounds.append(self._fitted(sharpnesses))
        # The first fit races too, since a teacher may give poor advice where it never goes itself.
        raced = [*reversed(rounds[-_RACED_ROUNDS:]), rounds[0]]
        return [team for teams in zip(*raced, strict=True) for team in teams]

    def _label(self, team: Sequence[ForestPolicy], steps: int, teacher_acts: bool) -> float:
        """Add that many steps to the labelled ones, and return the length of their episodes."""
        most = most_steps(self._roster)
        # Fits take a sample, so more steps than can be held would add little.
        steps = min(steps, most // 4)
        job = EpisodeJob(team, self._decisions, Quota(steps, steps + most), self._fresh_seed())
        part = self._labelling.labelled(job, teacher_acts)
        self._parts.append(part)
        return part.batch.calls / np.count_nonzero(part.batch.stages == 0)

    def _fitted(self, sharpnesses: Sequence[float]) -> list[TreeTeam]:
        """Fit to all that has been labelled, and return a team for each sharpness."""
        labelled = Labelled.joined(self._parts)
        groups = [student.agents for student in self._students]
        wordings = [
            student.refit(labelled, self._goal.leaves, self._rng) for student in self._students
        ]
        pairs = list(zip(wordings, self._students, strict=True))
        return [
            team_of(groups, [wording.rules(student.tree, sharpness) for wording, student in pairs])
            for sharpness in sharpnesses
        ]

    def _nearest(self, entrants: list[TreeTeam], teachers_value: float, steps: int) -> TreeTeam:
        """The team whose value is nearest to the teacher's.

        A memory that nothing labels is tried only if the trees fall short without it.
        """
        goal = self._goal
        copies = ForeignCopies(self._classroom.foreign, goal.roster)
        workers = EpisodeWorkers(copies, None, 1, None)
        sampling = Sampling(workers.play, len(copies.view.acting), self._decisions)

        def raced(teams: list[TreeTeam], calls: int) -> TreeTeam:
            allowance = Allowance(sampling, max(calls, 1))
            best = winner(teams, goal.roster, allowance, goal.discount, self._rng, nearness)
            return best or teams[0]

        def nearness(value: float) -> float:
            return -abs(value - teachers_value)

        best = raced(entrants, steps)
        if max(goal.roster.memory) == 1 or max(self._roster.memory) > 1:
            return best
        earned = self._classroom.simulate(from_trees(best), _EPISODES[0], self._fresh_seed())
        if -nearness(earned.mean) <= 3 * earned.stderr + 1e-9 * abs(teachers_value):
            return best
        return raced([best, self._remembering()], steps // 4)

    def _remembering(self) -> TreeTeam:
        """Trees that use their memory states to agree with the teacher more often."""
        replay = Replay(Labelled.joined(self._parts), self._goal.roster)
        search = TreeSearch(dataclasses.replace(self._goal, discount=1.0), None, self._rng)
        for _ in search.run(Allowance(Sampling(replay.play, replay.copies, math.inf), _REPLAYED)):
            pass
        assert search.champion is not None
        return search.champion

    def _measured(self, team: TreeTeam, episodes: int) -> Distilled:
        controller = from_trees(team, self._roster.names)
        counter = _AgreementCounter(self._classroom, self._roster, team, self._rng)
        teacher = self._classroom.simulate(counter, episodes, self._fresh_seed())
        value = self._classroom.simulate(controller, episodes, self._fresh_seed())
        agreement = share_of(np.array(counter.hits), np.array(counter.decisions))
        return Distilled(controller, *agreement, value, teacher)

    def _fresh_seed(self) -> int:
        return int(self._rng.integers(2**31))


def _labelled_roster(roster: Roster, teachers_memory: Sequence[int] | None) -> Roster:
    """The roster with the teacher's memory, if that is known and fits, or else with none."""
    sizes = [1] * len(roster.names)
    if teachers_memory and all(map(int.__le__, teachers_memory, roster.memory)):
        sizes = list(teachers_memory)
    return dataclasses.replace(roster, memory=sizes)


class _Student:
    """The tree of some agents that are alike."""

    def __init__(self, roster: Roster, agents: Ints) -> None:
        self.agents = agents
        self.tree = Tree.constant(np.zeros(roster.bounds[-1]))
        self._roster = roster
        self._candidates = Candidates(roster, agents)

    def refit(self, labelled: Labelled, leaves: int, rng: np.random.Generator) -> RuleWriter:
        """Go on from the present tree, and return what writes the new one as rules."""
        decisions = labelled.batch.decisions
        steps, agents = decisions.of(self.agents)
        sample = rng.permutation(steps.size)[:_MOST_FITTED]
        rows = steps[sample], agents[sample]
        targets = Targets(decisions.inputs[rows], decisions.allowed[rows], labelled.targets()[rows])
        if sample.size:
            features = self._candidates.drawn(targets.inputs, SHRINKING_FEATURES, rng)
            start = self.tree if self.tree.size > 1 else None
            binned = Binned(targets.inputs, features, rng)
            self.tree = shrunk(binned, targets, self._roster.bounds, leaves, start)
            self._candidates.note_use(self.tree)
        return RuleWriter(self._roster, self.agents[0], targets.inputs, targets.allowed)


class _AgreementCounter:
    """The teacher as a policy, beside which the trees decide too.

    Attributes:
        hits: For each episode, the decisions at which a tree's likeliest action was the teacher's.
        decisions: For each episode, the decisions of all agents.
    """

    takes_infos = True

    def __init__(
        self, classroom: Classroom, roster: Roster, team: TreeTeam, rng: np.random.Generator
    ) -> None:
        self.hits: list[int] = []
        self.decisions: list[int] = []
        self._classroom = classroom
        self._entries = roster.entries
        self._agents = [TreeAgent(rules, agent) for agent, rules in enumerate(team)]
        self._rng = rng

    def reset(self) -> None:
        self.hits.append(0)
        self.decisions.append(0)
        self._classroom.teacher.reset()
        for agent in self._agents:
            agent.reset()

    def __call__(self, observations: Any, infos: Any) -> Any:
        foreign = self._classroom.foreign
        parts, masks = foreign.observed(observations, infos)
        team = self._classroom.teacher.advise(observations, infos)
        for number, (agent, advice) in enumerate(zip(self._agents, team, strict=True)):
            if advice is None:
                agent.wait()
                continue
            mask = masks[number]
            drawn = agent.act(self._entries[number](parts[number]), mask, self._rng)
            assert agent.leaf is not None
            allowed = (action for action, _ in agent.leaf.actions if mask is None or mask[action])
            agent.last_action = advice.within(mask)
            self.hits[-1] += next(allowed, drawn) == agent.last_action
            self.decisions[-1] += 1
        return foreign.packed([advice.action if advice else 0 for advice in team])
