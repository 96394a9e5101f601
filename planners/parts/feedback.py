"""A model in which shared counts feed back into the dynamics, as one with independent parts.

Robots that share chargers are not independent, since how many go to charge decides who is served.
But all that one robot needs to know of the others is what they add to that count. So each part that
reads such a count gets one more agent, a *stand-in* for the rest of the team. The stand-in's action
is what the others add, drawn anew at each stage, and the part adds its own contribution to it.

This is a mean-field approximation. It ignores how the parts' states come to depend on each other,
so the plans that it gives are only proposals. `surrogate_of` builds it in four steps:

1. Find the counts that many parts add to, and the helpers that are computed from those alone.
2. Cut those nodes out of the network, and see which of them each remaining part reads.
3. Give each part private copies of them, which its stand-ins feed, and decompose that network.
4. Find the features that say what each part adds to each count.

During the search, `added_by_others` turns those features into the stand-ins' distributions. As in
`Network`, `v` is the number of a node.
"""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from decpomdp_envs.model.factored.independent.coupling import last_distinct_row
from decpomdp_envs.model.factored.independent.decomposition import (
    Coupling,
    Decomposition,
    decomposed,
)
from decpomdp_envs.model.factored.independent.graph import SEVERAL, Partition
from decpomdp_envs.model.factored.network import ENDING, NO_TABLE, Network, Node
from decpomdp_envs.model.names import numerals
from decpomdp_envs.sparse import Floats

_FEWEST_SHARERS = 3  # parts that add to a count; fewer are planned as one part
_MOST_COUNTS = 2  # that one part reads
_MOST_CELLS = 500_000  # parts times the largest sum
_NEGLIGIBLE = 1e-3  # a probability

# A stand-in observes nothing.
_BLANK_FIRST_OBSERVATION = Node("", ("0", "start"), (), np.array([[0.0, 1.0]]))
_BLANK_OBSERVATION = Node("", ("0",), (), np.ones((1, 1)))


class SharedCount(NamedTuple):
    """A count or total that feeds back."""

    spans: dict[int, slice]  # for each part that adds to it, the probabilities of 0, 1, ...
    stand_ins: dict[int, int]  # for each part that reads it, the number of its stand-in
    values: int  # of a stand-in's action; a larger sum has the effect of the last


class Surrogate(NamedTuple):
    """The parts, whose stand-ins are numbered after the real agents."""

    parts: Decomposition
    counts: list[SharedCount]


class _StandIn(NamedTuple):
    part: int
    node: int  # of the count that it feeds


def surrogate_of(network: Network) -> Surrogate | None:
    """The surrogate of a network with all its terms, or None unless only a few counts link it."""
    if network.terms_named(ENDING):
        return None
    counts = _shared_counts(network)
    if not counts:
        return None
    shared = _with_derived_helpers(network, counts)

    partition = Partition(network, shared)
    reads = _shared_nodes_read(network, partition, shared, counts)
    if any(len(nodes.intersection(counts)) > _MOST_COUNTS for nodes in reads.values()):
        return None

    stand_ins = [_StandIn(part, v) for part in sorted(reads) for v in counts if v in reads[part]]
    parts = decomposed(_with_stand_ins(network, partition, reads, stand_ins))
    if isinstance(parts, str):
        return None

    part_of = {agent: part for part, agents in enumerate(parts.agents) for agent in agents}
    numbered = list(enumerate(stand_ins, network.num_agents))
    shared_counts = []
    for probe, v in zip(parts.couplings[-len(counts) :], counts, strict=False):
        if parts.totals[probe.total] != _probe_name(v):
            return None
        agents = {part_of[agent]: agent for agent, stand_in in numbered if stand_in.node == v}
        shared_counts.append(SharedCount(_symbol_spans(probe), agents, _distinct_sums(network, v)))
    return Surrogate(parts, shared_counts)


def added_by_others(count: SharedCount, features: Floats) -> Floats:
    """`[stand-in, decision, value]`, the distribution of what the other parts add to the count.

    The distribution of a sum is a convolution, which is a product of Fourier transforms. Leaving
    one part out takes the product over the parts before it, times that over the parts after it.
    """
    spans = count.spans.values()
    length = 1 + sum(span.stop - span.start - 1 for span in spans)  # of the whole sum's range
    spectra = np.array([np.fft.rfft(features[span], length, 0) for span in spans])
    ones = np.ones_like(spectra[:1])
    # Both have one more entry at the end, which leaves nothing out, for a part that only reads.
    before = np.concatenate((ones, spectra.cumprod(axis=0)))
    after = np.concatenate((spectra[:0:-1].cumprod(axis=0)[::-1], ones, ones))
    position_of = {part: position for position, part in enumerate(count.spans)}
    left_out = np.array([position_of.get(part, len(position_of)) for part in count.stand_ins])
    sums = np.fft.irfft(before[left_out] * after[left_out], length, 1)
    capped = np.add.reduceat(sums, np.arange(count.values), axis=1).swapaxes(1, 2)
    # Rounding removes the transform's noise, and lets alike parts have the very same stand-in.
    rounded = np.rint(capped / _NEGLIGIBLE)
    return rounded / rounded.sum(axis=2, keepdims=True)


