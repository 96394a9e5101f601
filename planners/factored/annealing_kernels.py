"""RS-CPI from samples. An iteration plays a batch of episodes, and steps towards what earned most.

A decision's score is the later reward of the terms near its agent, less what the state before it
explains. Its utility is close to `(exp(L z) - 1) / L`, for the score `z` in standard deviations.
Each array that is named after the policy's entries has their layout.
"""

from typing import NamedTuple

import numpy as np

from decpomdp_envs.sparse import Floats, Ints
from planners.factored.program import (
    BITS,
    CERTAIN,
    MEMORY,
    SIGHT,
    SIZE,
    Array,
    Batch,
    Policy,
    Program,
)
from planners.factored.sampler import NOBODY, mixed, row_of, sample
from planners.factored.words import COUNT, load, look_up, store
from planners.runtime.compiling import inlined, kernel, subroutine, summing

f32 = np.float32
TEMPERATURE, STEP, NOISE, DECAY, CAUTION, ASCENT = range(6)  # the columns of a schedule
FIRST_ENTRY, END_ENTRY, BLOCK_CHOICES, BLOCK_BITS, IS_FREE = range(
    5
)  # the columns of `Learning.blocks`
_HIGHEST_SCORE = 3.0
_SMALL_TABLE = 16  # entries


class Credit(NamedTuple):
    """Which terms score each learner, and which state variables explain each term."""

    learners: Ints  # [learners], their numbers as agents
    term_start: Ints  # [learners + 2]; the last row holds the terms that score all of them
    terms: Ints
    key_start: Ints  # [terms + 1]
    key_edges: Ints  # [edges, 2], a slot and its stride
    first_key: Ints  # [terms + 1], in a row of `Learning.baseline`
    trace: float  # what a reward counts for, against the one a decision earlier
    discount: float


class Learning(NamedTuple):
    """The state of one run. A block is the table of one stage, which several agents may share."""

    blocks: Ints  # [blocks, 5]
    block_of: Ints  # [learners, decisions]
    probability: Floats  # [entries of the policy]
    sums: Floats  # [entries of the policy, 2], of weights and of weighted utilities
    squares: Floats  # [blocks, 2], the same for squared scores
    spread: Floats  # [blocks], the standard deviation of the scores
    baseline: Array  # [decisions, keys], float32
    later: Array  # [2, terms, episodes], float32: each term's later reward, and its advantage
    scores: Array  # [2, episodes], float32: of the terms that score all, and of one learner


@kernel
def anneal(
    program: Program,
    policy: Policy,
    batch: Batch,
    credit: Credit,
    learning: Learning,
    schedule: Floats,
    batches: int,
    seed: int,
    stop: Ints,
) -> None:
    """Run an iteration for each row of `schedule`, or until `stop[0]` is set."""
    decisions = batch.totals.shape[0]
    for k in range(schedule.shape[0]):
        _write_thresholds(policy, learning, schedule[k, NOISE])
        for b in range(batches):
            if stop[0]:
                return
            key, played = mixed(seed, k * batches + b), (k * batches + b) * batch.totals.shape[1]
            sample(
                program, policy, batch, key, np.int64(-1), decisions, np.int64(NOBODY), np.int64(0)
            )
            # The baselines learn quickly at first, and then average over more episodes.
            rate = f32(0.03 + 10 / (40 + played))
            _score(program, policy, batch, credit, learning, schedule[k, TEMPERATURE], rate)
        if schedule[k, ASCENT]:
            _ascend(learning, schedule[k, ASCENT])
        else:
            _update(learning, schedule[k, STEP], schedule[k, DECAY], schedule[k, CAUTION])


@subroutine
def _write_thresholds(policy: Policy, learning: Learning, noise: float) -> None:
    for block in learning.blocks:
        C, share = block[BLOCK_CHOICES], noise * block[IS_FREE]
        for row in range(block[FIRST_ENTRY], block[END_ENTRY], 1 << block[BLOCK_BITS]):
            total = 0.0
            for c in range(row, row + C - 1):
                total += (1 - share) * learning.probability[c] + share / C
                policy.threshold[c] = min(total, 1.0) * CERTAIN


@subroutine
def _score(
    program: Program,
    policy: Policy,
    batch: Batch,
    credit: Credit,
    learning: Learning,
    L: float,
    rate: float,
) -> None:
    later, advantage = learning.later[0], learning.later[1]
    common, z = learning.scores[0], learning.scores[1]
    later[:] = 0
    for t in range(batch.totals.shape[0] - 1, -1, -1):
        for k in range(later.shape[0]):
            _advantages(program, batch, credit, learning, t, k, rate)
        common[:], weight = 0, credit.discount**t
        _add_terms(credit, credit.learners.size, advantage, common)
        for n in range(credit.learners.size):
            block = learning.block_of[n, t]
            if not learning.blocks[block, IS_FREE]:
                continue
            for e in range(z.size):
                z[e] = common[e]
            _add_terms(credit, n, advantage, z)
            learning.squares[block, 0] += weight * z.size
            learning.squares[block, 1] += weight * _sum_of_squares(z)
            _to_utilities(z, learning.spread[block], L)
            _gather(program, policy, batch, credit.learners[n], t, z, weight, learning.sums)


@inlined
def _advantages(
    program: Program, batch: Batch, credit: Credit, learning: Learning, t: int, k: int, rate: float
) -> None:
    later, advantage, keys = learning.later[0, k], learning.later[1, k], batch.work
    paid, trace, baseline = batch.rewards[t, k], f32(credit.trace), learning.baseline[t]
    for e in range(later.size):
        later[e] = paid[e] + trace * later[e]
    start = credit.first_key[k]
    first, end, offset = credit.key_start[k], credit.key_start[k + 1], t * program.width * keys.size
    for e in range(0, keys.size, COUNT):
        own = row_of(batch.values, offset + e, credit.key_edges, first, end)
        store(keys, e, own + start)
        store(advantage, e, look_up(baseline, start, credit.first_key[k + 1] - start, own))
    for e in range(keys.size):
        advantage[e] = later[e] - advantage[e]
    # Later episodes teach the baseline nothing new, and each would wait for the one before.
    for e in range(min(keys.size, 32)):
        baseline[keys[e]] += rate * (later[e] - baseline[keys[e]])


