"""RS-CPI from samples. An iteration plays a batch of episodes, and steps towards what earned most.

1. A decision's *score* is the later reward of the terms near its agent, less a baseline for what
   the state before it explains. The choice hardly moves the terms that are far away, and cannot
   move the baseline, so leaving both out removes noise and keeps the order of the choices.
2. Its *utility* is close to `(exp(L z) - 1) / L`, for the score `z` in standard deviations and the
   temperature `L`. A high temperature favours a choice that does very well when the teammates
   happen to match it, which the mean would reject. At temperature 0 the utility is the score.
3. Each rule takes a small step towards the choice with the highest mean utility. Small steps let
   all agents and stages change at once, since each still meets nearly the team that was sampled.

Under a risk `r`, an episode's utility is `exp(r G) / r` for its whole return `G`. Write `G` as the
score `s` plus a rest that the choice hardly moves. The choice's part of the utility is then
`exp(r rest) * (exp(r s) - 1) / r`, which takes the place of the score in step 1. The first factor
makes an agent avoid risks that go with those of the team. In a large team it would leave only a
few episodes with any weight, so it is taken at a milder risk there.

A *choice* is `action * memory + next memory`. Each array over the policy's entries has their
layout. As in `sampler`, `t` is a decision and `e` an episode.
"""

from typing import NamedTuple

import numpy as np

from decpomdp_envs.sparse import Floats, Ints
from planners.factored.program import (
    BITS,
    CERTAIN,
    MEMORY,
    OBSERVATION_STRIDE,
    SIZE,
    Array,
    SamplerBatch,
    SamplerPolicy,
    SamplerProgram,
)
from planners.factored.sampler import NOBODY, START, mixed, places_of, row_of, sample
from planners.factored.words import COUNT, load, look_up, store
from planners.runtime.compiling import inlined, kernel, subroutine, summing

f32 = np.float32
TEMPERATURE, STEP, NOISE, DECAY, CAUTION, ASCENT = range(6)  # the columns of a schedule
FIRST_ENTRY, END_ENTRY, BLOCK_CHOICES, BLOCK_BITS, IS_FREE = range(5)  # of `Learning.blocks`
WEIGHT, TOTAL = range(2)  # of `Learning.sums` and `Learning.squares`

_HIGHEST_SCORE = 3.0  # in standard deviations, so that no single lucky episode decides a step
_LOWEST_TEMPERATURE = 0.02  # any below it counts as 0
_HIGHEST_TILT, _HIGHEST_EXPONENT = 5.0, 20.0  # of an episode's weight, and of a score's utility
_BASELINE_EPISODES = 32  # of a batch, from which the baselines learn
_SLIGHTEST_RISK = 1e-20  # late decisions of a steep discount have less, which float32 would lose
_SMALL_TABLE = 16  # entries


class Credit(NamedTuple):
    """Which terms score each learner, and which state variables explain each term.

    The values of those variables make the term's *key*, and each key has its own baseline.
    """

    learners: Ints  # [learners], their numbers as agents
    term_start: Ints  # [learners + 2]; the last row holds the terms that score all of them
    terms: Ints  # [term_start[-1]]
    key_start: Ints  # [terms + 1], in `key_edges`
    key_edges: Ints  # [edges, 2], a slot and its stride
    first_key: Ints  # [terms + 1], in a row of `Learning.baseline`
    trace: float  # what a reward counts for, against the one a decision earlier
    discount: float
    risk: float  # on the program's rewards
    widest_tilt: float  # the standard deviation of the exponent of an episode's weight


class Learning(NamedTuple):
    """The state of one run. A block is the table of one stage, which several agents may share."""

    blocks: Ints  # [blocks, 5]
    block_of: Ints  # [learners, decisions]
    probability: Floats  # [entries of the policy]
    sums: Floats  # [entries of the policy, 2], of weights and of weighted utilities
    squares: Floats  # [blocks, 2], of weights and of weighted squared scores
    spread: Floats  # [blocks], the standard deviation of the scores
    baseline: Array  # [decisions, keys], float32
    later: Array  # [2, terms, episodes], float32: each term's later reward, and its advantage
    scores: Array  # [3, episodes], float32: of the terms that score all, of one learner, and tilts


class AnnealingCourse(NamedTuple):
    """The iterations of one run."""

    schedule: Floats  # [iterations, 6]
    batches: int  # per iteration
    seed: int


