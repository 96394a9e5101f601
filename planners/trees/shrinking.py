"""The tree of a given size that is nearest to some target probabilities, in cross-entropy.

Growing a tree greedily fixes its first tests before it knows what will lie below them. So the fit
also tries other tests at each node while the subtrees stay as they are, as in tree alternating
optimisation (Carreira-Perpiñán and Tavallali, 2018), and trades weak leaves for new ones.
"""

import heapq
from typing import NamedTuple

import numpy as np

from decpomdp_envs.sparse import Bools, Floats, Ints
from planners.runtime.compiling import kernel
from planners.trees.choices import probabilities
from planners.trees.fitting import Binned, BinSplit, best_split, packed, sums_by_leaf
from planners.trees.forest import Singles, Tree

SHRINKING_FEATURES = 256  # that a fit draws

_RIDGE = 1.0
_FIRST_PASSES = 3  # of growing and pruning; a tree that goes on from another gets one
_LEAST_GAIN = 1e-5  # of a split, for each decision of the whole sample
_LOWEST_LOGIT = -12.0  # below a leaf's highest, so that no loss is infinite
_SCALINGS = 3  # of a leaf's probabilities; without masks, the first is exact


class Targets(NamedTuple):
    """Decisions, with what the tree should do at each."""

    inputs: Singles  # [decisions, width]
    allowed: Bools  # [decisions, options]
    chances: Singles  # [decisions, options], times the weight of the decision's choice


