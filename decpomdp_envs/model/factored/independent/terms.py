"""The terms that read several parts, gathered so that a count which many of them read is made once.

A price or a congestion cost gives each of n parts a term that reads a count over all n. One by
one, they would cost n squared.

Write the term of part i as f_i(x_i, c), where x_i are values of that part and c are the counts. As
a function of c, it is a weighted sum of a few fixed *rows*: f_i(x_i, c) = sum_r w_i(x_i, r) g_r(c).
The weights w_i are the part's *share*. All n terms then differ only in their shares, and one
automaton can add them up in a single pass over the parts.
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
_MOST_AXES = 30  # of such a table, which `einsum` must be able to hold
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


class _Factor(NamedTuple):
    """A function of some nodes. Those of single parts come first, and shared ones last."""

    parents: tuple[int, ...]
    values: Floats  # with an axis for each parent


class _Candidate(NamedTuple):
    """A term that reads one part and some sums, so that it may be gathered with others."""

    term: int
    part: int
    factor: _Factor


def shared_terms(network: Network, partition: Partition) -> Iterator[SharedTerm]:
    """Yield terms that add up to those of the network that read several parts."""
    groups = defaultdict[tuple[str, tuple[int, ...]], list[_Candidate]](list)  # by name and sums
    eliminator = _Eliminator(network, partition)
    owner = partition.owner

    def alone(term: int) -> SharedTerm:
        node = network.nodes[term]
        return SharedTerm(node.name, node.parents, node.table.T, {})

    for term in network.terms:
        if partition.reach[term] != SEVERAL:
            continue
        factor = eliminator.on_sums(term)
        parts = {owner[parent] for parent in factor.parents} - {SEVERAL} if factor else set()
        if factor is None or len(parts) != 1:
            yield alone(term)
        else:
            sums = tuple(parent for parent in factor.parents if owner[parent] == SEVERAL)
            groups[network.nodes[term].name, sums].append(_Candidate(term, parts.pop(), factor))
    for (name, sums), candidates in groups.items():
        if len(candidates) < _FEWEST_GATHERED:
            yield from (alone(candidate.term) for candidate in candidates)
        else:
            yield _gathered(name, sums, candidates)


def _gathered(name: str, sums: tuple[int, ...], candidates: list[_Candidate]) -> SharedTerm:
    """The sum of the candidates, as rows over the values of `sums` and a share for each part."""
    by_part: dict[int, _Factor] = {}
    for _, part, factor in candidates:
        by_part[part] = _added(by_part[part], factor, sums) if part in by_part else factor
    width = math.prod(candidates[0].factor.values.shape[-len(sums) :])
    tables = [factor.values.reshape(-1, width) for factor in by_part.values()]

    # The automaton's states multiply with the number of rows, so take the smaller of two bases:
    # the tables' distinct nonzero rows, with weights of 0 or 1, or the unit rows.
    rows = np.unique(np.vstack(tables), axis=0)
    rows = rows[rows.any(axis=1)]
    if len(rows) < width:
        weights = [(table[:, None] == rows).all(axis=2).astype(float) for table in tables]
    else:
        rows = np.eye(width)
        weights = tables
    shares = {
        part: Share(factor.parents[: -len(sums)], part_weights)
        for (part, factor), part_weights in zip(by_part.items(), weights, strict=True)
    }
    return SharedTerm(name, sums, rows, shares)


def _added(first: _Factor, second: _Factor, sums: tuple[int, ...]) -> _Factor:
    parents = (*sorted({*first.parents, *second.parents}.difference(sums)), *sums)

    def broadcastable(factor: _Factor) -> Floats:
        missing = [axis for axis, v in enumerate(parents) if v not in factor.parents]
        return np.expand_dims(factor.values, missing)

    return _Factor(parents, broadcastable(first) + broadcastable(second))


class _Eliminator:
    """Sums out the shared helpers between a term and the counts, by variable elimination."""

    def __init__(self, network: Network, partition: Partition) -> None:
        self._network = network
        self._owner = partition.owner
        self._position = {v: position for position, v in enumerate(network.order)}
        self._ancestors = functools.cache(lambda v: ancestors(network, [v]))

    def on_sums(self, term: int) -> _Factor | None:
        """The term's mean, given values of single parts and of sums. None if that is not found."""
        nodes = self._network.nodes
        factor = self._product([self._factor(term)], summed_out=None)
        while factor is not None:
            shared = [v for v in factor.parents if self._owner[v] == SEVERAL]
            helpers = [v for v in shared if not nodes[v].summed]
            if not helpers:
                return factor
            # A helper's table is its distribution given the factor's other nodes only if none of
            # them descends from it. No other helper descends from the last, but a sum may.
            last = max(helpers, key=self._position.__getitem__)
            if any(nodes[v].summed and last in self._ancestors(v) for v in shared):
                return None
            factor = self._product([factor, self._factor(last)], summed_out=last)
        return None

    def _factor(self, v: int) -> _Factor:
        node = self._network.nodes[v]
        axes = node.parents if v in self._network.terms else (*node.parents, v)
        return _Factor(axes, node.table.reshape([self._network.sizes[axis] for axis in axes]))

    def _product(self, factors: list[_Factor], summed_out: int | None) -> _Factor | None:
        """The product of the factors, summed over one node's values. None if it is too large."""
        read = {v for factor in factors for v in factor.parents}
        if len(read) > _MOST_AXES or math.prod(self._network.sizes[v] for v in read) > _MOST_CELLS:
            return None
        axis_of = {v: axis for axis, v in enumerate(read)}
        kept = sorted(read - {summed_out}, key=lambda v: (self._owner[v] == SEVERAL, v))
        operands: list[Any] = []
        for factor in factors:
            operands += [factor.values, [axis_of[v] for v in factor.parents]]
        return _Factor(tuple(kept), np.einsum(*operands, [axis_of[v] for v in kept]))
