"""A factored model as small tabular models, and the terms that tie them together.

All that the terms need of a part at one stage is the mean of a few numbers, its *features*. The
first are what it earns alone, of the reward and of each metric. The others are the probabilities
of the symbols that the couplings read from it.

That is enough because the parts are independent: the mean of a term over several parts is
multilinear in the distributions of their symbols, and the term's automaton evaluates that form.
"""

import weakref
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from decpomdp_envs import limits
from decpomdp_envs.errors import TooLargeError
from decpomdp_envs.model.factored import flattening
from decpomdp_envs.model.factored.independent.coupling import Automaton, Reading, automaton_of
from decpomdp_envs.model.factored.independent.graph import NOBODY, SEVERAL, Partition
from decpomdp_envs.model.factored.independent.terms import SharedTerm, shared_terms
from decpomdp_envs.model.factored.network import ENDING, NO_TABLE, Network, Node, ancestors
from decpomdp_envs.model.names import Names
from decpomdp_envs.model.tabular.decpomdp import DecPOMDP
from decpomdp_envs.sparse import Floats, Ints, SparseRows, merge_equal, row_starts

MOST_PART_ENTRIES = 1_000_000  # of one part's flattened tables

_KNOWN = weakref.WeakKeyDictionary[Network, "Decomposition | str"]()
_PAYING = weakref.WeakKeyDictionary[Network, dict[float, DecPOMDP]]()

# A tabular model needs an agent, so a part that has none gets one whose action has no effect.
_IDLE_ACTION = Node("", ("nothing",), (), NO_TABLE)
_IDLE_FIRST_OBSERVATION = Node("", ("nothing", "start"), (), np.array([[0.0, 1.0]]))
_IDLE_OBSERVATION = Node("", ("nothing",), (), np.ones((1, 1)))


class Kind(NamedTuple):
    """What alike parts have in common."""

    model: DecPOMDP  # without rewards or a discount; it has an idle agent if the part has none
    features: SparseRows  # a row for each joint action and state
    width: int  # the number of features
    network: Network  # the part by itself, with the terms of the reward that read only it


class Coupling(NamedTuple):
    """A term that reads several parts, or the sum of many such terms."""

    total: int  # 0 for the reward, and then the metrics
    reads: Names  # the names of the term's parents
    parts: Ints  # [steps]
    columns: Ints  # [steps], where the step's symbols begin among the features of all parts
    automaton: Automaton


class Decomposition(NamedTuple):
    """Part `p` has the features from `offsets[p]` to `offsets[p + 1]`."""

    agents: tuple[tuple[int, ...], ...]  # of each part
    kind_of: tuple[int, ...]  # for each part, its place in `kinds`
    kinds: tuple[Kind, ...]
    offsets: Ints  # [parts + 1]
    couplings: tuple[Coupling, ...]
    totals: Names  # "" for the reward, and then the metrics
    shared_range: Floats  # [totals, 2], the least and the most that the couplings add in one step
    has_independent_returns: bool  # whether the return is a sum of the parts' independent ones


class _CompiledTerm(NamedTuple):
    term: SharedTerm
    readings: list[Reading]  # one for each step
    automaton: Automaton


def decomposed(network: Network) -> Decomposition | str:
    """The independent parts of a network that has all its terms, or why it is not taken apart."""
    if network not in _KNOWN:
        try:
            _KNOWN[network] = _decomposed(network)
        except TooLargeError:
            _KNOWN[network] = "a part, or a term that reads several, is too large"
    return _KNOWN[network]


def paying_model(network: Network, discount: float) -> DecPOMDP:
    """The tables of a `Kind.network`, with each outcome's reward. Features hold only its mean."""
    by_discount = _PAYING.setdefault(network, {})
    if discount not in by_discount:
        by_discount[discount] = DecPOMDP._from_parts(flattening.parts(network), discount)
    return by_discount[discount]


