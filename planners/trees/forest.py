"""Trees as arrays, and the kernels that evaluate one tree or a sum of many.

A feature is a row of five whole numbers, as in `decpomdp_envs.trees.features.Feature`.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from decpomdp_envs.sparse import Floats, Ints
from decpomdp_envs.trees.features import Feature, FeatureKind
from planners.runtime.compiling import inlined, kernel, subroutine

Singles = NDArray[np.float32]

_VALUE, _DIFFERENCE, _SUM, _LENGTH, _DISTANCE, _EQUALS = map(int, FeatureKind)
_SOFTEST = -4.0  # below a leaf's highest logit, so that an option has about 2% of its chance


@dataclasses.dataclass
class Tree:
    """A binary tree whose root is node 0. A leaf is its own child on both sides."""

    features: Ints  # [nodes, 5]
    thresholds: Floats  # [nodes]; a feature above the threshold leads to the second child
    children: Ints  # [nodes, 2]
    values: Singles  # [nodes, outputs]; only those of leaves count

    @classmethod
    def constant(cls, values: Singles | Floats) -> "Tree":
        """The tree of one leaf."""
        return cls(
            np.zeros((1, 5), np.int32),
            np.zeros(1),
            np.zeros((1, 2), np.int32),
            np.array([values], np.float32),
        )

    @property
    def size(self) -> int:
        """The number of nodes."""
        return len(self.children)

    def is_leaf(self, node: int) -> bool:
        """Whether the node tests nothing."""
        return self.children[node, 0] == node

    @property
    def leaves(self) -> Ints:
        """The nodes that test nothing."""
        return np.flatnonzero(self.children[:, 0] == np.arange(len(self.children)))

    def split(self, leaf: int, feature: Ints | Feature, threshold: float) -> tuple[int, int]:
        """Give a leaf a test, and return its new children, which have its values."""
        low, high = len(self.children), len(self.children) + 1
        self.features = self.features[[*range(low), leaf, leaf]]
        self.thresholds = np.append(self.thresholds, (0.0, 0.0))
        self.children = np.vstack([self.children, [[low, low], [high, high]]], dtype=np.int32)
        self.values = self.values[[*range(low), leaf, leaf]]
        self.features[leaf] = feature
        self.thresholds[leaf] = threshold
        self.children[leaf] = low, high
        return low, high

    def replace(self, node: int, descendant: int) -> None:
        """Put a subtree in the place of one that holds it. `from_node` drops what that cuts off."""
        for column in (self.features, self.thresholds, self.values):
            column[node] = column[descendant]
        self.children[node] = node if self.is_leaf(descendant) else self.children[descendant]

    def from_node(self, root: int) -> "Tree":
        """A copy with only the nodes that `root` leads to, parents before their children."""
        nodes = [root]
        for node in nodes:  # the list grows meanwhile
            if not self.is_leaf(node):
                nodes += self.children[node].tolist()
        renumbered = np.zeros(len(self.children), np.int32)
        renumbered[nodes] = np.arange(len(nodes))
        children = renumbered[self.children[nodes]]
        return Tree(self.features[nodes], self.thresholds[nodes], children, self.values[nodes])

    def scaled(self, factor: float) -> "Tree":
        """The same tests, with every value multiplied."""
        return dataclasses.replace(self, values=self.values * np.float32(factor))

    def softened(self, bounds: Ints) -> "Tree":
        """The same tests, with logits that give every option a chance."""
        highest = np.maximum.reduceat(self.values, bounds[:-1], axis=1)
        values = self.values - np.repeat(highest, np.diff(bounds), axis=1)
        return dataclasses.replace(self, values=values.clip(_SOFTEST))

    def reached(self, inputs: Singles, rows: Ints | None = None, start: int = 0) -> Ints:
        """The leaf that each row of `inputs`, or each of `rows`, reaches from the node `start`."""
        rows = np.arange(len(inputs)) if rows is None else rows
        return _reached(self.features, self.thresholds, self.children, inputs, rows, start)

    def sides(self, inputs: Singles, rows: Ints, node: int) -> tuple[Ints, Ints]:
        """The rows that a node's test sends to its first child, and those for its second."""
        is_high = feature_values(self.features[node], inputs, rows) > self.thresholds[node]
        return rows[~is_high], rows[is_high]

    def depth(self) -> int:
        """The most tests on the way to a leaf."""
        depth = 0
        level = [0]
        while branches := [node for node in level if not self.is_leaf(node)]:
            level = [child for node in branches for child in self.children[node]]
            depth += 1
        return depth


