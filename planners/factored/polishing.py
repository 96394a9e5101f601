"""Policy iteration on paired episodes, one agent and one stage at a time.

Each episode is played again from a decision, with another choice and the same luck. The difference
is all due to that choice, so far fewer episodes settle a close call than in annealing, and it
counts every term of the reward.
"""

from collections.abc import Sequence

import numpy as np

from decpomdp_envs.controllers.agent_rules import AgentRules
from decpomdp_envs.sparse import Floats, Ints
from planners.factored.problem import Problem
from planners.factored.program import (
    ACTIONS,
    MEMORY,
    NEXT_MEMORY_BIT,
    Array,
    Batch,
    Policy,
    Program,
)
from planners.factored.sampler import NOBODY, mixed, sample
from planners.runtime.compiling import kernel, subroutine
from planners.tabular.choices import Choices

_WINDOW = 12  # decisions over which a choice's effect is followed
_MOST_STAGES = 24  # in one call
_MOST_BYTES = 2**26
_SURE_GAIN, _LIKELY_GAIN, _NO_GAIN = 3.0, 1.2, 1.5  # in standard errors


def polish(
    stop: Ints,
    problem: Problem,
    team: Sequence[AgentRules],
    agents: Sequence[int],
    work: float,
    rng: np.random.Generator,
) -> tuple[list[AgentRules], float]:
    """The team with better deterministic rules for `agents`, and the work that it took."""
    timing, result = problem.timing, list(team)
    choices = {agent: Choices.of(team[agent]).codes for agent in agents}
    for agent, own in choices.items():
        result[agent] = Choices(own, team[agent].actions).rules()
    policy = problem.policy(result)
    latest = max(timing.stages - _MOST_STAGES, 0)
    first = int(np.clip(rng.uniform(-0.25, 1.25) * latest, 0, latest))
    stages = range(min(first + _MOST_STAGES, timing.stages) - 1, first - 1, -1)
    turns = np.array([(agent, t) for t in stages for agent in rng.permutation(agents)])
    counts = policy.agents[:, ACTIONS] * policy.agents[:, MEMORY]
    windows = np.minimum(timing.decisions - turns[:, 1], _WINDOW)
    a_batch = (windows * (counts[turns[:, 0]] - 1)).sum() * problem.draws_a_decision
    # Most turns are settled by their first few batches.
    affordable = 3 * work / max(a_batch * problem.lanes, 1)
    batches = int(
        np.clip(affordable, 2, np.clip(_MOST_BYTES / problem.episode_bytes / problem.lanes, 2, 64))
    )
    batch = problem.batch()
    played = tuple(
        np.zeros((batches, *own.shape), own.dtype) for own in (batch.values, batch.totals)
    )
    rows = max(own[0].size for own in choices.values())
    sums = np.zeros((rows, counts[list(agents)].max(), 3))
    seed = int(rng.integers(2**63))
    decisions = _improve(
        problem.program, policy, batch, *played, turns, sums, timing.discount, seed, stop
    )
    for agent, own in choices.items():
        improved = policy.outcome[policy.first[agent, 0] :][: own.size].reshape(own.shape)
        following, action = np.divmod(improved, 1 << NEXT_MEMORY_BIT)
        result[agent] = AgentRules.from_choices(action, following, team[agent].actions)
    return result, decisions * problem.lanes * problem.draws_a_decision