@kernel
def anneal(
    program: SamplerProgram,
    policy: SamplerPolicy,
    batch: SamplerBatch,
    credit: Credit,
    learning: Learning,
    course: AnnealingCourse,
    stop: Ints,
) -> None:
    """Run an iteration for each row of the schedule, or until `stop[0]` is set."""
    decisions, lanes = batch.totals.shape
    for iteration in range(course.schedule.shape[0]):
        now = course.schedule[iteration]
        _write_thresholds(policy, learning, now[NOISE])
        for number in range(iteration * course.batches, (iteration + 1) * course.batches):
            if stop[0]:
                return
            key = mixed(course.seed, number)
            first = np.int64(START)
            sample(program, policy, batch, key, first, decisions, np.int64(NOBODY), np.int64(0))
            # The baselines learn quickly at first, and then average over more episodes.
            rate = f32(0.03 + 10 / (40 + number * lanes))
            _score(program, policy, batch, credit, learning, now[TEMPERATURE], rate)
        if now[ASCENT]:
            _ascend(learning, now[ASCENT])
        else:
            _step_greedily(learning, now[STEP], now[DECAY], now[CAUTION])


@subroutine
def _write_thresholds(policy: SamplerPolicy, learning: Learning, noise: float) -> None:
    """Give the sampler the present rules. Those that learn make a share of choices at random."""
    for block in learning.blocks:
        choices = block[BLOCK_CHOICES]
        share = noise * block[IS_FREE]
        for row in range(block[FIRST_ENTRY], block[END_ENTRY], 1 << block[BLOCK_BITS]):
            total = 0.0
            for entry in range(row, row + choices - 1):  # the last threshold stays at CERTAIN
                total += (1 - share) * learning.probability[entry] + share / choices
                policy.threshold[entry] = min(total, 1.0) * CERTAIN


@subroutine
def _score(
    program: SamplerProgram,
    policy: SamplerPolicy,
    batch: SamplerBatch,
    credit: Credit,
    learning: Learning,
    temperature: float,
    rate: float,
) -> None:
    """Add the utility of every learner's decisions in the batch to `learning.sums`.

    It goes from the last decision to the first, so that the later rewards are a running sum.
    """
    later, advantage = learning.later[0], learning.later[1]
    common, scores = learning.scores[0], learning.scores[1]
    tilts = learning.scores[2]
    mildness = _write_tilts(batch, credit, tilts) if credit.risk else 0.0
    later[:] = 0
    for t in range(batch.totals.shape[0] - 1, -1, -1):
        for term in range(later.shape[0]):
            _advantages(program, batch, credit, learning, t, term, rate)
        weight = credit.discount**t
        common[:] = 0
        _add_terms(credit, credit.learners.size, advantage, common)
        for learner in range(credit.learners.size):
            block = learning.block_of[learner, t]
            if not learning.blocks[block, IS_FREE]:
                continue
            for e in range(scores.size):
                scores[e] = common[e]
            _add_terms(credit, learner, advantage, scores)
            if abs(credit.risk * weight) > _SLIGHTEST_RISK:
                _tilt(scores, tilts, credit.risk * weight, mildness)
            learning.squares[block, WEIGHT] += weight * scores.size
            learning.squares[block, TOTAL] += weight * _sum_of_squares(scores)
            _to_utilities(scores, learning.spread[block], temperature)
            agent = credit.learners[learner]
            _gather(program, policy, batch, agent, t, scores, weight, learning.sums)


@subroutine
def _write_tilts(batch: SamplerBatch, credit: Credit, tilts: Array) -> float:
    """Write the exponent of each episode's weight. Returns the share of the risk that it has."""
    tilts[:] = 0
    weight = credit.risk
    for t in range(batch.totals.shape[0]):
        paid = batch.totals[t]
        for e in range(tilts.size):
            tilts[e] += f32(weight) * paid[e]
        weight *= credit.discount
    mean = 0.0
    for e in range(tilts.size):
        mean += tilts[e] / tilts.size
    for e in range(tilts.size):
        tilts[e] -= mean
    spread = np.sqrt(_sum_of_squares(tilts) / tilts.size)
    mildness = credit.widest_tilt / max(spread, credit.widest_tilt)
    for e in range(tilts.size):
        tilts[e] *= mildness
    return mildness