class Forest(NamedTuple):
    """A sum of trees, with their nodes in one list and each feature stored once."""

    features: Ints  # [distinct features, 5]
    tested: Ints  # [nodes], a row of `features`
    thresholds: Floats  # [nodes]
    children: Ints  # [nodes, 2]
    values: Singles  # [nodes, outputs]
    roots: Ints  # [trees]
    depths: Ints  # [trees]

    @classmethod
    def of(cls, trees: Sequence[Tree]) -> "Forest":
        """The sum of one or more trees."""
        roots = np.cumsum([0, *(len(tree.children) for tree in trees[:-1])])
        every_feature = np.concatenate([tree.features for tree in trees])
        features, tested = np.unique(every_feature, axis=0, return_inverse=True)
        children = [tree.children + root for tree, root in zip(trees, roots, strict=True)]
        return cls(
            features,
            tested.ravel().astype(np.uint32),
            np.concatenate([tree.thresholds for tree in trees]),
            np.concatenate(children).astype(np.uint32),
            np.concatenate([tree.values for tree in trees]),
            roots.astype(np.uint32),
            np.array([tree.depth() for tree in trees]),
        )

    def outputs(self, inputs: Singles) -> Singles:
        """The sum of the trees' values for each row of `inputs`."""
        return _outputs(self, inputs)


@inlined
def feature_value(features: Ints, row: int, inputs: Singles, decision: int) -> float:
    """The compiled form of `Feature.value`, for one row of `features` and one of `inputs`."""
    kind = features[row, 0]
    first = np.float64(inputs[decision, features[row, 1]])
    if kind == _VALUE:
        return first
    if kind == _EQUALS:
        return np.float64(first == features[row, 2])
    second = np.float64(inputs[decision, features[row, 2]])
    if kind == _DIFFERENCE:
        return first - second
    if kind == _SUM:
        return first + second
    if kind == _LENGTH:
        return abs(first) + abs(second)
    third = np.float64(inputs[decision, features[row, 3]])
    return abs(first - third) + abs(second - np.float64(inputs[decision, features[row, 4]]))


@subroutine
def add_outputs(
    forest: Forest, inputs: Singles, decision: int, scratch: Floats, outputs: Singles
) -> None:
    """Add the forest's sum for one row of `inputs` to the same row of `outputs`."""
    for feature in range(len(forest.features)):
        scratch[feature] = feature_value(forest.features, feature, inputs, decision)
    for tree in range(forest.roots.size):
        node = forest.roots[tree]
        # A leaf leads to itself, so a fixed number of steps needs no branch that the processor
        # could mispredict.
        for _ in range(forest.depths[tree]):
            is_high = scratch[forest.tested[node]] > forest.thresholds[node]
            node = forest.children[node, np.uint32(is_high)]
        for output in range(outputs.shape[1]):
            outputs[decision, output] += forest.values[node, output]


@kernel
def feature_values(feature: Ints, inputs: Singles, rows: Ints) -> Floats:
    """One feature at these rows of `inputs`."""
    values = np.empty(rows.size)
    features = feature.reshape(1, 5)
    for place in range(rows.size):
        values[place] = feature_value(features, 0, inputs, rows[place])
    return values


@kernel
def _outputs(forest: Forest, inputs: Singles) -> Singles:
    outputs = np.zeros((len(inputs), forest.values.shape[1]), np.float32)
    scratch = np.empty(len(forest.features))
    for decision in range(len(inputs)):
        add_outputs(forest, inputs, decision, scratch, outputs)
    return outputs


@kernel
def _reached(
    features: Ints, thresholds: Floats, children: Ints, inputs: Singles, rows: Ints, start: int
) -> Ints:
    leaves = np.empty(rows.size, np.int64)
    for place in range(rows.size):
        node = start
        while children[node, 0] != node:
            is_high = feature_value(features, node, inputs, rows[place]) > thresholds[node]
            node = children[node, np.int64(is_high)]
        leaves[place] = node
    return leaves
