"""A term over several parts as a weighted automaton, which reads one symbol from each part.

A node's row is a sum over its parents, so all that matters of a part is what it adds to the rows of
the nodes that read several parts. That is its *symbol*. The automaton's *state* is what has been
added so far to the rows of the nodes still to come. For a count it is the count so far, up to
`at_most`, so the cost is linear in the number of parts.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np

from decpomdp_envs import limits
from decpomdp_envs.model.factored.independent.graph import SEVERAL
from decpomdp_envs.model.factored.independent.terms import SharedTerm
from decpomdp_envs.model.factored.network import Network
from decpomdp_envs.sparse import Floats, Ints, SparseRows, gather_rows

_MOST_ENTRIES = 6_000_000  # of all steps together, repeated ones included
_MOST_COMBINATIONS = 100_000  # of the values that a term reads from one part
_TERM, _SHARE = -1, -2  # columns of a state; any other is named by its node

_Columns = dict[int, Ints]


class Reading(NamedTuple):
    """How a part's symbol follows from some of its nodes."""

    part: int
    parents: tuple[int, ...]
    symbol: Ints  # [combinations of the parents' values]


class Automaton(NamedTuple):
    """Step `k` has the entries from `spans[k, 0]` to `spans[k, 1]`, and begins in state 0."""

    spans: Ints  # [steps, 2]; equal steps share their entries
    states: Ints  # [steps + 1], how many there are before each step, and after the last
    source: Ints  # [entries]
    symbol: Ints  # [entries]
    target: Ints  # [entries]
    weight: Floats  # [entries]
    amount: Floats  # [last states], what the term pays


class _Symbols(NamedTuple):
    table: Ints  # [combinations]
    adds: _Columns  # each [symbols]
    shares: SparseRows | None  # [symbols, 1 + rows of the term]; column 0 leaves the share open


class _Step(NamedTuple):
    span: tuple[int, int]
    after: _Columns


def automaton_of(
    network: Network, owner: list[int], term: SharedTerm
) -> tuple[list[Reading], Automaton]:
    """What each step reads, and the automaton.

    Raises:
        TooLargeError: If it has too many states.
    """
    return _Compiler(network, owner, term).compiled()


def last_distinct_row(table: Floats) -> int:
    """The row from which a sum's table no longer changes."""
    return int(np.flatnonzero(np.append(True, (table[1:] != table[:-1]).any(axis=1)))[-1])


