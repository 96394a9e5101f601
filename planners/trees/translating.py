"""Between the trees of logits that are fitted, and the rules that a controller holds."""

import math
from collections.abc import Sequence

import numpy as np

from decpomdp_envs.sparse import Bools, Floats, Ints
from decpomdp_envs.trees.features import Feature, FeatureKind, Inputs
from decpomdp_envs.trees.rules import (
    MAX_DEPTH,
    Branch,
    Leaf,
    TreeRules,
    nodes_under,
    sharers,
)
from planners.trees.choices import KEEP
from planners.trees.copies import Roster
from planners.trees.forest import Forest, Singles, Tree
from planners.trees.playing import ForestPolicy

TreeTeam = tuple[TreeRules, ...]  # a tree for each agent

_PARTS = 20  # probabilities are multiples of one over this, so that rules are short to read
_NEVER = -20.0  # the logit of an option that is taken only if all before it are forbidden


class RuleWriter:
    """Writes one agent's trees of logits as rules.

    Args:
        inputs: Some of its decisions. A test that sends them all one way is left out.
        allowed: The options at each of those, which show where a leaf needs stand-in actions.
    """

    def __init__(self, roster: Roster, agent: int, inputs: Singles, allowed: Bools) -> None:
        self._roster = roster
        self._agent = agent
        self._inputs = inputs
        self._allowed = allowed
        self._layout = Inputs(len(roster.entries[agent]))

    def rules(self, tree: Tree, sharpness: float) -> TreeRules:
        """The rules for the logits times `sharpness`. With `math.inf` they are deterministic."""
        rows = np.arange(len(self._inputs))
        memory = self._roster.memory[self._agent]
        root = self._node(tree, 0, rows, sharpness, memory)
        branches = [node for node in nodes_under(root) if isinstance(node, Branch)]
        if not any(self._layout.memory in branch.feature.places for branch in branches):
            memory = 1
            root = self._node(tree, 0, rows, sharpness, memory)
        entries = self._roster.entries[self._agent].names
        return TreeRules(root, entries, tuple(self._roster.actions[self._agent]), memory)

    def _node(
        self, tree: Tree, node: int, rows: Ints, sharpness: float, memory: int, depth: int = 0
    ) -> Branch | Leaf:
        if tree.is_leaf(node) or depth == MAX_DEPTH:
            return self._leaf(tree.values[node], rows, sharpness, memory)
        sides = zip(tree.children[node], tree.sides(self._inputs, rows, node), strict=True)
        below = [
            self._node(tree, child, side, sharpness, memory, depth + 1)
            for child, side in sides
            if side.size or not rows.size
        ]
        if below[0] == below[-1]:
            return below[0]
        kind, *places = tree.features[node].tolist()
        feature = _moved(Feature(FeatureKind(kind), *places), self._roster.layout, self._layout)
        return Branch(feature, tree.thresholds[node], below[0], below[1])

    def _leaf(self, logits: Singles, rows: Ints, sharpness: float, memory: int) -> Leaf:
        actions = self._actions(logits, rows, sharpness)
        if memory == 1:
            return Leaf(actions)
        memory_logits = logits[self._roster.bounds[1] :][: 1 + memory].astype(float)
        # Where the memory is always in one state, moving to that state is keeping it.
        states = np.unique(self._inputs[rows, self._roster.layout.memory]).astype(int)
        if states.size == 1:
            memory_logits[KEEP] = np.logaddexp(memory_logits[KEEP], memory_logits[1 + states[0]])
            memory_logits[1 + states[0]] = -np.inf
        options = _rounded(memory_logits, sharpness)
        memories = [(None if option == KEEP else option - 1, chance) for option, chance in options]
        return Leaf(actions, tuple(memories))

    def _actions(
        self, logits: Singles, rows: Ints, sharpness: float
    ) -> tuple[tuple[int, float], ...]:
        count = len(self._roster.actions[self._agent])
        allowed = self._allowed[rows, :count]
        # The logit of an action that is never allowed here has not been fitted.
        is_fitted = allowed.any(axis=0) | (rows.size == 0)
        action_logits = np.where(is_fitted, logits[:count], -np.inf)
        actions = _rounded(action_logits, sharpness)
        is_stuck = ~allowed[:, [action for action, _ in actions]].any(axis=1)
        for action in np.argsort(-action_logits, kind="stable").tolist():
            if (is_stuck & allowed[:, action]).any():
                actions.append((action, 0.0))
                is_stuck &= ~allowed[:, action]
        return tuple(actions)


def _rounded(logits: Floats, sharpness: float) -> list[tuple[int, float]]:
    """The likely options with round probabilities, the likeliest first."""
    if sharpness == math.inf:
        return [(int(logits.argmax()), 1.0)]
    weights = np.exp(sharpness * (logits.astype(float) - logits.max()))
    is_rare = (weights < 0.5 * weights.sum() / _PARTS) & (weights < 0.5)
    weights[is_rare] = 0
    shares = _PARTS * weights / weights.sum()
    parts = np.floor(shares).astype(int)
    largest_remainders = np.argsort(parts - shares, kind="stable")[: _PARTS - parts.sum()]
    parts[largest_remainders] += 1
    order = np.argsort(-parts, kind="stable")[: np.count_nonzero(parts)]
    return [(option, parts[option] / _PARTS) for option in order.tolist()]


def team_of(groups: Sequence[Ints], rules: Sequence[TreeRules]) -> TreeTeam:
    """Each agent's tree, from that of each group."""
    by_agent = {agent: tree for group, tree in zip(groups, rules, strict=True) for agent in group}
    return tuple(by_agent[agent] for agent in sorted(by_agent))


def policies_of(team: TreeTeam, roster: Roster) -> list[ForestPolicy]:
    """The policies that act as the team's rules do."""
    return [
        ForestPolicy(np.array(agents), Forest.of([tree_of(rules, roster)]))
        for rules, agents in sharers(team)
    ]


def tree_of(rules: TreeRules, roster: Roster) -> Tree:
    """The tree of logits that acts as the rules do."""
    tree = Tree.constant(np.zeros(roster.bounds[-1]))
    waiting = [(0, rules.root)]
    for node, rule in waiting:  # the list grows meanwhile
        if isinstance(rule, Leaf):
            tree.values[node] = _logits(rule, roster.bounds)
        else:
            feature = _moved(rule.feature, rules.inputs, roster.layout)
            low, high = tree.split(node, feature, rule.threshold)
            waiting += [(low, rule.low), (high, rule.high)]
    return tree


def _logits(leaf: Leaf, bounds: Ints) -> Floats:
    logits = np.full(bounds[-1], _NEVER)
    chances = dict(leaf.actions)
    for rank, action in enumerate(chances | dict.fromkeys(range(bounds[1]))):
        chance = chances.get(action)
        logits[action] = math.log(chance) if chance else _NEVER * (1 + rank)
    if bounds[-1] > bounds[1]:
        for state, chance in leaf.memories:
            option = KEEP if state is None else 1 + state
            logits[bounds[1] + option] = math.log(chance) if chance else _NEVER
    return logits


def _moved(feature: Feature, source: Inputs, target: Inputs) -> Feature:
    """The same feature, for inputs with another number of entries."""

    def moved(place: int) -> int:
        blocks_before = min(place // source.entries, 2)  # of entries, and of their changes
        return place + blocks_before * (target.entries - source.entries)

    return Feature(feature.kind, *map(moved, feature.places), *feature[1 + len(feature.places) :])
