"""A term over several parts as a weighted automaton, which reads one symbol from each part.

A node's row is a sum over its parents, so all that matters of a part is what it adds to the rows of
the nodes that read several parts. That is its *symbol*. The automaton's *state* is what has been
added so far to the rows of the nodes still to come. For a count it is the count so far, up to
`at_most`, so the cost is linear in the number of parts.

A path takes one entry at each step. The parts are independent, so the path's probability is the
product of its symbols' probabilities and its entries' weights, which hold the draws of shared
helpers. The term's mean is the sum over all paths of that product times the last state's amount.
Paths that reach the same state have the same future, so one forward pass computes the sum.

A gathered term (see `terms`) is a sum over the parts' shares. There, each path also takes the share
of exactly one part: its weight is multiplied by the share's, and its state remembers the row.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np

from decpomdp_envs import limits
from decpomdp_envs.model.factored.independent.graph import SEVERAL
from decpomdp_envs.model.factored.independent.terms import Share, SharedTerm
from decpomdp_envs.model.factored.network import Network
from decpomdp_envs.sparse import Floats, Ints, SparseRows, gather_rows

_MOST_ENTRIES = 6_000_000  # of all steps together, repeated ones included
_MOST_COMBINATIONS = 100_000  # of the values that a term reads from one part

# A set of states is held as columns of equal length. The column of a node is what has been added to
# that node's row so far. Two columns have no node of the network:
_TERM = -1  # what has been added to the index of the term's parents
_SHARE = -2  # 1 + the row of the share that the path has taken, or 0 if it has taken none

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
    """The symbols of one part, and what each does to a state."""

    of_combination: Ints  # [combinations of the values that are read]
    adds: _Columns  # each [symbols]
    shares: SparseRows | None  # [symbols, 1 + rows of the term]; column 0 leaves the share open


class _CompiledStep(NamedTuple):
    span: tuple[int, int]  # of its entries
    next_states: _Columns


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
    """Builds the automaton step by step, from the set of states that can be reached so far."""

    def __init__(self, network: Network, owner: list[int], term: SharedTerm) -> None:
        self._network = network
        self._owner = owner
        self._term = term
        self._readers = defaultdict[int, list[tuple[int, int]]](list)  # with their strides
        self._nodes_of = defaultdict[int, list[int]](list)  # by part, those that are read
        self._waiting = Counter[int]()  # by shared helper, its parents that are still to come
        self._caps: dict[int, int] = {}  # by sum, the row from which its table no longer changes
        self._known_symbols: dict[Hashable, _Symbols] = {}
        self._known_steps: dict[Hashable, _CompiledStep] = {}
        self._entries: list[tuple[Ints, Ints, Ints, Floats]] = []
        self._stored = 0  # entries of the distinct steps
        self._passed = 0  # entries of all steps

    def compiled(self) -> tuple[list[Reading], Automaton]:
        states: _Columns = {_TERM: np.zeros(1, np.int64), _SHARE: np.zeros(1, np.int64)}
        readings = []
        spans = []
        state_counts = [1]
        for part, parentless in self._plan_steps():
            reading, symbols = self._reading(part)
            ready = [*parentless, *self._completed(self._nodes_of[part])]
            # Once a count has reached its cap, alike parts meet the same states and repeat a step.
            key = (id(symbols), *((v, column.tobytes()) for v, column in states.items()), *ready)
            if key not in self._known_steps:
                self._known_steps[key] = self._step(states, symbols, ready)
            span, states = self._known_steps[key]
            self._passed += span[1] - span[0]
            self._require_room(0)
            readings.append(reading)
            spans.append(span)
            state_counts.append(states[_TERM].size)
        rows = self._term.rows
        if self._term.shares:  # a path that has taken no share pays nothing
            rows = np.vstack((np.zeros(rows.shape[1]), rows))
        source, symbol, target, weight = map(np.concatenate, zip(*self._entries, strict=True))
        amount = rows[states[_SHARE], states[_TERM]]
        return readings, Automaton(
            np.array(spans), np.array(state_counts), source, symbol, target, weight, amount
        )

    def _plan_steps(self) -> list[tuple[int, list[int]]]:
        """Note who reads what. Return the parts in order, with the parentless helpers of each step.

        The order is depth first, so that a helper is finished before the next one is begun. Few
        columns are then open at once, which keeps the number of states small.
        """
        steps: dict[int, list[int]] = {}
        parentless: list[int] = []
        for v in self._parents_first():
            links = self._links(v)
            self._waiting[v] = len(links)
            if not links:
                parentless.append(v)
            for parent, stride in links:
                self._readers[parent].append((v, stride))
                part = self._owner[parent]
                if part == SEVERAL:
                    continue
                if len(self._readers[parent]) == 1:
                    self._nodes_of[part].append(parent)
                if part not in steps:
                    steps[part] = parentless
                    parentless = []
            if v != _TERM and self._network.nodes[v].summed:
                self._caps[v] = last_distinct_row(self._network.nodes[v].table)
        last_part = next(reversed(steps))
        steps[last_part] += parentless
        for part in self._term.shares:
            steps.setdefault(part, [])
        return list(steps.items())

    def _links(self, v: int) -> list[tuple[int, int]]:
        """The parents of a helper or of `_TERM`, each with its stride."""
        network = self._network
        if v != _TERM:
            return list(zip(network.nodes[v].parents, network.strides[v], strict=True))
        sizes = [network.sizes[parent] for parent in self._term.parents]
        return [(parent, math.prod(sizes[k + 1 :])) for k, parent in enumerate(self._term.parents)]

    def _parents_first(self) -> Iterator[int]:
        """Yield the shared helpers that the term depends on, depth first, and then `_TERM`."""
        visited = {_TERM}
        path = [(_TERM, iter(self._links(_TERM)))]
        while path:
            _, remaining_links = path[-1]
            for parent, _ in remaining_links:
                if self._owner[parent] == SEVERAL and parent not in visited:
                    visited.add(parent)
                    path.append((parent, iter(self._links(parent))))
                    break
            else:
                yield path.pop()[0]

    def _completed(self, known: list[int]) -> list[int]:
        """The helpers that have all their parents, now that these nodes are `known`."""
        readers = [reader for v in known for reader, _ in self._readers[v]]
        self._waiting.subtract(readers)
        return [v for v in dict.fromkeys(readers) if v != _TERM and not self._waiting[v]]

    def _reading(self, part: int) -> tuple[Reading, _Symbols]:
        """What the term reads from a part. Parts that are read alike share their `_Symbols`."""
        share = self._term.shares.get(part)
        share_parents = share.parents if share else ()
        parents = tuple(dict.fromkeys((*share_parents, *self._nodes_of[part])))
        sizes = [self._network.sizes[v] for v in parents]
        limits.require_at_most(math.prod(sizes), _MOST_COMBINATIONS, "values that one term reads")
        links = tuple(tuple(self._readers[v]) for v in parents)
        key = (*sizes, links, share and (len(share.parents), share.weights.tobytes()))
        if key not in self._known_symbols:
            self._known_symbols[key] = self._symbols(parents, share)
        symbols = self._known_symbols[key]
        return Reading(part, parents, symbols.of_combination), symbols

    def _symbols(self, parents: tuple[int, ...], share: Share | None) -> _Symbols:
        """Combinations of values get one symbol if they add the same and have the same share."""
        sizes = [self._network.sizes[v] for v in parents]
        count = math.prod(sizes)
        adds: _Columns = {}
        for parent, values in zip(parents, np.indices(sizes).reshape(-1, count), strict=True):
            for reader, stride in self._readers[parent]:
                self._add(adds, reader, stride * values)
        weights = np.zeros((count, 0))
        if share is not None:  # its parents are the first, so they vary slowest
            weights = np.repeat(share.weights, count // len(share.weights), axis=0)
        first, symbol = _distinct([*adds.values(), *weights.T], count)
        shares = SparseRows.of(np.c_[np.ones(first.size), weights[first]]) if share else None
        return _Symbols(symbol, _selected(adds, first), shares)

    def _step(self, states: _Columns, symbols: _Symbols, ready: list[int]) -> _CompiledStep:
        """Store the entries of a step that reads one part, and then draws the `ready` helpers."""
        num_states = states[_TERM].size
        num_symbols = int(symbols.of_combination.max()) + 1
        self._require_room(num_states * num_symbols)

        # Begin with an entry for each state and symbol. `columns` is where each entry has got to.
        source, symbol = np.indices((num_states, num_symbols)).reshape(2, -1)
        weight = np.ones(source.size)
        columns = _selected(states, source)
        for v, adds in symbols.adds.items():
            self._add(columns, v, adds[symbol])

        def branch(table: SparseRows, rows: Ints) -> Ints:
            """Split each entry over its row of `table`, and return the column that each took."""
            nonlocal source, symbol, weight, columns
            self._require_room(int(np.diff(table.row_start)[rows].sum()))
            origin, cell = gather_rows(table.row_start, rows)
            source = source[origin]
            symbol = symbol[origin]
            weight = weight[origin] * table.value[cell]
            columns = _selected(columns, origin)
            return table.column[cell]

        shares = symbols.shares
        if shares is not None:
            # One more row keeps the paths that already have their share as they are.
            row_start = np.append(shares.row_start, shares.row_start[-1] + 1)
            table = SparseRows(row_start, np.append(shares.column, 0), np.append(shares.value, 1))
            taken = branch(table, np.where(columns[_SHARE] > 0, num_symbols, symbol))
            columns[_SHARE] = columns[_SHARE] + taken

        # A helper whose row is complete is drawn. Its column goes, and its readers' columns grow.
        while ready:
            v = ready.pop()
            rows = columns.pop(v, np.zeros_like(source))
            value = branch(SparseRows.of(self._network.nodes[v].table), rows)
            for reader, stride in self._readers[v]:
                self._add(columns, reader, stride * value)
            ready += self._completed([v])

        first, target = _distinct(list(columns.values()), source.size)
        self._entries.append((source, symbol, target, weight))
        span = (self._stored, self._stored + source.size)
        self._stored += source.size
        return _CompiledStep(span, _selected(columns, first))

    def _add(self, columns: _Columns, v: int, amounts: Ints) -> None:
        """Add to the row of node `v`. Amounts are never negative, so a sum may be capped early."""
        rows = columns.get(v, 0) + amounts
        columns[v] = np.minimum(rows, self._caps[v]) if v in self._caps else rows

    def _require_room(self, more: int) -> None:
        limits.require_at_most(self._passed + more, _MOST_ENTRIES, "or more cases in one term")


def _selected(columns: _Columns, positions: Ints) -> _Columns:
    return {v: column[positions] for v, column in columns.items()}


def _distinct(columns: list[Ints | Floats], count: int) -> tuple[Ints, Ints]:
    """The first of each distinct row of the columns, and each row's place among those."""
    order = np.lexsort(columns) if columns else np.arange(count)
    is_new = np.arange(count) == 0
    for column in columns:
        is_new[1:] |= np.diff(column[order]) != 0
    place = np.empty(count, np.int64)
    place[order] = is_new.cumsum() - 1
    return order[is_new], place