class _Compiler:
    """In a gathered term, each path takes the share of one part, and remembers its row."""

    def __init__(self, network: Network, owner: list[int], term: SharedTerm) -> None:
        self._network, self._owner, self._term = network, owner, term
        self._readers = defaultdict[int, list[tuple[int, int]]](list)  # with their strides
        self._nodes_of = defaultdict[int, list[int]](list)  # by part
        self._waiting = Counter[int]()  # parents that are still to come
        self._caps: dict[int, int] = {}
        self._known_symbols: dict[Hashable, _Symbols] = {}
        self._known_steps: dict[Hashable, _Step] = {}
        self._entries: list[tuple[Ints, Ints, Ints, Floats]] = []
        self._stored = self._passed = 0

    def compiled(self) -> tuple[list[Reading], Automaton]:
        columns: _Columns = {_TERM: np.zeros(1, np.int64), _SHARE: np.zeros(1, np.int64)}
        readings, spans, states = [], [], [1]
        for part, draws in self._order():
            reading, symbols = self._reading(part)
            ready = [*draws, *self._completed(self._nodes_of[part])]
            key = (id(symbols), *((v, own.tobytes()) for v, own in columns.items()), *ready)
            if key not in self._known_steps:
                self._known_steps[key] = self._step(columns, symbols, ready)
            span, columns = self._known_steps[key]
            self._passed += span[1] - span[0]
            self._require_room(0)
            readings.append(reading)
            spans.append(span)
            states.append(columns[_TERM].size)
        rows = self._term.rows
        if self._term.shares:
            rows = np.vstack((np.zeros(rows.shape[1]), rows))
        source, symbol, target, weight = map(np.concatenate, zip(*self._entries, strict=True))
        amount = rows[columns[_SHARE], columns[_TERM]]
        found = Automaton(np.array(spans), np.array(states), source, symbol, target, weight, amount)
        return readings, found

    def _order(self) -> list[tuple[int, list[int]]]:
        """The parts, depth first, each with the helpers without parents that are drawn with it."""
        order: dict[int, list[int]] = {}
        draws: list[int] = []
        for v in self._parents_first():
            links = self._links(v)
            self._waiting[v] = len(links)
            draws += [v] * (not links)
            for parent, stride in links:
                self._readers[parent].append((v, stride))
                if (part := self._owner[parent]) != SEVERAL:
                    self._nodes_of[part] += [parent] * (len(self._readers[parent]) == 1)
                    if part not in order:
                        order[part], draws = draws, []
            if v != _TERM and self._network.nodes[v].summed:
                self._caps[v] = last_distinct_row(self._network.nodes[v].table)
        order[next(reversed(order))] += draws
        return [*order.items(), *((part, []) for part in self._term.shares if part not in order)]

    def _links(self, v: int) -> list[tuple[int, int]]:
        network = self._network
        if v != _TERM:
            return list(zip(network.nodes[v].parents, network.strides[v], strict=True))
        sizes = [network.sizes[own] for own in self._term.parents]
        return [(own, math.prod(sizes[k + 1 :])) for k, own in enumerate(self._term.parents)]

    def _parents_first(self) -> Iterator[int]:
        seen, path = {_TERM}, [(_TERM, iter(self._links(_TERM)))]
        while path:
            _, links = path[-1]
            fresh = (own for own, _ in links if self._owner[own] == SEVERAL and own not in seen)
            if (parent := next(fresh, None)) is None:
                yield path.pop()[0]
            else:
                seen.add(parent)
                path.append((parent, iter(self._links(parent))))

    def _completed(self, known: list[int]) -> list[int]:
        """The helpers that have all their parents, now that these nodes are `known`."""
        readers = [reader for v in known for reader, _ in self._readers[v]]
        self._waiting.subtract(readers)
        return [v for v in dict.fromkeys(readers) if v != _TERM and not self._waiting[v]]

    def _reading(self, part: int) -> tuple[Reading, _Symbols]:
        share = self._term.shares.get(part)
        parents = tuple(dict.fromkeys((*(share.parents if share else ()), *self._nodes_of[part])))
        sizes = [self._network.sizes[v] for v in parents]
        limits.require_at_most(math.prod(sizes), _MOST_COMBINATIONS, "values that one term reads")
        links = tuple(tuple(self._readers[v]) for v in parents)
        key = (*sizes, links, share and (len(share.parents), share.weights.tobytes()))
        if key not in self._known_symbols:
            count, adds = math.prod(sizes), dict[int, Ints]()
            for values, readers in zip(np.indices(sizes).reshape(-1, count), links, strict=True):
                for reader, stride in readers:
                    adds[reader] = self._capped(reader, adds.get(reader, 0) + stride * values)
            weights = np.zeros((count, 0))
            if share is not None:
                weights = np.repeat(share.weights, count // len(share.weights), axis=0)
            first, table = _distinct([*adds.values(), *weights.T], count)
            shares = SparseRows.of(np.c_[np.ones(first.size), weights[first]]) if share else None
            kept = {v: own[first] for v, own in adds.items()}
            self._known_symbols[key] = _Symbols(table, kept, shares)
        return Reading(part, parents, self._known_symbols[key].table), self._known_symbols[key]

    def _step(self, before: _Columns, symbols: _Symbols, ready: list[int]) -> _Step:
        shape = (before[_TERM].size, int(symbols.table.max()) + 1)
        self._require_room(math.prod(shape))
        source, symbol = np.indices(shape).reshape(2, -1)
        weight, columns = np.ones(source.size), {v: own[source] for v, own in before.items()}
        for v, adds in symbols.adds.items():
            columns[v] = self._capped(v, columns.get(v, 0) + adds[symbol])

        def branched(table: SparseRows, rows: Ints) -> Ints:
            nonlocal source, symbol, weight, columns
            self._require_room(int(np.diff(table.row_start)[rows].sum()))
            old, entry = gather_rows(table.row_start, rows)
            source, symbol, weight = source[old], symbol[old], weight[old] * table.value[entry]
            columns = {v: own[old] for v, own in columns.items()}
            return table.column[entry]

        if (shares := symbols.shares) is not None:
            # One more row keeps the paths that already have their share as they are.
            ends = np.append(shares.row_start, shares.row_start[-1] + 1)
            table = SparseRows(ends, np.append(shares.column, 0), np.append(shares.value, 1))
            taken = branched(table, np.where(columns[_SHARE] > 0, shape[1], symbol))
            columns[_SHARE] = columns[_SHARE] + taken
        while ready:
            v = ready.pop()
            value = branched(
                SparseRows.of(self._network.nodes[v].table), columns.pop(v, 0 * source)
            )
            for reader, stride in self._readers[v]:
                columns[reader] = self._capped(reader, columns.get(reader, 0) + stride * value)
            ready += self._completed([v])
        first, target = _distinct(list(columns.values()), source.size)
        self._entries.append((source, symbol, target, weight))
        span = (self._stored, self._stored + source.size)
        self._stored = span[1]
        return _Step(span, {v: own[first] for v, own in columns.items()})

    def _capped(self, v: int, rows: Ints) -> Ints:
        return np.minimum(rows, self._caps[v]) if v in self._caps else rows

    def _require_room(self, more: int) -> None:
        limits.require_at_most(self._passed + more, _MOST_ENTRIES, "or more cases in one term")


def _distinct(columns: list[Ints | Floats], count: int) -> tuple[Ints, Ints]:
    """The first of each distinct row of the columns, and each row's place among those."""
    order = np.lexsort(columns) if columns else np.arange(count)
    is_new = np.arange(count) == 0
    for column in columns:
        is_new[1:] |= np.diff(column[order]) != 0
    place = np.empty(count, np.int64)
    place[order] = is_new.cumsum() - 1
    return order[is_new], place