def _shared_counts(network: Network) -> list[int]:
    """The sums over many parts that the dynamics read. There are none if one is too large."""
    sums = [v for v in network.helpers if network.nodes[v].summed]
    if not sums:
        return []
    partition = Partition(network, set(sums))
    counts = []
    for v in partition.dynamics.intersection(sums):
        parts = {partition.owner[parent] for parent in network.nodes[v].parents}
        if len(parts) * network.rows(v) > _MOST_CELLS:
            return []
        if len(parts) >= _FEWEST_SHARERS and SEVERAL not in parts:
            counts.append(v)
    return sorted(counts)


def _with_derived_helpers(network: Network, counts: list[int]) -> set[int]:
    """The counts, and the helpers that depend on nothing else."""
    shared = set(counts)
    for v in network.order:
        parents = network.nodes[v].parents
        if v in network.helpers and parents and shared.issuperset(parents):
            shared.add(v)
    return shared


def _shared_nodes_read(
    network: Network, partition: Partition, shared: set[int], counts: list[int]
) -> dict[int, set[int]]:
    """For each part, the shared nodes that its dynamics read, directly or through other ones."""
    reads = defaultdict[int, set[int]](set)
    for reader in sorted(partition.dynamics - shared):
        waiting = [parent for parent in network.nodes[reader].parents if parent in shared]
        while waiting:
            v = waiting.pop()
            reads[partition.owner[reader]].add(v)
            if v not in counts:
                waiting += network.nodes[v].parents
    return dict(reads)


def _with_stand_ins(
    network: Network,
    partition: Partition,
    reads: dict[int, set[int]],
    stand_ins: Sequence[_StandIn],
) -> Network:
    """The network in which each part reads its own copies of the shared nodes.

    Terms still read the true ones. Each count also gets a *probe*: a term that pays nothing, but
    makes the decomposition track what each part adds to the count.
    """
    nodes = network.nodes
    # New nodes shift the numbers of the old. So all are listed in their new order under keys, with
    # the keys of their parents. An old node's key is `v`, and that of a part's copy `(part, v)`.
    listed: dict[Hashable, tuple[Node, Sequence[Hashable]]] = {}

    def parents_for(part: int, v: int) -> list[Hashable]:
        copied = reads.get(part, ())
        return [(part, parent) if parent in copied else parent for parent in nodes[v].parents]

    def keep(old_nodes: range) -> None:
        for v in old_nodes:
            part = partition.owner[v] if v in partition.dynamics else SEVERAL
            listed[v] = (nodes[v], parents_for(part, v))

    values = {v: _distinct_sums(network, v) for _, v in stand_ins}
    keep(range(network.actions.stop))
    for part, v in stand_ins:
        listed["action", part, v] = (Node("", numerals(values[v]), (), NO_TABLE), ())
    keep(network.first_observations)
    for part, v in stand_ins:
        listed["first observation", part, v] = (_BLANK_FIRST_OBSERVATION, ())
    keep(range(network.next_states.start, network.observations.stop))
    for part, v in stand_ins:
        listed["observation", part, v] = (_BLANK_OBSERVATION, ())

    keep(network.helpers)
    for part, shared in reads.items():
        for v in sorted(shared):
            if v in values:  # a count's copy adds the part's own summands to the stand-in's action
                summands = [node for node in nodes[v].parents if partition.owner[node] == part]
                sums = np.arange(values[v] + sum(network.sizes[node] - 1 for node in summands))
                copy = nodes[v]._replace(table=nodes[v].table[sums.clip(max=values[v] - 1)])
                listed[part, v] = (copy, [*summands, ("action", part, v)])
            else:
                listed[part, v] = (nodes[v], parents_for(part, v))

    keep(network.terms)
    for v in sorted(values):
        listed["probe", v] = (Node(_probe_name(v), (), (), np.zeros((network.sizes[v], 1))), [v])

    number_of = {key: number for number, key in enumerate(listed)}
    renumbered = tuple(
        node._replace(parents=tuple(number_of[key] for key in parent_keys))
        for node, parent_keys in listed.values()
    )
    num_agents = network.num_agents + len(stand_ins)
    return Network(renumbered, network.num_states, num_agents, network.num_terms + len(values))


def _distinct_sums(network: Network, v: int) -> int:
    """How many sums, from 0 up, the count tells apart."""
    return last_distinct_row(network.nodes[v].table) + 1


def _probe_name(v: int) -> str:
    """A name for the count's probe that no metric can have."""
    return f"{ENDING}{v}"


def _symbol_spans(probe: Coupling) -> dict[int, slice]:
    """For each part that the probe reads, the features that are its symbols' probabilities."""
    automaton = probe.automaton
    spans = {}
    for step, (first, end) in enumerate(automaton.spans):
        symbols = automaton.symbol[first:end].max() + 1
        spans[int(probe.parts[step])] = slice(probe.columns[step], probe.columns[step] + symbols)
    return spans
