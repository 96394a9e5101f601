"""A factored model as small tabular models, and the terms that tie them together.

All that the terms need of a part at one stage is the mean of a few numbers, its *features*. The
first are what it earns alone, of the reward and of each metric. The others are the probabilities
of the symbols that the couplings read from it.
"""

import weakref
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from decpomdp_envs import limits
from decpomdp_envs.errors import TooLargeError
from decpomdp_envs.model.factored import flattening
from decpomdp_envs.model.factored.independent.coupling import Automaton, Reading, automaton_of
from decpomdp_envs.model.factored.independent.graph import SEVERAL, Partition
from decpomdp_envs.model.factored.independent.terms import shared_terms
from decpomdp_envs.model.factored.network import ENDING, NO_TABLE, Network, Node, ancestors
from decpomdp_envs.model.names import Names
from decpomdp_envs.model.tabular.decpomdp import DecPOMDP
from decpomdp_envs.sparse import Floats, Ints, SparseRows, merge_equal, row_starts

MOST_PART_ENTRIES = 1_000_000  # of one part's flattened tables

_KNOWN = weakref.WeakKeyDictionary[Network, "Decomposition | str"]()
_IDLE = (  # the action, first observation and observation of an agent that has no effect
    Node("", ("nothing",), (), NO_TABLE),
    Node("", ("nothing", "start"), (), np.array([[0.0, 1.0]])),
    Node("", ("nothing",), (), np.ones((1, 1))),
)


class Kind(NamedTuple):
    """What alike parts have in common."""

    model: DecPOMDP  # without rewards or a discount; it has an idle agent if the part has none
    features: SparseRows  # a row for each joint action and state
    width: int  # the number of features


class Coupling(NamedTuple):
    """A term that reads several parts, or the sum of many such terms."""

    total: int  # 0 for the reward, and then the metrics
    reads: Names
    parts: Ints  # [steps]
    columns: Ints  # [steps], where the step's symbols begin among the features of all parts
    automaton: Automaton


class Decomposition(NamedTuple):
    """Part `p` has the features from `offsets[p]` to `offsets[p + 1]`."""

    agents: tuple[tuple[int, ...], ...]  # of each part
    kind_of: tuple[int, ...]
    kinds: tuple[Kind, ...]
    offsets: Ints
    couplings: tuple[Coupling, ...]
    totals: Names  # "" for the reward, and then the metrics
    shared_range: Floats  # [totals, 2], the least and the most that the couplings add in one step


def decomposed(network: Network) -> Decomposition | str:
    """The independent parts of a network that has all its terms, or why it is not taken apart."""
    if network not in _KNOWN:
        try:
            _KNOWN[network] = _decomposed(network)
        except TooLargeError:
            _KNOWN[network] = "a part, or a term that reads several, is too large"
    return _KNOWN[network]


def _decomposed(network: Network) -> Decomposition | str:
    if network.terms_named(ENDING):
        return "a terminal rule ends the episode for all agents"
    if (partition := Partition(network)).count == 1:
        return "its transitions and observations link all agents"
    names = tuple(dict.fromkeys(("", *(network.nodes[v].name for v in network.terms))))
    members, own_terms, readings = ([[] for _ in range(partition.count)] for _ in range(3))  # type: ignore[var-annotated]
    for v in sorted(partition.dynamics):
        members[partition.owner[v]].append(v)
    shared_range = np.zeros((len(names), 2))
    for v in network.terms:
        if partition.reach[v] != SEVERAL:
            own_terms[max(partition.reach[v], 0)].append(v)
        else:
            name, _, _, table, _ = network.nodes[v]
            shared_range[names.index(name)] += (table.min(), table.max())
    tabulator = _Tabulator(network, names)
    models = list(map(tabulator.model, members))
    compiled, entries = [], 0
    for term in shared_terms(network, partition):
        steps, automaton = automaton_of(network, partition.owner, term)
        limits.require_entries(entries := entries + int(np.ptp(automaton.spans, axis=1).sum()))
        compiled.append((term, steps, automaton))
        for reading in steps:
            readings[reading.part].append(reading)
    kind_of, firsts = zip(*map(tabulator.kind, members, models, own_terms, readings), strict=True)
    offsets = np.cumsum([0, *(tabulator.kinds[kind].width for kind in kind_of)])
    couplings = tuple(
        Coupling(
            names.index(term.name),
            tuple(network.nodes[v].name for v in term.parents),
            np.array([own.part for own in steps]),
            np.array([offsets[own.part] + firsts[own.part][_key(own)] for own in steps]),
            automaton,
        )
        for term, steps, automaton in compiled
    )
    agents = (tuple(v - network.num_states for v in own if v in network.actions) for own in members)
    return Decomposition(
        tuple(agents), kind_of, tuple(tabulator.kinds), offsets, couplings, names, shared_range
    )


