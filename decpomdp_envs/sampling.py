"""Drawing from the rows of a sparse table of distributions, one at a time or many at once."""

from bisect import bisect_right

import numpy as np

from decpomdp_envs.sparse import Floats, Ints, entry_rows


class RowSampler:
    """Turns a row and a uniform number from [0, 1) into the index of one of the row's entries.

    `draw` and `draw_many` give the same entry for the same number.
    """

    def __init__(self, row_start: Ints, probability: Floats) -> None:
        self._first = row_start[:-1]
        self._last = row_start[1:] - 1
        longest = int(np.diff(row_start).max())
        strides = [1 << power for power in range((longest - 1).bit_length())]
        # Summing within rows by doubling keeps the precision that one long cumsum would lose.
        position = np.arange(probability.size) - self._first[entry_rows(row_start)]
        self.cumulative = np.array(probability)
        for stride in strides:
            self.cumulative[stride:] += self.cumulative[:-stride] * (position[stride:] >= stride)
        self.cumulative[self._last] = np.inf  # rounding may leave a row's sum below 1
        self._long_strides = strides[:0:-1]

    def draw(self, row: int, uniform: float) -> int:
        """The entry of `row` that `uniform` selects."""
        return bisect_right(self.cumulative, uniform, self._first.item(row), self._last.item(row))

    def draw_many(self, rows: Ints, uniforms: Floats) -> Ints:
        """The entry of each row that its uniform selects, by bisecting all rows in step."""
        entries = self._first.take(rows)
        last = self._last.take(rows)
        for stride in self._long_strides:
            probes = np.minimum(entries + (stride - 1), last)
            entries += stride * (self.cumulative.take(probes) <= uniforms)
        entries += self.cumulative.take(entries) <= uniforms
        return entries
