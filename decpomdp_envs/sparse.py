"""Array helpers for tables stored row by row, where `row_start[r]` is row r's first entry."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

Bools = NDArray[np.bool_]
Floats = NDArray[np.float64]
Ints = NDArray[np.integer[Any]]


class SparseRows(NamedTuple):
    """The nonzeros of a dense table, row by row."""

    row_start: Ints
    column: Ints
    value: Floats

    @classmethod
    def of(cls, table: Floats) -> "SparseRows":
        """The nonzeros of a table with two axes."""
        rows, columns = np.nonzero(table)
        return cls(row_starts(rows, len(table)), columns, table[rows, columns])

    @property
    def is_sure(self) -> bool:
        """For a table of distributions, whether each row has one entry."""
        return self.column.size == self.row_start.size - 1

    def padded(self, width: int) -> tuple[Ints, Floats]:
        """For distributions, the columns and the running totals up to 1, both `[rows, width]`."""
        lasts = np.diff(self.row_start)[:, None] - 1
        position = np.arange(width)
        entries = self.row_start[:-1, None] + np.minimum(position, lasts)
        totals = np.minimum(self.value[entries].cumsum(axis=1), 1)
        return self.column[entries], np.where(position < lasts, totals, 1.0)


def frozen(values: ArrayLike, dtype: DTypeLike) -> NDArray[Any]:
    """A read-only, contiguous copy of `values`."""
    array = np.array(values, dtype=dtype, order="C")
    array.flags.writeable = False
    return array


def row_starts(rows: Ints, num_rows: int) -> Ints:
    """The `row_start` array of entries that are sorted by `rows`."""
    return np.concatenate(([0], np.cumsum(np.bincount(rows, minlength=num_rows))))


def entry_rows(row_start: Ints) -> Ints:
    """The row of each entry."""
    return np.repeat(np.arange(row_start.size - 1), np.diff(row_start))


def gather_rows(row_start: Ints, rows: Ints) -> tuple[Ints, Ints]:
    """List the entries of `rows` in order: each one's position in `rows`, and its index."""
    first = row_start[rows]
    lengths = row_start[rows + 1] - first
    owners = np.repeat(np.arange(rows.size), lengths)
    return owners, np.arange(owners.size) + (first - np.cumsum(lengths) + lengths)[owners]


def merge_equal(keys: list[NDArray[Any]], weights: Floats) -> tuple[list[NDArray[Any]], Floats]:
    """Sort entries by `keys` (the first is slowest), add the weights of equal ones, drop zeros."""
    if not weights.all():
        nonzero = weights != 0
        keys = [key[nonzero] for key in keys]
        weights = weights[nonzero]
    if _strictly_ascending(keys):
        return keys, weights
    order = np.lexsort(keys[::-1])
    keys = [key[order] for key in keys]
    changes = np.logical_or.reduce([key[1:] != key[:-1] for key in keys])
    firsts = np.flatnonzero(np.concatenate(([True], changes)))
    return [key[firsts] for key in keys], np.add.reduceat(weights[order], firsts)


def rescale_rows(rows: Ints, weights: Floats, sums: Floats) -> Floats:
    """Divide each row by its sum. Rows that are 1 but for rounding keep their exact numbers."""
    return weights / np.where(np.abs(sums - 1) < 1e-13, 1.0, sums)[rows]


def _strictly_ascending(keys: list[NDArray[Any]]) -> bool:
    ascending = np.zeros(max(keys[0].size - 1, 0), dtype=bool)
    for key in reversed(keys):
        ascending = (key[1:] > key[:-1]) | ((key[1:] == key[:-1]) & ascending)
    return bool(ascending.all())
