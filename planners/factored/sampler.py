"""The compiled sampler. It draws one node at a time for a whole batch of episodes.

A uniform number is a hash of the batch's key, the decision, the node and the episode. So two
policies that are run with one key meet the same luck, and no generator is kept. `program` defines
the layout.
"""

import numpy as np

from decpomdp_envs.sparse import Floats, Ints
from planners.factored.program import (
    ACTIONS,
    BITS,
    EDGE,
    FIRST,
    MEMORY,
    NEXT_MEMORY_BIT,
    SIGHT,
    SIZE,
    SLOT,
    Array,
    Batch,
    Policy,
    Program,
)
from planners.factored.words import COUNT, Words, counting, filled, load, look_up, reaches, store
from planners.runtime.compiling import inlined, kernel, subroutine

u64 = np.uint64
NOBODY = -1


@kernel
def sample(
    program: Program,
    policy: Policy,
    batch: Batch,
    key: int,
    first: int,
    end: int,
    deviant: int,
    shift: int,
) -> None:
    """Play the decisions from `first` to `end`. A `first` of -1 draws the start as well.

    At decision `first`, agent `deviant` adds `shift // memory` to its action and `shift % memory`
    to its next memory, wrapping round.
    """
    _sample(program, policy, batch, key, first, end, deviant, shift)


@kernel
def returns(
    program: Program,
    policy: Policy,
    batch: Batch,
    seed: int,
    discount: float,
    labels: Ints,
    out: Floats,
    stop: Ints,
) -> None:
    """Add to `out[labels[k], episode]` the discounted return of each term `k`."""
    decisions, _, lanes = batch.rewards.shape
    for b in range(out.shape[1] // lanes):
        if stop[0]:
            return
        sample(
            program,
            policy,
            batch,
            mixed(seed, b),
            np.int64(-1),
            decisions,
            np.int64(NOBODY),
            np.int64(0),
        )
        _add_returns(batch.rewards, discount, labels, out, b * lanes)


@kernel
def count_values(values: Array, first_count: Ints, counts: Ints) -> None:
    """Add each episode to `counts[stage, first_count[slot] + value]`."""
    width = first_count.size
    for row in range(values.shape[0]):
        t, first = row // width, first_count[row % width]
        for e in range(values.shape[1]):
            counts[t, first + values[row, e]] += 1


@subroutine
def mixed(key: int, number: int) -> int:
    """A new key, by the finaliser of SplitMix64."""
    x = u64(key) + u64(number + 1) * u64(0x9E3779B97F4A7C15)
    x = (x ^ (x >> u64(30))) * u64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> u64(27))) * u64(0x94D049BB133111EB)
    return np.int64(x ^ (x >> u64(31)))  # type: ignore[return-value]


@subroutine
def _add_returns(rewards: Array, discount: float, labels: Ints, out: Floats, offset: int) -> None:
    weight = 1.0
    for t in range(rewards.shape[0]):
        for k in range(rewards.shape[1]):
            paid, own = rewards[t, k], out[labels[k], offset:]
            for e in range(paid.size):
                own[e] += weight * paid[e]
        weight *= discount


@subroutine
def _sample(
    program: Program,
    policy: Policy,
    batch: Batch,
    key: int,
    first: int,
    end: int,
    deviant: int,
    shift: int,
) -> None:
    for t in range(first, end):
        own_key = mixed(key, t + 1)
        if t < 0:
            _draw_nodes(program, batch.values, 0, own_key, 0, program.first_step)
            continue
        _choose(program, policy, batch.values, t, own_key, deviant if t == first else NOBODY, shift)
        _draw_nodes(program, batch.values, t, own_key, program.first_step, program.first_term)
        _pay(program, batch, t)