def _key(reading: Reading) -> Hashable:
    return reading.parents, reading.symbol.tobytes()


class _Tabulator:
    """Flattens each distinct part once. A part is given by its `members`, the nodes in order."""

    def __init__(self, network: Network, totals: Names) -> None:
        self._network, self._totals = network, totals
        self._models: dict[Hashable, DecPOMDP] = {}
        self._numbers: dict[Hashable, int] = {}
        self._entries = 0
        self.kinds: list[Kind] = []

    def model(self, members: list[int]) -> DecPOMDP:
        if (key := self._signature(members, [])) not in self._models:
            parts = flattening.parts(self._part(members, []), most=MOST_PART_ENTRIES)
            self._entries += np.size(parts.entries.row)
            limits.require_entries(self._entries)
            self._models[key] = DecPOMDP._from_parts(parts, 1.0)
        return self._models[key]

    def kind(
        self, members: list[int], model: DecPOMDP, terms: list[int], readings: list[Reading]
    ) -> tuple[int, dict[Hashable, int]]:
        """The number of the part's kind, and where each reading's symbols begin in its features."""
        nodes, distinct = self._network.nodes, {_key(own): own for own in readings}
        probes = [Node("", (), own.parents, np.c_[own.symbol * 1.0]) for own in distinct.values()]
        *firsts, width = np.cumsum(
            [len(self._totals), *(own.symbol.max() + 1 for own in distinct.values())]
        ).tolist()
        read = [*(nodes[v] for v in terms), *probes]
        helpers = ancestors(self._network, (v for own in read for v in own.parents))
        members = sorted(helpers.union(members))
        if (key := (id(model), self._signature(members, read))) not in self._numbers:
            self._numbers[key] = len(self.kinds)
            outcomes = flattening.term_outcomes(self._part(members, read))
            found: list[tuple[Ints, Ints, Floats]] = []
            for term, first, (row, amount, chance) in zip(
                read, [None] * len(terms) + firsts, outcomes, strict=True
            ):
                if first is None:
                    found.append((row, 0 * row + self._totals.index(term.name), amount * chance))
                else:
                    found.append((row, first + amount.astype(np.int64), chance))
            self.kinds.append(Kind(model, _sparse(found, model.expected_reward.size), width))
        return self._numbers[key], dict(zip(distinct, firsts, strict=True))

    def _signature(self, members: list[int], terms: Sequence[Node]) -> Hashable:
        network, place = self._network, {v: k for k, v in enumerate(members)}.__getitem__
        ends = (network.actions.start, network.actions.stop)
        return (
            *np.searchsorted(members, ends).tolist(),
            *(
                (network.table_numbers[v], network.sizes[v], own.summed, *map(place, own.parents))
                for v, own in ((v, network.nodes[v]) for v in members)
            ),
            *((own.name, own.table.tobytes(), *map(place, own.parents)) for own in terms),
        )

    def _part(self, members: list[int], terms: Sequence[Node]) -> Network:
        network = self._network
        states, agents = (
            sum(v in own for v in members) for own in (network.states, network.actions)
        )
        listed: list[int | Node] = list(members)
        if not agents:
            listed.insert(2 * states, _IDLE[2])
            listed[states:states] = _IDLE[:2]
        place = {v: k for k, v in enumerate(listed) if isinstance(v, int)}.__getitem__
        nodes = (network.nodes[v] if isinstance(v, int) else v for v in (*listed, *terms))
        moved = tuple(own._replace(parents=tuple(map(place, own.parents))) for own in nodes)
        return Network(moved, states, agents or 1, len(terms))


def _sparse(entries: list[tuple[Ints, Ints, Floats]], rows: int) -> SparseRows:
    nothing = (np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))
    *keys, values = map(np.concatenate, zip(nothing, *entries, strict=True))
    (row, column), values = merge_equal(keys, values)
    return SparseRows(row_starts(row, rows), column, values)
