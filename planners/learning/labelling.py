"""Episodes in which a teacher labels each decision, for fitting trees."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from decpomdp_envs.foreign.actions import Mask
from decpomdp_envs.sparse import Bools, Floats, Ints
from planners.learning.advice import Advice
from planners.learning.classroom import Classroom
from planners.trees.choices import KEEP
from planners.trees.copies import ForeignCopies, Roster, play_in
from planners.trees.forest import Singles
from planners.trees.playing import EpisodeBatch, EpisodeJob, TeamView, play

_LOWEST_SCORE = -1e6  # stands in for the logarithm of 0


class Labelled(NamedTuple):
    """Episodes, with what the teacher would have done."""

    batch: EpisodeBatch
    chances: Singles  # [steps, agents, options], with which the teacher chooses
    stakes: Singles  # [steps, agents], how much the choice matters to the teacher
    taken: Ints  # [steps, agents], each agent's latest action that took effect

    @classmethod
    def joined(cls, parts: Sequence["Labelled"]) -> "Labelled":
        """The episodes of all the parts."""
        batches, *columns = zip(*parts, strict=True)
        return cls(EpisodeBatch.joined(batches), *map(np.concatenate, columns))

    def targets(self) -> Singles:
        """The `chances` times the `stakes`, which are scaled to a mean of 1."""
        mean = self.stakes[self.batch.decisions.acting].mean()
        return self.chances * (self.stakes / mean)[..., None] if mean > 0 else self.chances


class Labelling:
    """One copy of the environment as `PlayableCopies`, which asks the teacher at every step.

    If the roster has memory, the teacher's own states label it and stand in the recorded inputs.
    """

    def __init__(self, classroom: Classroom, roster: Roster) -> None:
        self._foreign = classroom.foreign
        self._teacher = classroom.teacher
        self._copies = ForeignCopies(classroom.foreign, roster)
        self.bounds = roster.bounds
        self.view = TeamView._make(array[:1] for array in self._copies.view)

    def labelled(self, job: EpisodeJob, teacher_acts: bool) -> Labelled:
        """The job's episodes. If the `teacher_acts`, the team's choices have no effect."""
        self._teacher_acts = teacher_acts
        self._labels: list[tuple[Singles, Singles, Ints, Ints]] = []
        batch = play_in(self._foreign, self, job)
        chances, stakes, taken, states = map(np.array, zip(*self._labels, strict=True))
        batch.decisions.inputs[..., self._copies.roster.layout.memory] = states
        return Labelled(batch, chances, stakes, taken)

    def begin(self, seed: int) -> None:
        """Begin an episode."""
        self._answer = self._foreign.reset(seed)
        self._step = self._foreign.raw(self._answer)
        self._copies.show(0, self._step)
        self._teacher.reset()

    def advance(self, actions: Ints, rewards: Floats, running: Bools) -> None:
        """Ask the teacher, and take a step."""
        team = self._teacher.advise(self._answer.observations, self._answer.infos)
        chances = np.zeros((len(team), self.bounds[-1]), np.float32)
        stakes = np.zeros(len(team), np.float32)
        states = np.zeros(len(team), int)
        for agent, advice in enumerate(team):
            if advice is not None and self._step.acting[agent]:
                mask = self._step.masks[agent]
                chances[agent] = _chances(advice, mask, self.bounds[-1])
                stakes[agent] = _stakes(advice, mask)
                if self.bounds[-1] > self.bounds[1]:
                    states[agent], following = advice.memory
                    option = KEEP if following == states[agent] else 1 + following
                    chances[agent, self.bounds[1] + option] = 1
                if self._teacher_acts:
                    actions[0, agent] = advice.within(mask)
        self._labels.append((chances, stakes, actions[0].copy(), states))
        taken = actions[0].clip(0).tolist()
        pairs = zip(team, taken, strict=True)
        if any(advice and advice.action != action for advice, action in pairs):
            self._teacher.override(taken)
        self._answer = self._foreign.step(self._foreign.packed(taken))
        self._step = self._foreign.raw(self._answer)
        self._copies.note(0, self._step, rewards, running)


def _chances(advice: Advice, mask: Mask | None, width: int) -> Floats:
    chances = np.zeros(width)
    if advice.probabilities is not None:
        chances[: advice.probabilities.size] = advice.probabilities * (mask or 1)
    if not chances.any():
        chances[advice.within(mask)] = 1
    return chances / chances.sum()


def _stakes(advice: Advice, mask: Mask | None) -> float:
    """What a random choice loses by the teacher's scores, after VIPER (Bastani and others)."""
    if advice.scores is None:
        return 1.0
    scores = advice.scores if mask is None else advice.scores[list(mask)]
    scores = scores[scores > _LOWEST_SCORE]
    return float(scores.max() - scores.mean()) if scores.size > 1 else 1.0


class Replay:
    """Labelled episodes as `PlayableCopies`, which pay for acting as the teacher would.

    A network or a function does not label what an agent should remember. But a search can learn
    that from this payment, as it does from any other.
    """

    copies = 16

    def __init__(self, labelled: Labelled, roster: Roster) -> None:
        self.bounds = roster.bounds
        self._decisions = labelled.batch.decisions
        self._taken = labelled.taken
        self._payments = labelled.targets()
        self._firsts = np.flatnonzero(labelled.batch.stages == 0)
        self._is_last = np.append(labelled.batch.stages[1:] == 0, True)
        self.view = roster.blank_view(self.copies)

    def play(self, jobs: Sequence[EpisodeJob]) -> list[EpisodeBatch]:
        """Each job's episodes."""
        return [play(self, job) for job in jobs]

    def begin(self, seed: int) -> None:
        """Draw an episode for every copy."""
        self._steps = np.random.default_rng(seed).choice(self._firsts, self.copies)
        self._show(np.ones(self.copies, bool))

    def advance(self, actions: Ints, rewards: Floats, running: Bools) -> None:
        """Pay for the actions, and go on as the episodes did."""
        paid = np.take_along_axis(self._payments[self._steps], actions.clip(0)[..., None], axis=2)
        rewards[:] = paid.sum(axis=(1, 2))
        # An agent's last action must fit what it sees next, and must not serve as a memory.
        actions[:] = self._taken[self._steps]
        running &= ~self._is_last[self._steps]
        self._steps += running
        self._show(running)

    def _show(self, running: Bools) -> None:
        entries, allowed, acting = self.view
        entries[:] = self._decisions.inputs[self._steps, :, : entries.shape[2]]
        allowed[..., : self.bounds[1]] = self._decisions.allowed[self._steps]
        acting[:] = self._decisions.acting[self._steps] & running[:, None]