@kernel
def _improve(
    program: Program,
    policy: Policy,
    batch: Batch,
    values: Array,
    totals: Array,
    turns: Ints,
    sums: Floats,
    discount: float,
    seed: int,
    stop: Ints,
) -> int:
    """Take each turn `(agent, decision)`, and return the number of decisions that were played.

    `values[b]` and `totals[b]` hold batch `b` under the present rules, up to decision `known[b]`.
    """
    batches, decisions, lanes = totals.shape
    known, played, W = np.full(batches, -1), 0, program.width
    for turn in range(turns.shape[0]):
        i, t = turns[turn, 0], turns[turn, 1]
        end = min(t + _WINDOW, decisions)
        sums.fill(0.0)
        for b in range(batches):
            if stop[0]:
                return played
            key, base = mixed(seed, b), Batch(values[b], batch.rewards, totals[b], batch.work)
            if known[b] < end:
                sample(program, policy, base, key, known[b], end, np.int64(NOBODY), np.int64(0))
                played, known[b] = played + end - known[b], end
            _copy_rows(base.values, batch.values, t * W, (t + 1) * W)
            for shift in range(1, policy.agents[i, ACTIONS] * policy.agents[i, MEMORY]):
                sample(program, policy, batch, key, t, end, i, shift)
                _add_differences(program, policy, base, batch, i, t, end, discount, sums[:, shift])
                played += end - t
            if _is_settled(sums, (b + 1) * lanes):
                break
        if _switch(policy, i, t, sums):
            for b in range(batches):
                known[b] = min(known[b], t)
    return played


@subroutine
def _copy_rows(source: Array, target: Array, first: int, end: int) -> None:
    for row in range(first, end):
        given, copy = source[row], target[row]
        for e in range(given.size):
            copy[e] = given[e]


@subroutine
def _add_differences(
    program: Program,
    policy: Policy,
    base: Batch,
    other: Batch,
    i: int,
    first: int,
    end: int,
    discount: float,
    sums: Floats,
) -> None:
    """Add to `sums[situation]` the count, the sum and the squares of what `other` earns more."""
    gain, weight = other.work.view(np.float32), np.float32(1)
    gain[:] = 0
    for t in range(first, end):
        after, before = other.totals[t], base.totals[t]
        for e in range(gain.size):
            gain[e] += weight * (after[e] - before[e])
        weight *= np.float32(discount)
    slot = first * program.width + program.first_observation + i
    seen, memory = base.values[slot], base.values[slot + policy.agents.shape[0]]
    for e in range(gain.size):
        row = np.uint32(seen[e] * policy.agents[i, MEMORY] + memory[e])
        sums[row, 0] += 1
        sums[row, 1] += gain[e]
        sums[row, 2] += gain[e] * gain[e]


@subroutine
def _errors(sums: Floats) -> float:
    """The mean gain in standard errors. Rounding counts as no gain."""
    count, total, squares = sums[0], sums[1], sums[2]
    if abs(total) <= 1e-7 * count:
        return 0.0
    return total / np.sqrt(max(squares - total * total / count, 0.0) + squares / count)


@subroutine
def _is_settled(sums: Floats, episodes: int) -> bool:
    """Whether more episodes are unlikely to change a decision that matters."""
    for row in range(sums.shape[0]):
        for shift in range(1, sums.shape[1]):
            own = sums[row, shift]
            is_idle = own[2] <= 1e-13 * own[0] and (episodes >= 512 or own[0] == 0)
            if not is_idle and -_NO_GAIN < _errors(own) < _SURE_GAIN:
                return False
    return True


@subroutine
def _switch(policy: Policy, i: int, t: int, sums: Floats) -> bool:
    """In each row, take the best choice that is likely to gain. Returns whether any was."""
    changed, Z, A = False, policy.agents[i, MEMORY], policy.agents[i, ACTIONS]
    for row in range(sums.shape[0]):
        best, highest = 0, 0.0
        for shift in range(1, sums.shape[1]):
            if _errors(sums[row, shift]) > _LIKELY_GAIN and sums[row, shift, 1] > highest:
                best, highest = shift, sums[row, shift, 1]
        if best:
            entry = policy.first[i, t] + row
            following, action = divmod(policy.outcome[entry], 1 << NEXT_MEMORY_BIT)
            following, action = (following + best) % Z, (action + best // Z) % A
            policy.outcome[entry] = action + (following << NEXT_MEMORY_BIT)
            changed = True
    return changed
