"""Playing episodes with forests as policies, and recording every decision."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol, cast

import numpy as np

from decpomdp_envs.sparse import Bools, Floats, Ints
from decpomdp_envs.trees.features import NO_ACTION, Inputs
from planners.runtime.compiling import kernel, subroutine, working_seconds
from planners.trees.choices import KEEP, softmax
from planners.trees.forest import Forest, Singles, add_outputs


class TeamView(NamedTuple):
    """What the agents of every copy see now. All are padded to the same entries and options."""

    entries: Singles  # [copies, agents, entries]
    allowed: Bools  # [copies, agents, options]
    acting: Bools  # [copies, agents]


class PlayableCopies(Protocol):
    """One or more copies of an environment, which step together.

    Attributes:
        view: Is overwritten by `begin` and `advance`.
        bounds: Where each choice's options lie; see `choices`.
    """

    view: TeamView
    bounds: Ints

    def begin(self, seed: int) -> None:
        """Begin an episode in every copy."""

    def advance(self, actions: Ints, rewards: Floats, running: Bools) -> None:
        """Take `[copies, agents]` actions, write the rewards, and clear the copies that end."""


class ForestPolicy(NamedTuple):
    """The logits of some agents that are alike."""

    agents: Ints
    forest: Forest


class Quota(NamedTuple):
    """How long to play. A call is one copy's `reset` or `step`.

    No episode begins once `calls` or `seconds` are spent, and one is cut at either limit.
    """

    calls: int
    call_limit: int
    seconds: float = math.inf
    time_limit: float = math.inf

    def with_calls_divided(self, parts: int) -> "Quota":
        """For one of several jobs."""
        return self._replace(calls=self.calls // parts, call_limit=self.call_limit // parts)

    def with_time_divided(self, parts: int) -> "Quota":
        """For one of several jobs that run one after another."""
        return self._replace(seconds=self.seconds / parts, time_limit=self.time_limit / parts)


class EpisodeJob(NamedTuple):
    """Some episodes to play. The same seed gives any team the same seeds for its episodes."""

    team: Sequence[ForestPolicy]
    horizon: float
    quota: Quota
    seed: int


class Decisions(NamedTuple):
    """Every agent's decision at some steps. That of an agent that is absent is all zeros."""

    inputs: Singles  # [steps, agents, width], laid out as `Inputs` says
    allowed: Bools  # [steps, agents, options]
    chances: Singles  # [steps, agents, options], with which the agent chose
    chosen: Ints  # [steps, agents, choices], each an option
    acting: Bools  # [steps, agents]

    def at(self, index: Any) -> "Decisions":
        """Every array, indexed."""
        return Decisions(*(cast(Any, array)[index] for array in self))

    def of(self, agents: Ints) -> tuple[Ints, Ints]:
        """The step and the agent of each decision that one of these agents made."""
        steps, members = np.nonzero(self.acting[:, agents])
        return steps, agents[members]


class EpisodeBatch(NamedTuple):
    """Episodes, one after another."""

    decisions: Decisions
    rewards: Floats  # [steps]
    stages: Ints  # [steps]
    ended: Bools  # [steps]; an episode that was cut has no step at which it ended
    calls: int

    @classmethod
    def joined(cls, batches: Sequence["EpisodeBatch"]) -> "EpisodeBatch":
        """The batches one after another."""
        decisions, *arrays, calls = zip(*batches, strict=True)
        columns = map(np.concatenate, zip(*decisions, strict=True))
        rewards, stages, ended = map(np.concatenate, arrays)
        return cls(Decisions(*columns), rewards, stages, ended, sum(calls))

    def returns(self, discount: float) -> Floats:
        """The discounted return of each episode that was not cut."""
        episodes = np.cumsum(self.stages == 0) - 1
        return np.bincount(episodes, self.rewards * discount**self.stages)[episodes[self.ended]]