def shrunk(binned: Binned, targets: Targets, bounds: Ints, leaves: int, start: Tree | None) -> Tree:
    """A tree of logits with at most `leaves` leaves. It goes on from `start`, if there is one."""
    fit = _Fit(binned, targets, bounds, start or Tree.constant(np.zeros(bounds[-1])))
    size = fit.tree.leaves.size
    while (size := 2 * size) < leaves:
        fit.grow(size)
        fit.retest()
    for _ in range(1 if start else _FIRST_PASSES):
        fit.grow(leaves + max(2, leaves // 4))
        fit.retest()
        fit.prune(leaves)
        fit.retest()
    return fit.tree


class _Fit:
    def __init__(self, binned: Binned, targets: Targets, bounds: Ints, start: Tree) -> None:
        self.tree = start.from_node(0)
        self._binned = binned
        self._targets = targets
        self._bounds = bounds
        self._rows = np.arange(len(targets.inputs))
        totals = np.add.reduceat(targets.chances, bounds[:-1], axis=1)
        self._weights = np.repeat(totals, np.diff(bounds), axis=1)
        self._refit_leaves()

    def grow(self, leaves: int) -> None:
        """Split the leaves whose targets vary most, until there are this many."""
        binned = self._binned
        sums = packed(self._targets.chances, self._weights * self._targets.allowed)
        waiting: list[tuple[float, int, BinSplit, Ints]] = []

        def consider(leaf: int, rows: Ints) -> None:
            split = best_split(binned.histograms(sums, rows), _RIDGE)
            if split.gain > _LEAST_GAIN * self._rows.size:
                heapq.heappush(waiting, (-split.gain, leaf, split, rows))

        reached = self.tree.reached(binned.inputs)
        for leaf in self.tree.leaves:
            consider(leaf, np.flatnonzero(reached == leaf))
        while waiting and self.tree.leaves.size < leaves:
            _, leaf, split, rows = heapq.heappop(waiting)
            children = self.tree.split(leaf, *binned.test(split))
            for child, side in zip(children, binned.sides(rows, split), strict=True):
                consider(child, side)
        self._refit_leaves()

    def retest(self) -> None:
        """From the root down, give each node the test that best routes between its subtrees."""
        tree = self.tree
        binned = self._binned
        sums = packed(*np.zeros((2, self._rows.size, 1), np.float32))
        waiting: list[tuple[int, Ints]] = [(0, self._rows)]
        for node, rows in waiting:  # the list grows meanwhile
            if tree.is_leaf(node) or not rows.size:
                continue
            low, high = tree.children[node]
            # A test costs the sum of this excess over the decisions that it sends low.
            excess = self._losses(rows, low) - self._losses(rows, high)
            sums[rows, 0, 0, 0] = excess
            present = sums[tree.sides(binned.inputs, rows, node)[0], 0, 0, 0].sum()
            below = binned.histograms(sums, rows)[:, :-1, 0, 0, 0].cumsum(axis=1)
            costs = np.stack([below, excess.sum() - below])  # the second swaps the subtrees
            costs[:, np.isinf(binned.thresholds)] = np.inf
            swaps, column, cut = map(int, np.unravel_index(costs.argmin(), costs.shape))
            if costs[swaps, column, cut] < present - 1e-4 * np.abs(excess).sum():
                tree.features[node], tree.thresholds[node] = binned.test(BinSplit(0, column, cut))
                tree.children[node] = (high, low) if swaps else (low, high)
            waiting += zip(tree.children[node], tree.sides(binned.inputs, rows, node), strict=True)
        self._refit_leaves()

    def prune(self, leaves: int) -> None:
        """Remove the leaves whose decisions lose least by going to the sibling's subtree."""
        while (surplus := self.tree.leaves.size - leaves) > 0:
            touched: set[int] = set()
            # Each removal changes the cost of others, so a part of them waits for new costs.
            for _, parent, sibling in sorted(self._removals())[: -(-2 * surplus // 3)]:
                if touched.isdisjoint((parent, sibling)):
                    touched |= {parent, sibling}
                    self.tree.replace(parent, sibling)
            self.tree = self.tree.from_node(0)
            self._refit_leaves()

    def _removals(self) -> list[tuple[float, int, int]]:
        """For each leaf: the cost of removing it, its parent and its sibling."""
        reached = self.tree.reached(self._binned.inputs)
        losses = self._losses(self._rows, 0)
        removals = []
        for parent, pair in enumerate(self.tree.children.tolist()):
            for leaf, sibling in (pair, pair[::-1]):
                if leaf != parent and self.tree.is_leaf(leaf):
                    rows = np.flatnonzero(reached == leaf)
                    cost = (self._losses(rows, sibling) - losses[rows]).sum()
                    removals.append((cost, parent, sibling))
        return removals

    def _losses(self, rows: Ints, node: int) -> Floats:
        """The cross-entropy of each of these decisions, if it is sent to `node`."""
        reached = self.tree.reached(self._binned.inputs, rows, node)
        return _cross_entropies(self.tree.values, reached, rows, self._targets, self._bounds)

    def _refit_leaves(self) -> None:
        """Iterative scaling: make each option as frequent in a leaf as its targets have it."""
        tree = self.tree
        reached = tree.reached(self._binned.inputs)
        wanted = sums_by_leaf(reached, self._targets.chances, tree.size)
        for _ in range(1 if self._targets.allowed.all() else _SCALINGS):
            chances = probabilities(tree.values[reached], self._targets.allowed, self._bounds)
            found = sums_by_leaf(reached, chances * self._weights, tree.size)
            tree.values += np.log((wanted + 1e-9) / (found + 1e-9))
            highest = np.maximum.reduceat(tree.values, self._bounds[:-1], axis=1)
            tree.values -= np.repeat(highest, np.diff(self._bounds), axis=1)
            tree.values.clip(_LOWEST_LOGIT, out=tree.values)


@kernel
def _cross_entropies(
    logits: Singles, reached: Ints, rows: Ints, targets: Targets, bounds: Ints
) -> Floats:
    powers = np.exp(logits)
    losses = np.zeros(rows.size)
    for place, row in enumerate(rows):
        leaf = reached[place]
        for choice in range(bounds.size - 1):
            weight = total = 0.0
            for option in range(bounds[choice], bounds[choice + 1]):
                weight += targets.chances[row, option]
                total += powers[leaf, option] * targets.allowed[row, option]
                losses[place] -= targets.chances[row, option] * logits[leaf, option]
            losses[place] += weight * np.log(total)
    return losses
