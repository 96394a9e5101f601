"""Fitting a regression tree, best leaf first, from histograms.

Each decision has a gradient `g` and a weight `h` for each output. A leaf's best value for an output
is `G / (H + ridge)`, where `G` and `H` are sums over its decisions, and a split gains what it adds
to the sum of `G ** 2 / (H + ridge)`. Once the features are cut into bins, one pass over a leaf's
decisions gives `G` and `H` in every bin, and so the gain of every test.
"""

import contextlib
import heapq
import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from decpomdp_envs.sparse import Floats, Ints
from planners.runtime.compiling import kernel
from planners.tabular.rscpi.lanes import pointer
from planners.tabular.rscpi.precision import SINGLE
from planners.trees.candidates import BINS, thresholds_of
from planners.trees.forest import Singles, Tree, feature_value, feature_values

Map = Callable[..., Any]  # the built-in `map`, or that of a pool of threads

_BLOCK = 16  # features, whose histograms fit in the processor's first cache together
_HALF = 8  # outputs, whose gradients and weights fill one SIMD vector
_SAMPLE = 2000  # decisions, from which thresholds are chosen
_FEW_ROWS = 4000  # with fewer, threads cost more than they save
_CHUNK = 256  # decisions that are binned together


class BinSplit(NamedTuple):
    """A test, and what it gains."""

    gain: float
    column: int  # among the binned features
    cut: int  # the last bin of the low side


