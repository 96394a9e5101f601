"""The compiled sampler. It draws one node at a time for a whole batch of episodes.

A uniform number is a hash of the batch's key, the decision, the node and the episode. So two
policies that are run with one key meet the same luck (common random numbers), an episode can be
played again from any decision, and no generator is kept. `program` defines the layout.

Here and in the other kernels, `t` is a decision and `e` an episode. A loop over `e` in steps of
`COUNT` handles that many episodes at once, as `words`, which index an array as if it were flat.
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
    OBSERVATION_STRIDE,
    SIZE,
    SLOT,
    Array,
    SamplerBatch,
    SamplerPolicy,
    SamplerProgram,
)
from planners.factored.words import COUNT, Words, counting, filled, load, look_up, reaches, store
from planners.runtime.compiling import inlined, kernel, subroutine

u64 = np.uint64
NOBODY = -1  # as the agent that deviates
START = -1  # as the first decision to play: the start state is drawn as well


@kernel
def sample(
    program: SamplerProgram,
    policy: SamplerPolicy,
    batch: SamplerBatch,
    key: int,
    first: int,
    end: int,
    deviant: int,
    shift: int,
) -> None:
    """Play the decisions from `first` to `end`, going on from the values that `batch` holds.

    At decision `first`, agent `deviant` adds `shift // memory` to its action and `shift % memory`
    to its next memory, wrapping round.
    """
    _sample(program, policy, batch, key, first, end, deviant, shift)


@kernel
def returns(
    program: SamplerProgram,
    policy: SamplerPolicy,
    batch: SamplerBatch,
    seed: int,
    weights: Floats,
    labels: Ints,
    out: Floats,
    stop: Ints,
) -> None:
    """Add to `out[labels[term], episode]` each term's rewards, weighted by decision."""
    decisions, _, lanes = batch.rewards.shape
    for number in range(out.shape[1] // lanes):
        if stop[0]:
            return
        key = mixed(seed, number)
        # With plain constants, Numba would compile `sample` once more for those very values.
        sample(
            program, policy, batch, key, np.int64(START), decisions, np.int64(NOBODY), np.int64(0)
        )
        _add_returns(batch.rewards, weights, labels, out, number * lanes)


@kernel
def count_values(values: Array, first_count: Ints, counts: Ints) -> None:
    """Add each episode to `counts[stage, first_count[slot] + value]`."""
    width = first_count.size
    for row in range(values.shape[0]):
        stage = row // width
        first = first_count[row % width]
        for e in range(values.shape[1]):
            counts[stage, first + values[row, e]] += 1


@subroutine
def mixed(key: int, number: int) -> int:
    """A new key, by the finaliser of SplitMix64."""
    state = u64(key) + u64(number + 1) * u64(0x9E3779B97F4A7C15)
    state = (state ^ (state >> u64(30))) * u64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> u64(27))) * u64(0x94D049BB133111EB)
    return np.int64(state ^ (state >> u64(31)))  # type: ignore[return-value]


@subroutine
def _add_returns(rewards: Array, weights: Floats, labels: Ints, out: Floats, offset: int) -> None:
    for t in range(rewards.shape[0]):
        weight = weights[t]
        for term in range(rewards.shape[1]):
            paid = rewards[t, term]
            earned = out[labels[term], offset:]
            for e in range(paid.size):
                earned[e] += weight * paid[e]


@subroutine
def _sample(
    program: SamplerProgram,
    policy: SamplerPolicy,
    batch: SamplerBatch,
    key: int,
    first: int,
    end: int,
    deviant: int,
    shift: int,
) -> None:
    values = batch.values
    for t in range(first, end):
        step_key = mixed(key, t + 1)
        if t < 0:
            _draw_nodes(program, values, 0, step_key, 0, program.first_step)
            continue
        _choose(program, policy, values, t, step_key, deviant if t == first else NOBODY, shift)
        _draw_nodes(program, values, t, step_key, program.first_step, program.first_term)
        _pay(program, batch, t)


@subroutine
def _draw_nodes(
    program: SamplerProgram, values: Array, t: int, key: int, first: int, end: int
) -> None:
    """Draw the nodes from `first` to `end`, which are listed with parents before children."""
    nodes, edges = program.nodes, program.edges
    threshold, outcome = program.threshold, program.outcome
    lanes = values.shape[1]
    stage_at = t * program.width * lanes
    for node in range(first, end):
        node_key = mixed(key, node)
        node_at = stage_at + nodes[node, SLOT] * lanes
        bits = nodes[node, BITS]
        start, size = nodes[node, FIRST], nodes[node, SIZE]
        first_edge, end_edge = nodes[node, EDGE], nodes[node + 1, EDGE]
        for e in range(0, lanes, COUNT):
            entries = row_of(values, stage_at + e, edges, first_edge, end_edge)
            drawn = _draw(threshold, outcome, start, size, entries, bits, node_key, e)
            store(values, node_at + e, drawn)