def play(copies: PlayableCopies, job: EpisodeJob) -> EpisodeBatch:
    """Play whole episodes, as far as the quota allows."""
    team, horizon, quota, seed = job
    began = working_seconds()
    seeds, rng = np.random.default_rng(seed).spawn(2)
    count, agents, entries = copies.view.entries.shape
    room = max(quota.call_limit, count)
    decisions = _blank(room, agents, Inputs(entries), copies.bounds)
    rewards = np.zeros(room)
    stages = np.zeros(room, np.int64)
    was_running = np.zeros(room, bool)
    goes_on = np.zeros(room, bool)
    carried = np.zeros((count, agents, Inputs(entries).width), np.float32)
    actions = np.zeros((count, agents), np.int64)
    uniforms = rng.random((room, agents, copies.bounds.size - 1), np.float32)
    steps = calls = 0
    while calls == 0 or (
        calls < min(quota.calls, room - 2 * count + 1) and working_seconds() - began < quota.seconds
    ):
        copies.begin(int(seeds.integers(2**30)))
        calls += count
        running = np.ones(count, bool)
        actions[:] = NO_ACTION
        for stage in itertools.count():
            rows = slice(steps, steps + count)
            stages[rows] = stage
            was_running[rows] = running
            turn = _Turn(steps, stage, uniforms, carried, actions)
            for policy in team:
                _decide(policy, copies.bounds, copies.view, turn, decisions)
            copies.advance(actions, rewards[rows], running)
            steps += count
            calls += count
            if stage + 1 >= horizon or not np.count_nonzero(running):
                break
            goes_on[rows] = running
            if calls + count > room or working_seconds() - began > quota.time_limit:
                break
    # Rows were filled one step of all copies at a time. Read them one copy at a time.
    order = np.arange(steps).reshape(-1, count).T.ravel()
    order = order[was_running[order]]
    return EpisodeBatch(decisions.at(order), rewards[order], stages[order], ~goes_on[order], calls)


def _blank(steps: int, agents: int, layout: Inputs, bounds: Ints) -> Decisions:
    return Decisions(
        np.zeros((steps, agents, layout.width), np.float32),
        np.zeros((steps, agents, bounds[-1]), bool),
        np.zeros((steps, agents, bounds[-1]), np.float32),
        np.zeros((steps, agents, bounds.size - 1), np.int32),
        np.zeros((steps, agents), bool),
    )


class _Turn(NamedTuple):
    first_step: int  # the row of the first copy's decisions
    stage: int
    uniforms: Singles  # [steps, agents, choices]
    carried: Singles  # [copies, agents, width]: the last inputs, with the memory chosen then
    actions: Ints  # [copies, agents]: the last actions, which the new ones replace


@kernel
def _decide(
    policy: ForestPolicy, bounds: Ints, view: TeamView, turn: _Turn, out: Decisions
) -> None:
    """Let a policy's agents choose in every copy. This is `TreeAgent.decide` for forests."""
    count, _, entries = view.entries.shape
    last_action, stage, memory, number = range(2 * entries, 2 * entries + 4)
    scratch = np.empty(len(policy.forest.features))
    for copy in range(count):
        step = turn.first_step + copy
        inputs = out.inputs[step]
        allowed = out.allowed[step]
        chances = out.chances[step]
        for agent in policy.agents:
            if not view.acting[copy, agent]:
                continue
            out.acting[step, agent] = True
            carried = turn.carried[copy, agent]
            is_first = turn.actions[copy, agent] == NO_ACTION
            for entry in range(entries):
                seen = view.entries[copy, agent, entry]
                carried[entries + entry] = 0 if is_first else seen - carried[entry]
                carried[entry] = seen
            carried[last_action] = turn.actions[copy, agent]
            carried[stage] = turn.stage
            carried[number] = agent
            if is_first:
                carried[memory] = 0
            for place in range(carried.size):
                inputs[agent, place] = carried[place]
            for option in range(bounds[-1]):
                allowed[agent, option] = view.allowed[copy, agent, option]
            add_outputs(policy.forest, inputs, agent, scratch, chances)
            softmax(chances, allowed, bounds, agent, chances)
            for choice in range(bounds.size - 1):
                uniform = turn.uniforms[step, agent, choice]
                option = _drawn(chances[agent], bounds[choice], bounds[choice + 1], uniform)
                out.chosen[step, agent, choice] = option
                if choice == 0:
                    turn.actions[copy, agent] = option
                elif option - bounds[1] != KEEP:
                    carried[memory] = option - bounds[1] - 1


@subroutine
def _drawn(chances: Singles, first: int, end: int, uniform: float) -> int:
    """The option that a uniform number selects. Rounding never selects a forbidden one."""
    drawn = first
    for option in range(first, end):
        if chances[option] > 0 and uniform >= 0:
            drawn = option
            uniform -= chances[option]
    return drawn