@subroutine
def _tilt(scores: Array, tilts: Array, risk: float, mildness: float) -> None:
    """Replace each score by its part in the utility of the whole return."""
    inverse = f32(1 / risk)
    for e in range(scores.size):
        exponent = f32(risk) * scores[e]
        rest = min(tilts[e] - f32(mildness) * exponent, f32(_HIGHEST_TILT))
        gain = _about_expm1(min(exponent, f32(_HIGHEST_EXPONENT)))
        scores[e] = (f32(1) + _about_expm1(rest)) * gain * inverse


@inlined
def _about_expm1(exponent: np.float32) -> np.float32:
    """`(1 + exponent / 32) ** 32 - 1`, by squarings that keep the digits of a small result."""
    excess = max(exponent * f32(1 / 32), f32(-0.75))
    for _ in range(5):
        excess *= f32(2) + excess
    return excess


@inlined
def _advantages(
    program: SamplerProgram,
    batch: SamplerBatch,
    credit: Credit,
    learning: Learning,
    t: int,
    term: int,
    rate: float,
) -> None:
    """Extend a term's later reward back to decision `t`, and subtract each episode's baseline."""
    later, advantage = learning.later[0, term], learning.later[1, term]
    paid = batch.rewards[t, term]
    trace = f32(credit.trace)
    for e in range(later.size):
        later[e] = paid[e] + trace * later[e]

    keys = batch.scratch
    baseline = learning.baseline[t]
    start = credit.first_key[term]
    size = credit.first_key[term + 1] - start
    first_edge, end_edge = credit.key_start[term], credit.key_start[term + 1]
    stage_at = t * program.width * keys.size
    for e in range(0, keys.size, COUNT):
        term_keys = row_of(batch.values, stage_at + e, credit.key_edges, first_edge, end_edge)
        store(keys, e, term_keys + start)
        store(advantage, e, look_up(baseline, start, size, term_keys))
    for e in range(keys.size):
        advantage[e] = later[e] - advantage[e]

    # Later episodes teach the baseline nothing new, and each would wait for the one before.
    for e in range(min(keys.size, _BASELINE_EPISODES)):
        baseline[keys[e]] += rate * (later[e] - baseline[keys[e]])


@inlined
def _add_terms(credit: Credit, row: int, advantage: Array, out: Array) -> None:
    """Add to `out` the advantages of the terms in one row of `credit`."""
    for place in range(credit.term_start[row], credit.term_start[row + 1]):
        term_advantage = advantage[credit.terms[place]]
        for e in range(out.size):
            out[e] += term_advantage[e]


@summing
def _sum_of_squares(scores: Array) -> np.float32:
    total = f32(0)
    for e in range(scores.size):
        total += scores[e] * scores[e]
    return total


@summing
def _sums_where(entries: Array, entry: int, utility: Array) -> tuple[np.float32, np.float32]:
    """The number of episodes that have `entry`, and the sum of their utilities."""
    count = f32(0)
    total = f32(0)
    wanted = np.uint32(entry)
    for e in range(entries.size):
        share = f32(entries[e] == wanted)  # a factor, since a branch would not run in vectors
        count += share
        total += share * utility[e]
    return count, total


@inlined
def _to_utilities(scores: Array, spread: float, temperature: float) -> None:
    """Replace each score by its utility."""
    scale = f32(1 / spread)
    if temperature < _LOWEST_TEMPERATURE:
        for e in range(scores.size):
            scores[e] *= scale
        return
    # `exp(y)` is close to `(1 + y / 32) ** 32`, which is five squarings and runs in vectors. The
    # base is kept positive, since an even power would turn a very low score into a high one.
    slope = f32(temperature / 32)
    inverse = f32(1 / temperature)
    for e in range(scores.size):
        power = max(f32(1) + slope * min(scores[e] * scale, f32(_HIGHEST_SCORE)), f32(0.25))
        power *= power
        power *= power
        power *= power
        power *= power
        scores[e] = (power * power - f32(1)) * inverse