class Binned:
    """Decisions, with the bin of each of some features.

    Attributes:
        inputs: `[decisions, width]`.
        features: `[columns, 5]`.
        thresholds: `[columns, BINS - 1]`.
    """

    def __init__(
        self, inputs: Singles, features: Ints, rng: np.random.Generator, threads: Map = map
    ) -> None:
        self.inputs = inputs
        self._threads = threads
        blocks = -(-len(features) // _BLOCK)
        self.features = np.resize(features, (blocks * _BLOCK, 5))
        sample = rng.integers(len(inputs), size=_SAMPLE)
        self.thresholds = np.full((len(self.features), BINS - 1), np.inf)
        for column, feature in enumerate(features):
            self.thresholds[column] = thresholds_of(feature_values(feature, inputs, sample))
        self._bins = np.empty((blocks, len(inputs), _BLOCK), np.uint8)
        self._in_halves(
            len(inputs),
            lambda first, end: _bin(self.features, self.thresholds, inputs, first, end, self._bins),
        )

    def histograms(self, sums: Singles, rows: Ints) -> Singles:
        """`packed` sums over these rows, as `[columns, BINS, vectors, 2, 8]`."""
        histograms = _vectors(len(self.features), BINS, sums.shape[1])
        self._in_halves(
            rows.size, lambda first, end: _count(self._bins, sums, rows, first, end, histograms)
        )
        return histograms

    def sides(self, rows: Ints, split: BinSplit) -> tuple[Ints, Ints]:
        """The rows on the low side of a test, and those on the high side."""
        block, place = divmod(split.column, _BLOCK)
        is_high = self._bins[block, :, place][rows] > split.cut
        return rows[~is_high], rows[is_high]

    def test(self, split: BinSplit) -> tuple[Ints, float]:
        """A split's feature and threshold."""
        return self.features[split.column], self.thresholds[split.column, split.cut]

    def _in_halves(self, rows: int, work: Callable[[int, int], None]) -> None:
        """Share the blocks of features out. Each is summed in one order, whatever the threads."""
        blocks = len(self._bins)
        run = self._threads if rows > _FEW_ROWS else map
        list(run(work, (0, blocks // 2), (blocks // 2, blocks)))


@contextlib.contextmanager
def fitting_threads(jobs: int) -> Iterator[Map]:
    """The `map` on which fits run, with a thread for each half of their work if `jobs` allows."""
    with ThreadPoolExecutor(2) as pool:
        yield pool.map if jobs > 1 else map


def packed(gradients: Singles, weights: Singles) -> Singles:
    """Two arrays `[decisions, outputs]` as one, `[decisions, vectors, 2, 8]`, for `histograms`."""
    decisions, outputs = gradients.shape
    sums = _vectors(decisions, -(-outputs // _HALF))
    _pack(gradients, weights, sums)
    return sums


def best_split(histograms: Singles, ridge: float) -> BinSplit:
    """The test that gains most."""
    return BinSplit(*_best_split(histograms, ridge))


def fitted(
    binned: Binned, rows: Ints, gradients: Singles, weights: Singles, leaves: int, ridge: float
) -> Tree:
    """A tree of at most `leaves` leaves for these rows. Its values are left at 0."""
    sums = packed(gradients, weights)
    tree = Tree.constant(np.zeros(gradients.shape[1]))
    waiting: list[tuple[float, int, BinSplit, Ints, Singles]] = []

    def consider(leaf: int, members: Ints, histograms: Singles) -> None:
        if (split := best_split(histograms, ridge)).gain > 0:
            heapq.heappush(waiting, (-split.gain, leaf, split, members, histograms))

    consider(0, rows, binned.histograms(sums, rows))
    for splits_left in reversed(range(leaves - 1)):
        if not waiting:
            break
        _, leaf, split, members, histograms = heapq.heappop(waiting)
        children = tree.split(leaf, *binned.test(split))
        if splits_left:
            sides = zip(children, binned.sides(members, split), strict=True)
            smaller, larger = sorted(sides, key=lambda side: side[1].size)
            counted = binned.histograms(sums, smaller[1])
            histograms -= counted
            consider(*smaller, counted)
            consider(*larger, histograms)
    return tree


def _vectors(*shape: int) -> Singles:
    """Zeros of shape `[*shape, 2, 8]`, aligned in memory for SIMD."""
    return SINGLE.zeros(math.prod(shape)).reshape(*shape, 2, _HALF)


@kernel
def sums_by_leaf(leaves: Ints, values: Singles, nodes: int) -> Floats:
    """For each node, the sum of the rows of `values` whose leaf it is."""
    sums = np.zeros((nodes, values.shape[1]))
    for row in range(leaves.size):
        for output in range(values.shape[1]):
            sums[leaves[row], output] += values[row, output]
    return sums


@kernel
def _pack(gradients: Singles, weights: Singles, sums: Singles) -> None:
    for row in range(len(gradients)):
        for output in range(gradients.shape[1]):
            sums[row, output // _HALF, 0, output % _HALF] = gradients[row, output]
            sums[row, output // _HALF, 1, output % _HALF] = weights[row, output]


@kernel
def _bin(
    features: Ints, thresholds: Floats, inputs: Singles, first: int, end: int, bins: Ints
) -> None:
    """A value's bin is the number of thresholds below it, which SIMD counts for many at once."""
    values = np.zeros(_CHUNK)
    counts = np.zeros(_CHUNK, np.int64)
    for start in range(0, len(inputs), _CHUNK):
        size = min(_CHUNK, len(inputs) - start)
        for column in range(first * _BLOCK, end * _BLOCK):
            for row in range(size):
                values[row] = feature_value(features, column, inputs, start + row)
            counts[:] = 0
            for threshold in thresholds[column]:
                if threshold < np.inf:
                    for row in range(_CHUNK):
                        counts[row] += values[row] > threshold
            for row in range(size):
                bins[column // _BLOCK, start + row, column % _BLOCK] = counts[row]


@kernel
def _count(bins: Ints, sums: Singles, rows: Ints, first: int, end: int, out: Singles) -> None:
    vectors = sums.shape[1]
    source, target = pointer(sums), pointer(out)
    for block in range(first, end):
        for vector in range(vectors):
            for row in rows:
                addend = source[row * vectors + vector]
                for place in range(_BLOCK):
                    cell = (block * _BLOCK + place) * BINS + bins[block, np.uint64(row), place]
                    target[cell * vectors + vector] += addend


@kernel
def _best_split(histograms: Singles, ridge: float) -> tuple[float, int, int]:
    vectors = histograms.shape[2]
    total = np.zeros((vectors, 2, _HALF))
    low = np.zeros((vectors, 2, _HALF))
    best = (0.0, 0, 0)
    for cut in range(BINS):
        total += histograms[0, cut]
    unsplit = (total[:, 0] ** 2 / (total[:, 1] + ridge)).sum()
    for column in range(len(histograms)):
        low[:] = 0.0
        for cut in range(BINS - 1):
            score = added = 0.0
            for vector in range(vectors):
                for output in range(_HALF):
                    added += histograms[column, cut, vector, 1, output]
                    low[vector, 0, output] += histograms[column, cut, vector, 0, output]
                    low[vector, 1, output] += histograms[column, cut, vector, 1, output]
            if added <= 0:
                continue
            for vector in range(vectors):
                for output in range(_HALF):
                    gradient, weight = low[vector, 0, output], low[vector, 1, output]
                    other_weight = max(total[vector, 1, output] - weight, 0.0)
                    score += gradient**2 / (weight + ridge)
                    score += (total[vector, 0, output] - gradient) ** 2 / (other_weight + ridge)
            # A later test must be clearly better, so that rounding does not beat a simpler one.
            if score - unsplit > 1.0001 * best[0] + 1e-5 * unsplit:
                best = (score - unsplit, column, cut)
    return best
