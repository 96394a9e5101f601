"""A table written with wildcards, where a later entry replaces an earlier one cell by cell.

Nothing dense is ever made. A cell is its flat index, its key. An entry is the key of its first
cell, a value, and a pattern: a bit for each axis that it leaves open, the last axis lowest.

To look a cell up under one pattern, set its open axes to 0 and search that pattern's sorted keys.
The latest entry found under any pattern wins. Files use few patterns, so this is quick.
"""

import functools
import math
from array import array
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from decpomdp_envs import limits
from decpomdp_envs.model.tabular.matrices import batches
from decpomdp_envs.sparse import Floats, Ints


class _PatternLayer(NamedTuple):
    """The latest entry for each key, among the entries of one pattern."""

    pattern: int
    open_axes: list[tuple[int, int]]  # stride and size, with neighbouring axes joined
    keys: Ints  # ascending
    order: Ints  # each entry's place in the file

    def latest(self, cells: Ints) -> Ints:
        """The place of the entry that covers each cell, or 0 if none does."""
        for stride, size in self.open_axes:
            cells = cells - cells // stride % size * stride
        at = np.minimum(np.searchsorted(self.keys, cells), self.keys.size - 1)
        return np.where(self.keys[at] == cells, self.order[at], 0)

    def cells(self, keys: Ints) -> Ints:
        """All cells that the entries with these keys cover."""
        for stride, size in reversed(self.open_axes if keys.size else []):
            keys = np.add.outer(keys, np.arange(size) * stride).ravel()
        return keys


class CellTable:
    """Entries in the order written, counted from 1. Place 0 holds the value of an unset cell."""

    def __init__(self, shape: Sequence[int]) -> None:
        limits.require_at_most(math.prod(shape), limits.MAX_CELLS, "cells in one table")
        self._shape = shape
        self._keys = array("q", [0])
        self._patterns = array("q", [0])
        self._values = array("d", [0])

    def set(self, key: int, pattern: int, value: float) -> None:
        """Add one entry."""
        self._keys.append(key)
        self._patterns.append(pattern)
        self._values.append(value)

    def set_many(self, keys: Ints, patterns: Ints | int, values: Floats) -> None:
        """Add entries, in order."""
        limits.require_entries(len(self._keys) + keys.size - 1, at_least=True)
        self._keys.frombytes(keys.astype(np.int64, copy=False).tobytes())
        self._patterns.frombytes(np.full(keys.size, patterns, np.int64).tobytes())
        self._values.frombytes(values.tobytes())

    def finder(self) -> Callable[[Ints], Floats]:
        """A function that gives the final value of each of some cells."""
        return functools.partial(self._look_up, self._layers())

    def nonzeros(self) -> tuple[Ints, Floats]:
        """The cells whose final value is not 0, in ascending order, and those values."""
        layers = self._layers()
        live = [(layer, self._live_keys(layer, layers)) for layer in layers]
        limits.require_entries(
            sum(keys.size * math.prod(n for _, n in layer.open_axes) for layer, keys in live)
        )
        cells = np.concatenate([layer.cells(keys) for layer, keys in live])
        cells.sort(kind="stable")
        values = np.empty(cells.size)
        for part in batches(cells.size):
            values[part] = self._look_up(layers, cells[part])
        kept = values != 0
        kept[1:] &= cells[1:] != cells[:-1]
        return (cells, values) if kept.all() else (cells[kept], values[kept])

    def _layers(self) -> list[_PatternLayer]:
        keys = np.asarray(self._keys)
        patterns = np.asarray(self._patterns)
        by_pattern = np.argsort(patterns, kind="stable")
        layers = []
        for order in np.split(by_pattern, np.flatnonzero(np.diff(patterns[by_pattern])) + 1):
            order = order[np.argsort(keys[order], kind="stable")]
            order = order[np.append(np.diff(keys[order]) != 0, True)]
            pattern = int(patterns[order[0]])
            layers.append(_PatternLayer(pattern, self._open_axes(pattern), keys[order], order))
        return layers

    def _open_axes(self, pattern: int) -> list[tuple[int, int]]:
        axes: list[tuple[int, int]] = []
        stride = 1
        for bit, size in enumerate(reversed(self._shape)):
            if pattern >> bit & 1:
                if axes and math.prod(axes[-1]) == stride:
                    axes[-1] = (axes[-1][0], axes[-1][1] * size)
                else:
                    axes.append((stride, size))
            stride *= size
        return axes

    def _live_keys(self, layer: _PatternLayer, layers: list[_PatternLayer]) -> Ints:
        """The keys of the nonzero entries that no single later entry covers."""
        live = np.asarray(self._values)[layer.order] != 0
        for other in layers:
            if other is not layer and other.pattern & layer.pattern == layer.pattern:
                live &= other.latest(layer.keys) < layer.order
        return layer.keys[live]

    def _look_up(self, layers: list[_PatternLayer], cells: Ints) -> Floats:
        latest = functools.reduce(np.maximum, (layer.latest(cells) for layer in layers))
        return np.asarray(self._values)[latest]