def _decomposed(network: Network) -> Decomposition | str:
    if network.terms_named(ENDING):
        return "a terminal rule ends the episode for all agents"
    partition = Partition(network)
    if partition.count == 1:
        return "its transitions and observations link all agents"
    totals = tuple(dict.fromkeys(("", *(network.nodes[v].name for v in network.terms))))
    parts = range(partition.count)

    members: list[list[int]] = [[] for _ in parts]
    for v in sorted(partition.dynamics):
        members[partition.owner[v]].append(v)
    tabulator = _Tabulator(network, totals)
    models = [tabulator.model(members[part]) for part in parts]

    local_terms: list[list[int]] = [[] for _ in parts]
    shared_range = np.zeros((len(totals), 2))
    for v in network.terms:
        term = network.nodes[v]
        reach = partition.reach[v]
        if reach == SEVERAL:
            shared_range[totals.index(term.name)] += (term.table.min(), term.table.max())
        else:  # any part can pay a term that reads none
            local_terms[0 if reach == NOBODY else reach].append(v)

    compiled = _compiled_terms(network, partition)
    readings_of: list[list[Reading]] = [[] for _ in parts]
    for _, readings, _ in compiled:
        for reading in readings:
            readings_of[reading.part].append(reading)

    kind_of = []
    first_features = []
    for part in parts:
        kind, firsts = tabulator.kind(
            members[part], models[part], local_terms[part], readings_of[part]
        )
        kind_of.append(kind)
        first_features.append(firsts)
    offsets = np.cumsum([0, *(tabulator.kinds[kind].width for kind in kind_of)])

    def first_column(reading: Reading) -> int:
        return int(offsets[reading.part]) + first_features[reading.part][_key(reading)]

    couplings = tuple(
        Coupling(
            total=totals.index(shared.name),
            reads=tuple(network.nodes[v].name for v in shared.parents),
            parts=np.array([reading.part for reading in readings]),
            columns=np.array([first_column(reading) for reading in readings]),
            automaton=automaton,
        )
        for shared, readings, automaton in compiled
    )
    agents = tuple(_agents_among(network, nodes) for nodes in members)
    kinds = tuple(tabulator.kinds)
    is_sum = all(coupling.total != 0 for coupling in couplings)
    are_independent = is_sum and not _share_a_draw(network, local_terms)
    return Decomposition(
        agents, tuple(kind_of), kinds, offsets, couplings, totals, shared_range, are_independent
    )


def _share_a_draw(network: Network, local_terms: list[list[int]]) -> bool:
    """Whether the rewards of two parts read one random helper, such as the day's price.

    It belongs to no part. Their means do not notice it, but they rise and fall together.
    """
    seen: set[int] = set()
    for terms in local_terms:
        read = ancestors(network, (v for v in terms if not network.nodes[v].name))
        helpers = (v for v in read if v in network.helpers)
        drawn = {v for v in helpers if network.nodes[v].table.max(axis=1).min() < 1}
        if not seen.isdisjoint(drawn):
            return True
        seen |= drawn
    return False


def _compiled_terms(network: Network, partition: Partition) -> list[_CompiledTerm]:
    compiled = []
    entries = 0
    for term in shared_terms(network, partition):
        readings, automaton = automaton_of(network, partition.owner, term)
        entries += int(np.ptp(automaton.spans, axis=1).sum())
        limits.require_entries(entries)
        compiled.append(_CompiledTerm(term, readings, automaton))
    return compiled


def _agents_among(network: Network, nodes: list[int]) -> tuple[int, ...]:
    return tuple(v - network.actions.start for v in nodes if v in network.actions)


def _key(reading: Reading) -> Hashable:
    """A key that is equal for two readings of a part if they can share their features."""
    return reading.parents, reading.symbol.tobytes()