@subroutine
def _choose(
    program: SamplerProgram,
    policy: SamplerPolicy,
    values: Array,
    t: int,
    key: int,
    deviant: int,
    shift: int,
) -> None:
    """Draw each agent's action and next memory state."""
    threshold, outcome = policy.threshold, policy.outcome
    lanes = values.shape[1]
    for agent in range(policy.agents.shape[0]):
        agent_key = mixed(key, -2 - agent)  # no node has a negative number
        observation_at, memory_at, action_at, next_memory_at = places_of(
            program, policy, agent, t, lanes
        )
        start, size = policy.first[agent, t], policy.agents[agent, SIZE]
        stride = policy.agents[agent, OBSERVATION_STRIDE]
        memories = policy.agents[agent, MEMORY]
        actions = policy.agents[agent, ACTIONS]
        bits = policy.agents[agent, BITS]
        for e in range(0, lanes, COUNT):
            row = load(values, observation_at + e) * stride + load(values, memory_at + e)
            choice = _draw(threshold, outcome, start, size, row * (1 << bits), bits, agent_key, e)
            store(values, action_at + e, choice)  # only the low 16 bits are stored
            store(values, next_memory_at + e, choice >> NEXT_MEMORY_BIT)
        if agent == deviant:
            for e in range(0, lanes, COUNT):
                action = load(values, action_at + e) + shift // memories
                memory = load(values, next_memory_at + e) + shift % memories
                store(values, action_at + e, action - reaches(action, actions) * actions)
                store(values, next_memory_at + e, memory - reaches(memory, memories) * memories)
        # A forbidden action acts as the first allowed one.
        start, size = program.masks[agent, 0], program.masks[agent, 1]
        if size:
            for e in range(0, lanes, COUNT):
                entries = load(values, observation_at + e) * actions + load(values, action_at + e)
                store(values, action_at + e, look_up(program.outcome, start, size, entries))


@subroutine
def _pay(program: SamplerProgram, batch: SamplerBatch, t: int) -> None:
    """Write each term's reward at decision `t`, and their total."""
    nodes, edges = program.nodes, program.edges
    reward = program.reward
    values = batch.values
    rewards = batch.rewards
    _, terms, lanes = rewards.shape
    total = batch.totals[t]
    total[:] = 0
    for term in range(terms):
        node = program.first_term + term
        start, size = nodes[node, FIRST], nodes[node, SIZE]
        first_edge, end_edge = nodes[node, EDGE], nodes[node + 1, EDGE]
        for e in range(0, lanes, COUNT):
            rows = row_of(values, t * program.width * lanes + e, edges, first_edge, end_edge)
            store(rewards, (t * terms + term) * lanes + e, look_up(reward, start, size, rows))
        paid = rewards[t, term]
        for e in range(lanes):
            total[e] += paid[e]


@inlined
def places_of(
    program: SamplerProgram, policy: SamplerPolicy, agent: int, t: int, lanes: int
) -> tuple[int, int, int, int]:
    """Where an agent's observation, memory, action and next memory begin in the flat values."""
    apart = policy.agents.shape[0] * lanes
    observation_at = (t * program.width + program.first_observation + agent) * lanes
    memory_at = observation_at + apart
    return observation_at, memory_at, memory_at + apart, memory_at + program.width * lanes


@inlined
def row_of(values: Array, offset: int, edges: Ints, first: int, end: int) -> Words:
    """The sum of the parents' values times their strides, for the episodes from `offset` on."""
    total = filled(0)
    for edge in range(np.uint64(first), np.uint64(end)):
        total += load(values, offset + edges[edge, 0] * values.shape[1]) * edges[edge, 1]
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
        # A 32-bit hash of the episode's number and both halves of the key. 31 of its bits are kept.
        hashes = (counting() + e) * 0x9E3779B9 + key
        hashes = (hashes ^ (hashes >> 16)) * 0x21F0AAAD + (key >> 32)
        hashes = (hashes ^ (hashes >> 15)) * 0x735A2D97
        uniforms = (hashes ^ (hashes >> 15)) >> 1
        # The entry to draw is always among the `2 * half` from `entries` on. An episode moves to
        # the upper half if its number reaches the last threshold of the lower one.
        for level in range(bits - 1, 0, -1):
            half = 1 << level
            middle = look_up(threshold, start, size, entries + (half - 1))
            entries += reaches(uniforms, middle) * half
        entries += reaches(uniforms, look_up(threshold, start, size, entries))
    return look_up(outcome, start, size, entries)
