"""Policy iteration on paired episodes, one agent and one stage at a time.

Each episode is played again from a decision, with another choice and the same luck. The difference
is all due to that choice, so far fewer episodes settle a close call than in annealing, and it
counts every term of the reward.

The other choices are named by their *shift* from the present one, as in `sampler.sample`. One
replay with a shift thus tries another choice in every rule of the stage at once. An episode uses
only one of those rules, so each rule can be judged on the episodes that use it, and changed alone.
Stages are taken from last to first, so that a choice is judged with the improved rules after it.
Under a risk the differences are those of the utility, and for the average reward the decisions are
those of a lap after the warm-up.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from decpomdp_envs.controllers.agent_rules import AgentRules
from decpomdp_envs.sparse import Floats, Ints
from planners.factored.problem import SampledProblem
from planners.factored.program import (
    ACTIONS,
    MEMORY,
    NEXT_MEMORY_BIT,
    Array,
    SamplerBatch,
    SamplerPolicy,
    SamplerProgram,
)
from planners.factored.sampler import NOBODY, START, mixed, sample
from planners.runtime.compiling import kernel, subroutine
from planners.tabular.choices import Choices

_WINDOW = 12  # decisions over which a choice's effect is followed
_MOST_STAGES = 24  # in one call
_MOST_BYTES = 2**26  # of the episodes that are kept
_MOST_BATCHES = 64
_SURE_GAIN, _LIKELY_GAIN, _NO_GAIN = 3.0, 1.2, 1.5  # in standard errors
_HIGHEST_EXPONENT = 15.0  # leaves float32 room for squares
_COUNT, _TOTAL, _SQUARES = range(3)  # the sums that are kept of some gains


class _BaseEpisodes(NamedTuple):
    """Batches of episodes under the present rules, which each replay is compared with."""

    values: Array  # [batches, (decisions + 1) * width, episodes], int16
    totals: Array  # [batches, decisions, episodes], float32
    known: Ints  # [batches], the decision up to which each has been played
    seed: int
    discount: float
    risk: float = 0.0  # on the program's rewards


def polish(
    stop: Ints,
    problem: SampledProblem,
    team: Sequence[AgentRules],
    agents: Sequence[int],
    work: float,
    rng: np.random.Generator,
) -> tuple[list[AgentRules], float]:
    """The team with better deterministic rules for `agents`, and the work that it took."""
    result = list(team)
    codes_of = {agent: Choices.of(team[agent]).codes for agent in agents}
    for agent, codes in codes_of.items():
        result[agent] = Choices(codes, team[agent].actions).rules()
    policy = problem.policy(result)

    timing = problem.timing
    turns = _turns(timing.stages, agents, rng)
    if timing.is_average:
        loop_to = timing.loop_to or 0
        turns[turns[:, 1] >= loop_to, 1] += timing.warm_up - loop_to
    choice_counts = policy.agents[:, ACTIONS] * policy.agents[:, MEMORY]
    batches = _affordable_batches(problem, turns, choice_counts, work)
    batch = problem.batch()
    played = _BaseEpisodes(
        values=np.zeros((batches, *batch.values.shape), batch.values.dtype),
        totals=np.zeros((batches, *batch.totals.shape), batch.totals.dtype),
        known=np.full(batches, START),
        seed=int(rng.integers(2**63)),
        discount=timing.discount,
        risk=problem.scaled_risk,
    )
    rows = max(codes[0].size for codes in codes_of.values())
    sums = np.zeros((rows, choice_counts[list(agents)].max(), 3))
    decisions = _improve(problem.program, policy, batch, played, turns, sums, stop)

    for agent, codes in codes_of.items():
        improved = policy.outcome[policy.first[agent, 0] :][: codes.size].reshape(codes.shape)
        next_memory, action = np.divmod(improved, 1 << NEXT_MEMORY_BIT)
        result[agent] = AgentRules.from_choices(action, next_memory, team[agent].actions)
    return result, decisions * problem.lanes * problem.draws_a_decision


def _turns(stages: int, agents: Sequence[int], rng: np.random.Generator) -> Ints:
    """`[turns, 2]`, an agent and a stage. They go backwards through a random range of stages."""
    latest = max(stages - _MOST_STAGES, 0)
    # The draw overshoots on both sides, so that the first and last stages get their share.
    first = int(np.clip(rng.uniform(-0.25, 1.25) * latest, 0, latest))
    backwards = reversed(range(first, min(first + _MOST_STAGES, stages)))
    return np.array([(agent, stage) for stage in backwards for agent in rng.permutation(agents)])


def _affordable_batches(
    problem: SampledProblem, turns: Ints, choice_counts: Ints, work: float
) -> int:
    """The most batches that one turn may use."""
    agents, stages = turns.T
    windows = np.minimum(problem.timing.decisions - stages, _WINDOW)
    episode_draws = (windows * (choice_counts[agents] - 1)).sum() * problem.draws_a_decision
    # Most turns are settled by their first few batches.
    affordable = 3 * work / max(episode_draws * problem.lanes, 1)
    fitting = np.clip(_MOST_BYTES / problem.episode_bytes / problem.lanes, 2, _MOST_BATCHES)
    return int(np.clip(affordable, 2, fitting))


@kernel
def _improve(
    program: SamplerProgram,
    policy: SamplerPolicy,
    batch: SamplerBatch,
    played: _BaseEpisodes,
    turns: Ints,
    sums: Floats,
    stop: Ints,
) -> int:
    """Take each turn, changing `policy`, and return the number of decisions that were played.

    `batch` is room for a replay, and `sums[rule, shift]` for the statistics of one turn.
    """
    batches, decisions, lanes = played.totals.shape
    known = played.known
    gains = batch.scratch.view(np.float32)
    spent = 0
    for turn in range(turns.shape[0]):
        agent, t = turns[turn, 0], turns[turn, 1]
        end = min(t + _WINDOW, decisions)
        sums.fill(0.0)
        for number in range(batches):
            if stop[0]:
                return spent
            key = mixed(played.seed, number)
            base = SamplerBatch(
                played.values[number], batch.rewards, played.totals[number], batch.scratch
            )
            first = known[number]
            if first < end:
                sample(program, policy, base, key, first, end, np.int64(NOBODY), np.int64(0))
                spent += end - first
                known[number] = end
            _copy_rows(base.values, batch.values, t * program.width, (t + 1) * program.width)
            for shift in range(1, policy.agents[agent, ACTIONS] * policy.agents[agent, MEMORY]):
                sample(program, policy, batch, key, t, end, agent, shift)
                _write_gains(base, batch, t, end, played.discount, gains)
                if played.risk:
                    _to_utility_gains(base, t, end, played, gains)
                _add_by_rule(program, policy, base, agent, t, gains, sums[:, shift])
                spent += end - t
            if _is_settled(sums, (number + 1) * lanes):
                break
        if _switch(policy, agent, t, sums):
            # What came before the changed stage still holds, and the rest must be played again.
            for number in range(batches):
                known[number] = min(known[number], t)
    return spent


@subroutine
def _copy_rows(source: Array, target: Array, first: int, end: int) -> None:
    for row in range(first, end):
        given, copy = source[row], target[row]
        for e in range(given.size):
            copy[e] = given[e]


@subroutine
def _write_gains(
    base: SamplerBatch, replay: SamplerBatch, first: int, end: int, discount: float, gains: Array
) -> None:
    """Write to `gains` what each episode of `replay` earns more than that of `base`."""
    gains[:] = 0
    weight = np.float32(1)
    for t in range(first, end):
        after, before = replay.totals[t], base.totals[t]
        for e in range(gains.size):
            gains[e] += weight * (after[e] - before[e])
        weight *= np.float32(discount)


@subroutine
def _to_utility_gains(
    base: SamplerBatch, first: int, end: int, played: _BaseEpisodes, gains: Array
) -> None:
    """Turn gains from decision `first` on into those of `exp(risk * return)`, up to a factor.

    If a few episodes have all the weight, no gain is many standard errors, and nothing changes.
    """
    risk_now = played.risk * played.discount**first
    if risk_now == 0:
        return
    usual = 0.0
    for e in range(gains.size):
        usual += _return_until(base, e, end, played.discount) / gains.size
    for e in range(gains.size):
        if gains[e]:
            tilt = played.risk * (_return_until(base, e, end, played.discount) - usual)
            factor = np.expm1(min(risk_now * gains[e], _HIGHEST_EXPONENT)) / risk_now
            gains[e] = np.exp(min(tilt, _HIGHEST_EXPONENT)) * factor


@subroutine
def _return_until(batch: SamplerBatch, e: int, end: int, discount: float) -> float:
    total = 0.0
    for t in range(end - 1, -1, -1):
        total = batch.totals[t, e] + discount * total
    return total


@subroutine
def _add_by_rule(
    program: SamplerProgram,
    policy: SamplerPolicy,
    base: SamplerBatch,
    agent: int,
    t: int,
    gains: Array,
    sums: Floats,
) -> None:
    """Add each episode's gain to the sums of the rule that the agent used at decision `t`."""
    slot = t * program.width + program.first_observation + agent
    observation = base.values[slot]
    memory = base.values[slot + policy.agents.shape[0]]
    for e in range(gains.size):
        row = np.uint32(observation[e] * policy.agents[agent, MEMORY] + memory[e])
        sums[row, _COUNT] += 1
        sums[row, _TOTAL] += gains[e]
        sums[row, _SQUARES] += gains[e] * gains[e]


