"""The terms that read several parts, gathered so that a count which many of them read is made once.

A price or a congestion cost gives each of n parts a term that reads a count over all n. One by
one, they would cost n squared.
"""

import functools
import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from decpomdp_envs.model.factored.independent.graph import SEVERAL, Partition
from decpomdp_envs.model.factored.network import Network, ancestors
from decpomdp_envs.sparse import Floats

_MOST_CELLS = 50_000  # of a term's table, once its helpers are summed out
_FEWEST_GATHERED = 3


class Share(NamedTuple):
    """What one part earns from a gathered term: a weighted sum of the term's rows."""

    parents: tuple[int, ...]
    weights: Floats  # [combinations of the parents' values, rows of the term]


class SharedTerm(NamedTuple):
    """One term, which has one row and no shares, or the sum of many that read the same counts."""

    name: str
    parents: tuple[int, ...]
    rows: Floats  # [rows, combinations of the parents' values]
    shares: dict[int, Share]  # by part


class _Table(NamedTuple):
    parents: tuple[int, ...]
    values: Floats  # with an axis for each


def shared_terms(network: Network, partition: Partition) -> Iterator[SharedTerm]:
    """Terms that add up to those of the network that read several parts."""
    groups = defaultdict[tuple[str, tuple[int, ...]], list[tuple[int, int, _Table]]](list)
    simplifier = _Simplifier(network, partition)

    def alone(v: int) -> SharedTerm:
        node = network.nodes[v]
        return SharedTerm(node.name, node.parents, node.table.T, {})

    for v in (v for v in network.terms if partition.reach[v] == SEVERAL):
        table = simplifier.on_sums(v)
        parts = {partition.owner[own] for own in table.parents} if table else set()
        if table is None or len(parts - {SEVERAL}) != 1:
            yield alone(v)
        else:
            sums = tuple(own for own in table.parents if partition.owner[own] == SEVERAL)
            groups[network.nodes[v].name, sums].append((v, max(parts), table))
    for (name, sums), members in groups.items():
        if len(members) < _FEWEST_GATHERED:
            yield from (alone(v) for v, _, _ in members)
        else:
            yield _gathered(name, sums, [own[1:] for own in members])


def _gathered(name: str, sums: tuple[int, ...], members: list[tuple[int, _Table]]) -> SharedTerm:
    """The rows are the distinct ones of the parts' tables, or unit rows if those are fewer."""
    by_part: dict[int, _Table] = {}
    for part, table in members:
        by_part[part] = _added(by_part[part], table, sums) if part in by_part else table
    width = math.prod(members[0][1].values.shape[-len(sums) :])
    flat = [own.values.reshape(-1, width) for own in by_part.values()]
    rows = np.unique(np.vstack(flat), axis=0)
    if len(rows := rows[rows.any(axis=1)]) < width:
        flat = [(own[:, None] == rows).all(axis=2) * 1.0 for own in flat]
    else:
        rows = np.eye(width)
    shares = {
        part: Share(table.parents[: -len(sums)], weights)
        for (part, table), weights in zip(by_part.items(), flat, strict=True)
    }
    return SharedTerm(name, sums, rows, shares)


def _added(one: _Table, other: _Table, sums: tuple[int, ...]) -> _Table:
    parents = (*sorted({*one.parents, *other.parents}.difference(sums)), *sums)

    def spread(table: _Table) -> Floats:
        missing = [k for k, v in enumerate(parents) if v not in table.parents]
        return np.expand_dims(table.values, missing)

    return _Table(parents, spread(one) + spread(other))


class _Simplifier:
    def __init__(self, network: Network, partition: Partition) -> None:
        self._network, self._owner = network, partition.owner
        self._position = {v: k for k, v in enumerate(network.order)}
        self._behind = functools.cache(lambda v: ancestors(network, [v]))

    def on_sums(self, term: int) -> _Table | None:
        """The term's mean, given values of single parts and then counts and totals, if small."""
        nodes, owner = self._network.nodes, self._owner
        table = self._summed_out([self._table(term)], None)
        while table is not None:
            shared = [v for v in table.parents if owner[v] == SEVERAL]
            if not (helpers := [v for v in shared if not nodes[v].summed]):
                return table
            last = max(helpers, key=self._position.__getitem__)
            if any(nodes[v].summed and last in self._behind(v) for v in shared):
                return None
            table = self._summed_out([table, self._table(last)], last)
        return None

    def _table(self, v: int) -> _Table:
        node, sizes = self._network.nodes[v], self._network.sizes
        axes = (*node.parents, *[v] * bool(sizes[v]))
        return _Table(axes, node.table.reshape([sizes[own] for own in axes]))

    def _summed_out(self, tables: list[_Table], node: int | None) -> _Table | None:
        read = {v for own in tables for v in own.parents}
        if len(read) > 30 or math.prod(self._network.sizes[v] for v in read) > _MOST_CELLS:
            return None
        axis = {v: k for k, v in enumerate(read)}
        kept = sorted(read - {node}, key=lambda v: (self._owner[v] == SEVERAL, v))
        operands: list[Any] = [
            x for own in tables for x in (own.values, [axis[v] for v in own.parents])
        ]
        return _Table(tuple(kept), np.einsum(*operands, [axis[v] for v in kept]))