@inlined
def _gather(
    program: SamplerProgram,
    policy: SamplerPolicy,
    batch: SamplerBatch,
    agent: int,
    t: int,
    utility: Array,
    weight: float,
    sums: Floats,
) -> None:
    """Add each episode's utility to the entry of the choice that the agent made."""
    values = batch.values
    entries = batch.scratch
    lanes = entries.size
    first = policy.first[agent, t]
    memories = policy.agents[agent, MEMORY]
    stride = policy.agents[agent, OBSERVATION_STRIDE]
    row_size = 1 << policy.agents[agent, BITS]
    observation_at, memory_at, action_at, next_memory_at = places_of(
        program, policy, agent, t, lanes
    )
    for e in range(0, lanes, COUNT):
        row = load(values, observation_at + e) * stride + load(values, memory_at + e)
        choice = load(values, action_at + e) * memories + load(values, next_memory_at + e)
        store(entries, e, row * row_size + choice + first)

    # Episodes that add to one entry wait for each other, so a small table is summed entry by entry.
    size = policy.agents[agent, SIZE] if stride else memories * row_size
    if size <= _SMALL_TABLE:
        for entry in range(first, first + size):
            count, total = _sums_where(entries, entry, utility)
            sums[entry, WEIGHT] += weight * count
            sums[entry, TOTAL] += weight * total
    else:
        for e in range(lanes):
            sums[entries[e], WEIGHT] += weight
            sums[entries[e], TOTAL] += weight * utility[e]


@inlined
def _row_sums(sums: Floats, first: int, end: int) -> tuple[float, float]:
    """The weight and the weighted utility of all choices of one rule."""
    weight = 0.0
    total = 0.0
    for entry in range(first, end):
        weight += sums[entry, WEIGHT]
        total += sums[entry, TOTAL]
    return weight, total


@subroutine
def _step_greedily(learning: Learning, step: float, decay: float, caution: float) -> None:
    """Move each rule by `step` towards its best choice, and let the samples so far fade."""
    sums, squares = learning.sums, learning.squares
    probability = learning.probability
    for number in range(learning.blocks.shape[0]):
        block = learning.blocks[number]
        if squares[number, TOTAL] > 0:
            variance = squares[number, TOTAL] / squares[number, WEIGHT]
            learning.spread[number] = max(np.sqrt(variance), 1e-30)
        squares[number, WEIGHT] *= 0.5
        squares[number, TOTAL] *= 0.5
        for row in range(block[FIRST_ENTRY], block[END_ENTRY], 1 << block[BLOCK_BITS]):
            end = row + block[BLOCK_CHOICES]
            weight, total = _row_sums(sums, row, end)
            if weight == 0 or squares[number, TOTAL] == 0:  # nothing speaks for any choice
                continue
            # A choice that was seldom tried is drawn towards the mean of its row.
            prior = 0.01 * weight / block[BLOCK_CHOICES]
            best = row
            highest = -np.inf
            for entry in range(row, end):
                tried = sums[entry, WEIGHT]
                advantage = (sums[entry, TOTAL] - tried * total / weight) / (tried + prior)
                if caution == 1:
                    advantage *= tried / weight
                elif caution:
                    advantage *= np.sqrt(tried / weight)
                if advantage > highest and tried > 0:
                    best = entry
                    highest = advantage
                probability[entry] *= 1 - step
                sums[entry, WEIGHT] *= decay
                sums[entry, TOTAL] *= decay
            probability[best] += step


@subroutine
def _ascend(learning: Learning, rate: float) -> None:
    """Take a natural gradient step. Noise does not move its fixed point, as it does a greedy one's.

    Each probability grows in proportion to its choice's advantage. So a stochastic rule is at rest
    where all the choices that it uses are equally good, as they are in the best such rule.
    """
    sums = learning.sums
    probability = learning.probability
    for block in learning.blocks:
        for row in range(block[FIRST_ENTRY], block[END_ENTRY], 1 << block[BLOCK_BITS]):
            end = row + block[BLOCK_CHOICES]
            weight, total = _row_sums(sums, row, end)
            if weight == 0:
                continue
            mass = 0.0
            for entry in range(row, end):
                gain = sums[entry, TOTAL] - sums[entry, WEIGHT] * total / weight
                growth = rate * gain / (weight * probability[entry] + 1)
                probability[entry] *= 1 + min(max(growth, -0.5), 0.5)
                mass += probability[entry]
            for entry in range(row, end):
                probability[entry] /= mass
                sums[entry, WEIGHT] = 0
                sums[entry, TOTAL] = 0