@subroutine
def _draw_nodes(program: Program, values: Array, t: int, key: int, first: int, end: int) -> None:
    nodes, edges, L = program.nodes, program.edges, values.shape[1]
    threshold, outcome, base = program.threshold, program.outcome, t * program.width * L
    for n in range(first, end):
        own_key, out, bits = mixed(key, n), base + nodes[n, SLOT] * L, nodes[n, BITS]
        start, size = nodes[n, FIRST], nodes[n, SIZE]
        begin, stop = nodes[n, EDGE], nodes[n + 1, EDGE]
        for e in range(0, L, COUNT):
            entries = row_of(values, base + e, edges, begin, stop)
            store(
                values, out + e, _draw(threshold, outcome, start, size, entries, bits, own_key, e)
            )


@subroutine
def _choose(
    program: Program, policy: Policy, values: Array, t: int, key: int, deviant: int, shift: int
) -> None:
    agents, L = policy.agents.shape[0], values.shape[1]
    threshold, outcome, apart = policy.threshold, policy.outcome, agents * L
    for i in range(agents):
        seen, own_key = (t * program.width + program.first_observation + i) * L, mixed(key, -2 - i)
        following, start = seen + apart + program.width * L, policy.first[i, t]
        size, sight = policy.agents[i, SIZE], policy.agents[i, SIGHT]
        Z, A, bits = policy.agents[i, MEMORY], policy.agents[i, ACTIONS], policy.agents[i, BITS]
        for e in range(0, L, COUNT):
            row = load(values, seen + e) * sight + load(values, seen + apart + e)
            choice = _draw(threshold, outcome, start, size, row * (1 << bits), bits, own_key, e)
            store(values, seen + 2 * apart + e, choice)
            store(values, following + e, choice >> NEXT_MEMORY_BIT)
        for e in range(0, L if i == deviant else 0, COUNT):
            action = load(values, seen + 2 * apart + e) + shift // Z
            memory = load(values, following + e) + shift % Z
            store(values, seen + 2 * apart + e, action - reaches(action, A) * A)
            store(values, following + e, memory - reaches(memory, Z) * Z)
        # A forbidden action acts as the first allowed one.
        start, size = program.masks[i, 0], program.masks[i, 1]
        for e in range(0, L if size else 0, COUNT):
            entries = load(values, seen + e) * A + load(values, seen + 2 * apart + e)
            store(values, seen + 2 * apart + e, look_up(program.outcome, start, size, entries))


@subroutine
def _pay(program: Program, batch: Batch, t: int) -> None:
    nodes, edges, reward = program.nodes, program.edges, program.reward
    values, rewards, total = batch.values, batch.rewards, batch.totals[t]
    _, K, L = rewards.shape
    total[:] = 0
    for k in range(K):
        n = program.first_term + k
        start, size = nodes[n, FIRST], nodes[n, SIZE]
        begin, stop = nodes[n, EDGE], nodes[n + 1, EDGE]
        for e in range(0, L, COUNT):
            rows = row_of(values, t * program.width * L + e, edges, begin, stop)
            store(rewards, (t * K + k) * L + e, look_up(reward, start, size, rows))
        paid = rewards[t, k]
        for e in range(L):
            total[e] += paid[e]


@inlined
def row_of(values: Array, offset: int, edges: Ints, first: int, end: int) -> Words:
    """The sum of the parents' values times their strides, for the episodes from `offset` on."""
    total = filled(0)
    for j in range(np.uint64(first), np.uint64(end)):
        total += load(values, offset + edges[j, 0] * values.shape[1]) * edges[j, 1]
    return total


@inlined
def _draw(
    threshold: Array,
    outcome: Array,
    start: int,
    size: int,
    entries: Words,
    bits: int,
    key: int,
    e: int,
) -> Words:
    """Draw by bisection from the rows that begin at `entries`, in the table at `start`."""
    if bits:
        x = (counting() + e) * 0x9E3779B9 + key
        x = (x ^ (x >> 16)) * 0x21F0AAAD + (key >> 32)
        x = (x ^ (x >> 15)) * 0x735A2D97
        uniforms = (x ^ (x >> 15)) >> 1
        for level in range(bits - 1, 0, -1):
            stride = 1 << level
            entries += (
                reaches(uniforms, look_up(threshold, start, size, entries + (stride - 1))) * stride
            )
        entries += reaches(uniforms, look_up(threshold, start, size, entries))
    return look_up(outcome, start, size, entries)