@subroutine
def _errors(sums: Floats) -> float:
    """The mean gain in standard errors. Rounding counts as no gain."""
    count = sums[_COUNT]
    total = sums[_TOTAL]
    squares = sums[_SQUARES]
    if abs(total) <= 1e-7 * count:
        return 0.0
    # The last term adds one typical episode's noise, so a few equal gains are not yet a certainty.
    return total / np.sqrt(max(squares - total * total / count, 0.0) + squares / count)


@subroutine
def _is_settled(sums: Floats, episodes: int) -> bool:
    """Whether more episodes are unlikely to change a decision that matters."""
    for row in range(sums.shape[0]):
        for shift in range(1, sums.shape[1]):
            trial = sums[row, shift]
            has_no_effect = trial[_SQUARES] <= 1e-13 * trial[_COUNT]
            is_idle = has_no_effect and (episodes >= 512 or trial[_COUNT] == 0)
            if not is_idle and -_NO_GAIN < _errors(trial) < _SURE_GAIN:
                return False
    return True


@subroutine
def _switch(policy: SamplerPolicy, agent: int, t: int, sums: Floats) -> bool:
    """In each rule, take the best choice that is likely to gain. Returns whether any changed."""
    memories = policy.agents[agent, MEMORY]
    actions = policy.agents[agent, ACTIONS]
    changed = False
    for row in range(sums.shape[0]):
        best_shift = 0
        highest = 0.0
        for shift in range(1, sums.shape[1]):
            if _errors(sums[row, shift]) > _LIKELY_GAIN and sums[row, shift, _TOTAL] > highest:
                best_shift = shift
                highest = sums[row, shift, _TOTAL]
        if best_shift:
            entry = policy.first[agent, t] + row
            next_memory, action = divmod(policy.outcome[entry], 1 << NEXT_MEMORY_BIT)
            next_memory = (next_memory + best_shift) % memories
            action = (action + best_shift // memories) % actions
            policy.outcome[entry] = action + (next_memory << NEXT_MEMORY_BIT)
            changed = True
    return changed
