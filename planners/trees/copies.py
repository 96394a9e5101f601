"""The user's environment as the arrays that `playing` works on."""

import dataclasses
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from decpomdp_envs import InputError
from decpomdp_envs.foreign.env import AnswerByAgent, ForeignEnv
from decpomdp_envs.model.names import Names
from decpomdp_envs.sparse import Bools, Floats, Ints
from decpomdp_envs.trees.entries import EntryReader, Features, team_entries
from decpomdp_envs.trees.features import Inputs
from decpomdp_envs.trees.rules import TreeRules
from planners.runtime.shape import checked_memory
from planners.trees.choices import bounds_of
from planners.trees.playing import EpisodeBatch, EpisodeJob, PlayableCopies, TeamView, play

MOST_OPTIONS = 256  # an agent's actions, and its memory states
_LARGEST = 1e37  # sums of larger numbers would overflow single precision


@dataclasses.dataclass(frozen=True)
class Roster:
    """For each agent: its name, the reader of its observations, its actions and its memory."""

    names: Sequence[Any]
    entries: Sequence[EntryReader]
    actions: Sequence[Names]
    memory: Sequence[int]

    @classmethod
    def of(cls, foreign: ForeignEnv, features: Features | None, memory: Any) -> "Roster":
        """Check an environment, and the arguments that describe its agents."""
        entries = team_entries(foreign.observation_spaces, foreign.agents, features)
        sizes = checked_memory(1 if memory is None else memory, len(entries))
        assert sizes is not None
        counts = {"actions": max(map(len, foreign.actions)), "memory states": max(sizes)}
        for what, count in counts.items():
            if count > MOST_OPTIONS:
                raise InputError(
                    f"an agent has {count:,} {what}, and a tree is learned for up to "
                    f"{MOST_OPTIONS}; give it fewer"
                )
        return cls(foreign.agents, entries, foreign.action_names, sizes)

    @cached_property
    def layout(self) -> Inputs:
        """The layout of the widest observation, to which the others are padded."""
        return Inputs(max(map(len, self.entries)))

    @cached_property
    def bounds(self) -> Ints:
        """The bounds for the most actions and the most memory of any agent; see `choices`."""
        return bounds_of(max(map(len, self.actions)), max(self.memory))

    def options(self, agent: int) -> Bools:
        """Which of the padded options this agent has."""
        has = np.zeros(self.bounds[-1], bool)
        has[: len(self.actions[agent])] = True
        memory_options = 1 + self.memory[agent] if self.memory[agent] > 1 else 1
        has[self.bounds[1] :][:memory_options] = True
        return has

    def blank_view(self, copies: int) -> TeamView:
        """A view in which no agent acts, and each is allowed all of its options."""
        agents = len(self.names)
        return TeamView(
            np.zeros((copies, agents, self.layout.entries), np.float32),
            np.array([[self.options(agent) for agent in range(agents)]] * copies),
            np.zeros((copies, agents), bool),
        )

    def alike(self, trees: Sequence[TreeRules] | None = None) -> list[Ints]:
        """The groups of agents with the same entries, actions and memory, and the same `trees`."""
        groups: dict[tuple[Any, ...], list[int]] = {}
        for agent, entries in enumerate(self.entries):
            kind = (entries.names, self.actions[agent], self.memory[agent], trees and trees[agent])
            groups.setdefault(kind, []).append(agent)
        return list(map(np.array, groups.values()))


class ForeignCopies:
    """An environment as `PlayableCopies`. Only a vector environment has more than one."""

    def __init__(self, foreign: ForeignEnv, roster: Roster) -> None:
        self.foreign = foreign
        self.bounds = roster.bounds
        self.roster = roster
        self.view = roster.blank_view(1 if foreign.copies is None else len(foreign.copies))
        self._options = self.view.allowed[0].copy()

    def play(self, job: EpisodeJob) -> EpisodeBatch:
        """The job's episodes, which its seed fixes."""
        return play_in(self.foreign, self, job)

    def begin(self, seed: int) -> None:
        """Begin an episode in every copy."""
        vector = self.foreign.copies
        for copy, step in enumerate(vector.begin(seed) if vector else [self.foreign.begin(seed)]):
            self.show(copy, step)

    def advance(self, actions: Ints, rewards: Floats, running: Bools) -> None:
        """Take `[copies, agents]` actions, write the rewards, and clear the copies that end."""
        chosen = np.maximum(actions, 0).tolist()  # an agent that has not appeared has no action
        if vector := self.foreign.copies:
            pairs = zip(chosen, running, strict=True)
            steps = vector.advance([indices if is_on else None for indices, is_on in pairs])
        else:
            steps = [self.foreign.advance(chosen[0])]
        for copy, step in enumerate(steps):
            if step is not None:
                self.note(copy, step, rewards, running)

    def note(self, copy: int, step: AnswerByAgent, rewards: Floats, running: Bools) -> None:
        """Write down what one copy's step gave."""
        if not abs(step.reward) < _LARGEST:
            raise InputError(
                f"the environment gave the reward {step.reward}; rewards must be finite numbers "
                f"below {_LARGEST:.0e} in size"
            )
        rewards[copy] = step.reward
        if step.terminated or step.truncated:
            running[copy] = False
            self.view.acting[copy] = False
        else:
            self.show(copy, step)

    def show(self, copy: int, step: AnswerByAgent) -> None:
        """Put what one copy's agents see into the view."""
        entries, allowed, acting = self.view
        acting[copy] = step.acting
        allowed[copy] = self._options
        for agent, read in enumerate(self.roster.entries):
            if step.acting[agent]:
                vector = read(step.observations[agent])
                entries[copy, agent, : vector.size] = vector
                if (mask := step.masks[agent]) is not None:
                    allowed[copy, agent, : len(mask)] = mask


def play_in(foreign: ForeignEnv, copies: PlayableCopies, job: EpisodeJob) -> EpisodeBatch:
    """`play`, where the copies step an environment that may draw from the global generators."""
    with foreign.seeded(job.seed), np.errstate(over="ignore"):
        batch = play(copies, job)
    if not np.isfinite(batch.decisions.inputs).all():
        raise InputError(
            f"an observation has an entry above {_LARGEST:.0e} in size, which is too large to "
            "learn from; wrap the environment to scale it, or hide it with None in `features`"
        )
    return batch
