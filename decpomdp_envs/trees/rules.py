"""One agent's rules as a decision tree."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from functools import cached_property

from decpomdp_envs.errors import ControllerError
from decpomdp_envs.trees.features import NO_ACTION, Feature, FeatureKind, Inputs

MAX_DEPTH = 128  # tests on the way to a leaf; comparing and pickling trees are recursive
KEEP_MEMORY = ((None, 1.0),)
_TOLERANCE = 1e-5  # of a sum of probabilities, which may have been computed in single precision


@dataclasses.dataclass(frozen=True)
class Leaf:
    """What an agent does once its tests are done. The two choices are drawn independently.

    Attributes:
        actions: Pairs of an action's number and its probability, the preferred action first.
            The agent draws among those that its mask allows. If they have no probability, it
            takes the first allowed action of the list, or else the lowest allowed number.
        memories: Pairs of a next memory state and its probability. None keeps the present state.
    """

    actions: tuple[tuple[int, float], ...]
    memories: tuple[tuple[int | None, float], ...] = KEEP_MEMORY

    def __post_init__(self) -> None:
        actions = tuple((int(action), float(probability)) for action, probability in self.actions)
        memories = tuple(
            (None if state is None else int(state), float(probability))
            for state, probability in self.memories
        )
        _require_distribution(actions, "actions")
        _require_distribution(memories, "next memory states")
        object.__setattr__(self, "actions", actions)
        object.__setattr__(self, "memories", memories)

    @property
    def deterministic(self) -> bool:
        """Whether only one action and one next memory state have a probability above 0."""
        return sum(probability > 0 for _, probability in (*self.actions, *self.memories)) == 2


@dataclasses.dataclass(frozen=True)
class Branch:
    """A test, which leads to `low` if the feature is at most the threshold, and else to `high`."""

    feature: Feature
    threshold: float
    low: "Branch | Leaf"
    high: "Branch | Leaf"

    def __post_init__(self) -> None:
        # Tests that mean the same get the same fields, so that a saved tree equals its original.
        kind = FeatureKind(self.feature[0])
        feature = Feature(kind, *map(int, self.feature[1:]))
        threshold = float(self.threshold)
        if not math.isfinite(threshold):
            raise ControllerError(f"a threshold must be a finite number; got {threshold}")
        if kind == FeatureKind.EQUALS:
            if not 0 <= threshold < 1:
                raise ControllerError(f"the threshold {threshold} does not tell 0 from 1")
            feature = Feature(kind, feature.a, feature.b)
            threshold = 0.0
        else:
            feature = Feature(kind, *feature.places)
        object.__setattr__(self, "feature", feature)
        object.__setattr__(self, "threshold", threshold)


@dataclasses.dataclass(frozen=True)
class TreeRules:
    """One agent's decision tree, with the names that it is printed in.

    Attributes:
        root: The first test.
        entries: The name of each entry of the flattened observation, or None for a hidden one.
        actions: The name of each action.
        memory: The number of memory states.
    """

    root: Branch | Leaf
    entries: tuple[str | None, ...]
    actions: tuple[str, ...]
    memory: int = 1

    def __post_init__(self) -> None:
        object.__setattr__(self, "entries", tuple(self.entries))
        object.__setattr__(self, "actions", tuple(self.actions))
        for node in nodes_under(self.root):
            if isinstance(node, Branch):
                self._check_test(node.feature)
            else:
                self._check_leaf(node)

    @property
    def inputs(self) -> Inputs:
        """The layout of the vector that its tests read."""
        return Inputs(len(self.entries))

    @cached_property
    def leaves(self) -> int:
        """The number of leaves."""
        return count_leaves(self.root)

    @cached_property
    def deterministic(self) -> bool:
        """Whether every leaf is deterministic."""
        return all(node.deterministic for node in nodes_under(self.root) if isinstance(node, Leaf))

    def leaf_at(self, inputs: Sequence[float]) -> Leaf:
        """The leaf that a decision with these inputs reaches."""
        node = self.root
        while isinstance(node, Branch):
            node = node.low if node.feature.value(inputs) <= node.threshold else node.high
        return node

    def _check_test(self, feature: Feature) -> None:
        count = len(self.entries)
        for place in feature.places:
            if not 0 <= place < self.inputs.width:
                raise ControllerError(f"a test reads input {place} of only {self.inputs.width}")
            if place < 2 * count and self.entries[place % count] is None:
                raise ControllerError(f"a test reads entry {place % count}, which is hidden")
        is_about_action = (
            feature.kind == FeatureKind.EQUALS and feature.a == self.inputs.last_action
        )
        if is_about_action and not NO_ACTION <= feature.b < len(self.actions):
            raise ControllerError(f"a test asks for action {feature.b} of only {len(self.actions)}")

    def _check_leaf(self, leaf: Leaf) -> None:
        for action, _ in leaf.actions:
            if not 0 <= action < len(self.actions):
                raise ControllerError(f"a leaf takes action {action} of only {len(self.actions)}")
        for state, _ in leaf.memories:
            if state is not None and not 0 <= state < self.memory:
                raise ControllerError(
                    f"the next memory must be from 0 to {self.memory - 1}; got {state}"
                )


def sharers(trees: Sequence[TreeRules]) -> list[tuple[TreeRules, list[int]]]:
    """Each distinct tree of a team, with the numbers of the agents that follow it."""
    agents_by_tree: dict[TreeRules, list[int]] = {}
    for agent, tree in enumerate(trees):
        agents_by_tree.setdefault(tree, []).append(agent)
    return list(agents_by_tree.items())


def nodes_under(root: Branch | Leaf) -> Iterator[Branch | Leaf]:
    """Every node, each before those below it, and the low side first."""
    waiting = [(root, 0)]
    while waiting:
        node, depth = waiting.pop()
        require_depth(depth)
        yield node
        if isinstance(node, Branch):
            waiting += [(node.high, depth + 1), (node.low, depth + 1)]


def count_leaves(root: Branch | Leaf) -> int:
    """The number of leaves at or below a node."""
    return sum(isinstance(node, Leaf) for node in nodes_under(root))


def require_depth(depth: int) -> None:
    """Refuse a node that lies below too many tests."""
    if depth > MAX_DEPTH:
        raise ControllerError(
            f"the tree has more than {MAX_DEPTH} tests on the way to a leaf; use a shallower one"
        )


def _require_distribution(choices: Sequence[tuple[int | None, float]], what: str) -> None:
    probabilities = [probability for _, probability in choices]
    if not (
        all(probability >= 0 for probability in probabilities)
        and abs(sum(probabilities) - 1) <= _TOLERANCE
    ):
        raise ControllerError(
            f"the probabilities of a leaf's {what} must be 0 or more and sum to 1; "
            f"got {probabilities!r:.80}"
        )
    if len(dict(choices)) < len(choices):
        raise ControllerError(f"a leaf lists one of its {what} twice; keep one")