@inlined
def _add_terms(credit: Credit, row: int, advantage: Array, out: Array) -> None:
    for j in range(credit.term_start[row], credit.term_start[row + 1]):
        own = advantage[credit.terms[j]]
        for e in range(out.size):
            out[e] += own[e]


@summing
def _sum_of_squares(z: Array) -> np.float32:
    total = f32(0)
    for e in range(z.size):
        total += z[e] * z[e]
    return total


@summing
def _sums_where(entries: Array, entry: int, utility: Array) -> tuple[np.float32, np.float32]:
    """The number of episodes that have `entry`, and the sum of their utilities."""
    count, total, wanted = f32(0), f32(0), np.uint32(entry)
    for e in range(entries.size):
        share = f32(entries[e] == wanted)
        count, total = count + share, total + share * utility[e]
    return count, total


@inlined
def _to_utilities(z: Array, spread: float, L: float) -> None:
    scale = f32(1 / spread)
    if L < 0.02:
        for e in range(z.size):
            z[e] *= scale
        return
    slope, inverse = f32(L / 32), f32(1 / L)
    for e in range(z.size):
        x = max(f32(1) + slope * min(z[e] * scale, f32(_HIGHEST_SCORE)), f32(0.25))
        x *= x
        x *= x
        x *= x
        x *= x
        z[e] = (x * x - f32(1)) * inverse


@inlined
def _gather(
    program: Program,
    policy: Policy,
    batch: Batch,
    i: int,
    t: int,
    utility: Array,
    weight: float,
    sums: Floats,
) -> None:
    """Add each episode's utility to the entry of the choice that agent `i` made."""
    agents, values, entries = policy.agents.shape[0], batch.values, batch.work
    L, Z, width = entries.size, policy.agents[i, MEMORY], 1 << policy.agents[i, BITS]
    seen, apart = (t * program.width + program.first_observation + i) * L, agents * L
    following = seen + apart + program.width * L
    for e in range(0, L, COUNT):
        row = load(values, seen + e) * policy.agents[i, SIGHT] + load(values, seen + apart + e)
        choice = load(values, seen + 2 * apart + e) * Z + load(values, following + e)
        store(entries, e, row * width + choice + policy.first[i, t])
    first, size = (
        policy.first[i, t],
        policy.agents[i, SIZE] if policy.agents[i, SIGHT] else Z * width,
    )
    # Episodes that add to one entry wait for each other, so a small table is summed entry by entry.
    for entry in range(first, first + size if size <= _SMALL_TABLE else first):
        count, total = _sums_where(entries, entry, utility)
        sums[entry, 0] += weight * count
        sums[entry, 1] += weight * total
    for e in range(entries.size if size > _SMALL_TABLE else 0):
        sums[entries[e], 0] += weight
        sums[entries[e], 1] += weight * utility[e]


@subroutine
def _update(learning: Learning, step: float, decay: float, caution: float) -> None:
    sums, pi, squares = learning.sums, learning.probability, learning.squares
    for b in range(learning.blocks.shape[0]):
        block = learning.blocks[b]
        if squares[b, 1] > 0:
            learning.spread[b] = max(np.sqrt(squares[b, 1] / squares[b, 0]), 1e-30)
        squares[b, 0] *= 0.5
        squares[b, 1] *= 0.5
        for row in range(block[FIRST_ENTRY], block[END_ENTRY], 1 << block[BLOCK_BITS]):
            end, weight, total = row + block[BLOCK_CHOICES], 0.0, 0.0
            for c in range(row, end):
                weight, total = weight + sums[c, 0], total + sums[c, 1]
            if weight == 0 or squares[b, 1] == 0:  # nothing speaks for any choice
                continue
            # A choice that was seldom tried is drawn towards the mean of its row.
            best, highest, prior = row, -np.inf, 0.01 * weight / block[BLOCK_CHOICES]
            for c in range(row, end):
                q = (sums[c, 1] - sums[c, 0] * total / weight) / (sums[c, 0] + prior)
                share = sums[c, 0] / weight
                q *= share if caution == 1 else np.sqrt(share) if caution else 1.0
                if q > highest and sums[c, 0] > 0:
                    best, highest = c, q
                pi[c] *= 1 - step
                sums[c, 0] *= decay
                sums[c, 1] *= decay
            pi[best] += step


@subroutine
def _ascend(learning: Learning, rate: float) -> None:
    """A natural gradient step. Noise does not move its fixed point, as it does a greedy step's."""
    sums, pi = learning.sums, learning.probability
    for block in learning.blocks:
        for row in range(block[FIRST_ENTRY], block[END_ENTRY], 1 << block[BLOCK_BITS]):
            end, weight, total, mass = row + block[BLOCK_CHOICES], 0.0, 0.0, 0.0
            for c in range(row, end):
                weight, total = weight + sums[c, 0], total + sums[c, 1]
            if weight == 0:
                continue
            for c in range(row, end):
                gain = sums[c, 1] - sums[c, 0] * total / weight
                pi[c] *= 1 + min(max(rate * gain / (weight * pi[c] + 1), -0.5), 0.5)
                mass += pi[c]
            for c in range(row, end):
                pi[c], sums[c, 0], sums[c, 1] = pi[c] / mass, 0, 0