class _Tabulator:
    """Flattens each distinct part once. A part is given by its `members`, the nodes in order."""

    def __init__(self, network: Network, totals: Names) -> None:
        self._network = network
        self._totals = totals
        self._models: dict[Hashable, DecPOMDP] = {}
        self._kind_numbers: dict[Hashable, int] = {}
        self._entries = 0
        self.kinds: list[Kind] = []

    def model(self, members: list[int]) -> DecPOMDP:
        """The part's dynamics as a tabular model, which is one object for alike parts."""
        key = self._signature(members, [])
        if key not in self._models:
            parts = flattening.parts(self._subnetwork(members, []), most=MOST_PART_ENTRIES)
            self._entries += np.size(parts.entries.row)
            limits.require_entries(self._entries)
            self._models[key] = DecPOMDP._from_parts(parts, 1.0)
        return self._models[key]

    def kind(
        self, members: list[int], model: DecPOMDP, terms: list[int], readings: list[Reading]
    ) -> tuple[int, dict[Hashable, int]]:
        """The number of the part's kind, and where each reading's symbols begin in its features."""
        distinct = {_key(reading): reading for reading in readings}
        # A probe is a term that "pays" a reading's symbol. Flattening finds the distribution of
        # what a term pays, which for a probe is the distribution of the symbol.
        probes = []
        firsts = []
        width = len(self._totals)
        for reading in distinct.values():
            probes.append(Node("", (), reading.parents, reading.symbol[:, None].astype(float)))
            firsts.append(width)
            width += int(reading.symbol.max()) + 1
        local_terms = [self._network.nodes[v] for v in terms]
        all_terms = [*local_terms, *probes]
        helpers = ancestors(self._network, (v for term in all_terms for v in term.parents))
        members = sorted(helpers.union(members))

        key = (id(model), self._signature(members, all_terms))
        if key not in self._kind_numbers:
            self._kind_numbers[key] = len(self.kinds)
            outcomes = flattening.term_outcomes(self._subnetwork(members, all_terms))
            features: list[tuple[Ints, Ints, Floats]] = []  # rows, columns and values
            for term in local_terms:
                row, amount, probability = next(outcomes)
                column = np.full_like(row, self._totals.index(term.name))
                features.append((row, column, amount * probability))
            for first, (row, symbol, probability) in zip(firsts, outcomes, strict=True):
                features.append((row, first + symbol.astype(np.int64), probability))
            by_row = _sparse(features, model.expected_reward.size)
            rewards = [term for term in local_terms if not term.name]
            self.kinds.append(Kind(model, by_row, width, self._subnetwork(members, rewards)))
        return self._kind_numbers[key], dict(zip(distinct, firsts, strict=True))

    def _signature(self, members: list[int], terms: Sequence[Node]) -> Hashable:
        """A key that is equal for parts with the same tables and links, whatever their names."""
        network = self._network
        place_of = {v: place for place, v in enumerate(members)}
        actions = (network.actions.start, network.actions.stop)
        signature: list[Hashable] = list(np.searchsorted(members, actions).tolist())
        for v in members:
            node = network.nodes[v]
            parents = [place_of[parent] for parent in node.parents]
            signature.append((network.table_numbers[v], network.sizes[v], node.summed, *parents))
        for term in terms:
            parents = [place_of[parent] for parent in term.parents]
            signature.append((term.name, term.table.tobytes(), *parents))
        return tuple(signature)

    def _subnetwork(self, members: list[int], terms: Sequence[Node]) -> Network:
        """The members and these terms as a network, numbered from 0."""
        network = self._network
        num_states = sum(v in network.states for v in members)
        num_agents = sum(v in network.actions for v in members)
        layout: list[int | Node] = list(members)
        if not num_agents:
            layout.insert(2 * num_states, _IDLE_OBSERVATION)
            layout[num_states:num_states] = [_IDLE_ACTION, _IDLE_FIRST_OBSERVATION]
        place_of = {v: place for place, v in enumerate(layout) if isinstance(v, int)}
        nodes = [network.nodes[v] if isinstance(v, int) else v for v in (*layout, *terms)]
        renumbered = tuple(node.renumbered(place_of.__getitem__) for node in nodes)
        return Network(renumbered, num_states, num_agents or 1, len(terms))


def _sparse(entries: list[tuple[Ints, Ints, Floats]], rows: int) -> SparseRows:
    nothing = (np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))
    *keys, values = map(np.concatenate, zip(nothing, *entries, strict=True))
    (row, column), values = merge_equal(keys, values)
    return SparseRows(row_starts(row, rows), column, values)
