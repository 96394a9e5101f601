"""A model in which shared counts feed back into the dynamics, as one with independent parts.

Each part that reads such a count gets one more agent, a *stand-in* for the rest of the team. Its
action is what the others add to the count, drawn anew at each stage, and the part adds its own
share. That ignores how the parts' states come to depend on each other, so the plans that it gives
are only proposals.
"""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from decpomdp_envs.model.factored.independent.coupling import last_distinct_row
from decpomdp_envs.model.factored.independent.decomposition import Decomposition, decomposed
from decpomdp_envs.model.factored.independent.graph import SEVERAL, Partition
from decpomdp_envs.model.factored.network import ENDING, NO_TABLE, Network, Node
from decpomdp_envs.model.names import numerals
from decpomdp_envs.sparse import Floats, Ints

_FEWEST_SHARERS = 3  # parts that add to a count; fewer are planned as one part
_MOST_COUNTS = 2  # that one part reads
_MOST_CELLS = 500_000  # parts times the largest sum
_NEGLIGIBLE = 1e-3  # a probability


class SharedCount(NamedTuple):
    """A count or total that feeds back."""

    spans: dict[int, slice]  # for each part that adds to it, the features that say how much
    stand_ins: dict[int, int]  # for each part that reads it, the number of its stand-in
    values: int  # of a stand-in's action; a larger sum has the effect of the last


class Surrogate(NamedTuple):
    """The parts, whose stand-ins are numbered after the real agents."""

    parts: Decomposition
    counts: list[SharedCount]


def surrogate_of(network: Network) -> Surrogate | None:
    """None unless a few counts are all that links the parts. The network has all its terms."""
    if network.terms_named(ENDING) or not (counts := _shared_counts(network)):
        return None
    shared = set(counts)
    for v in network.order:
        parents = network.nodes[v].parents
        if v in network.helpers and parents and shared.issuperset(parents):
            shared.add(v)
    partition, reads = Partition(network, shared), defaultdict[int, set[int]](set)
    for v in sorted(partition.dynamics - shared):
        waiting = [own for own in network.nodes[v].parents if own in shared]
        for own in waiting:  # the list grows meanwhile
            reads[partition.owner[v]].add(own)
            waiting += [] if own in counts else network.nodes[own].parents
    if any(len(own.intersection(counts)) > _MOST_COUNTS for own in reads.values()):
        return None
    pairs = [(part, v) for part, own in sorted(reads.items()) for v in counts if v in own]
    parts = decomposed(_with_stand_ins(network, partition, reads, pairs))
    if isinstance(parts, str):
        return None
    part_of = {agent: part for part, agents in enumerate(parts.agents) for agent in agents}
    found = []
    for coupling, count in zip(parts.couplings[-len(counts) :], counts, strict=False):
        if parts.totals[coupling.total] != _name(count):
            return None
        spans, _, _, symbol, *_ = coupling.automaton
        ends = coupling.columns + [symbol[first:end].max() + 1 for first, end in spans]
        agents = [k for k, (_, v) in enumerate(pairs, network.num_agents) if v == count]
        found.append(
            SharedCount(
                dict(zip(coupling.parts.tolist(), map(slice, coupling.columns, ends), strict=True)),
                {part_of[agent]: agent for agent in agents},
                last_distinct_row(network.nodes[count].table) + 1,
            )
        )
    return Surrogate(parts, found)


def others(count: SharedCount, features: Floats) -> Floats:
    """`[stand-in, decision, value]`, the distribution of what the other parts add to the count."""
    length = 1 + sum(span.stop - span.start - 1 for span in count.spans.values())
    spectra = np.array([np.fft.rfft(features[own], length, 0) for own in count.spans.values()])
    ones = np.ones_like(spectra[:1])
    before = np.concatenate((ones, spectra.cumprod(axis=0)))
    after = np.concatenate((spectra[:0:-1].cumprod(axis=0)[::-1], ones, ones))
    place = {part: k for k, part in enumerate(count.spans)}
    places: Ints = np.array([place.get(part, len(place)) for part in count.stand_ins])
    sums = np.fft.irfft(before[places] * after[places], length, 1)
    capped = np.add.reduceat(sums, np.arange(count.values), axis=1).swapaxes(1, 2)
    rounded = np.rint(capped / _NEGLIGIBLE)
    return rounded / rounded.sum(axis=2, keepdims=True)


def _shared_counts(network: Network) -> list[int]:
    sums = [v for v in network.helpers if network.nodes[v].summed]
    if not sums:
        return []
    partition, counts = Partition(network, set(sums)), list[int]()
    for v in partition.dynamics.intersection(sums):
        parts = {partition.owner[own] for own in network.nodes[v].parents}
        if len(parts) * network.rows(v) > _MOST_CELLS:
            return []
        counts += [v] * (len(parts) >= _FEWEST_SHARERS and SEVERAL not in parts)
    return sorted(counts)


def _name(count: int) -> str:
    """Of the term that makes each part tell what it adds to a count."""
    return f"{ENDING}{count}"


def _with_stand_ins(
    network: Network,
    partition: Partition,
    reads: dict[int, set[int]],
    pairs: Sequence[tuple[int, int]],
) -> Network:
    """Each part reads its own copies of the shared helpers. Terms still read the true ones."""
    nodes, owner = network.nodes, partition.owner
    listed: dict[Hashable, tuple[Node, Sequence[Hashable]]] = {}  # with the keys of the parents

    def seen_by(part: int, node: Node) -> tuple[Node, Sequence[Hashable]]:
        return node, [(part, own) if own in reads.get(part, ()) else own for own in node.parents]

    def add(kind: range) -> None:
        for v in kind:
            listed[v] = seen_by(owner[v] if v in partition.dynamics else SEVERAL, nodes[v])

    values = {v: last_distinct_row(nodes[v].table) + 1 for _, v in pairs}
    add(range(network.actions.stop))
    listed |= {("action", *k): (Node("", numerals(values[k[1]]), (), NO_TABLE), ()) for k in pairs}
    add(network.first_observations)
    listed |= {("first", *k): (Node("", ("0", "start"), (), np.eye(2)[1:]), ()) for k in pairs}
    add(range(network.next_states.start, network.observations.stop))
    listed |= {("seen", *k): (Node("", ("0",), (), np.ones((1, 1))), ()) for k in pairs}
    add(network.helpers)
    for part, v in ((part, v) for part, own in reads.items() for v in sorted(own)):
        listed[part, v] = seen_by(part, nodes[v])
        if v in values:
            own = [parent for parent in nodes[v].parents if owner[parent] == part]
            rows = np.arange(values[v] + sum(network.sizes[parent] - 1 for parent in own))
            table = nodes[v].table[rows.clip(max=values[v] - 1)]
            listed[part, v] = (nodes[v]._replace(table=table), [*own, ("action", part, v)])
    add(network.terms)
    for v in sorted(values):
        listed["term", v] = (Node(_name(v), (), (), np.zeros((network.sizes[v], 1))), [v])
    number = {key: k for k, key in enumerate(listed)}
    moved = (own._replace(parents=tuple(number[k] for k in keys)) for own, keys in listed.values())
    agents, terms = network.num_agents + len(pairs), network.num_terms + len(values)
    return Network(tuple(moved), network.num_states, agents, terms)
