"""From an agent's expanded memories to rules, with those that behave alike made one."""

from collections.abc import Sequence

import numpy as np

from decpomdp_envs import limits
from decpomdp_envs.controllers.agent_rules import AgentRules
from decpomdp_envs.sparse import Ints

Choice = tuple[int, float, int]  # an action, its probability, and the node that follows
Node = list[list[Choice]]  # for each observation, `start` last
Layer = list[Node]


def minimal_rules(layers: list[Layer], actions: int, *, loops: bool) -> AgentRules:
    """Rules with a stage for each layer. Its choices lead to nodes of the next, or of the first."""
    firsts, merged = [0] * len(layers[0]), list(layers)
    while True:
        classes = firsts
        for stage in reversed(range(len(layers))):
            classes, merged[stage] = _merge(layers[stage], classes)
        if not loops or classes == firsts:
            return _rules(merged, actions)
        firsts = classes


def _merge(layer: Layer, following: Sequence[int]) -> tuple[list[int], Layer]:
    """Each node's class, and a node for each class, given the classes of the nodes that follow.

    Classes are numbered as they first occur, so node 0 stays in class 0. Only that node meets
    `start`, which therefore sets no two apart.
    """
    numbers: dict[tuple[tuple[Choice, ...], ...], int] = {}
    classes, distinct = [], list[Node]()
    for node in layer:
        conduct = [[(a, p, following[n]) for a, p, n in choices] for choices in node]
        classes.append(numbers.setdefault(tuple(map(tuple, conduct[:-1])), len(numbers)))
        if len(numbers) > len(distinct):
            distinct.append(conduct)
    return classes, distinct


def _rules(layers: list[Layer], actions: int) -> AgentRules:
    memory, sights = max(map(len, layers)), len(layers[0][0])
    count = len(layers) * sights * memory
    limits.require_memory(100 * count, "the controller", "use less memory or a shorter horizon")
    entries = np.array(
        [
            ((stage * sights + seen) * memory + number, *choice)
            for stage, layer in enumerate(layers)
            for number, node in enumerate(layer)
            for seen, choices in enumerate(node)
            for choice in choices
        ]
    )
    unused: Ints = np.setdiff1d(np.arange(count), entries[:, 0].astype(np.int64))
    filler = np.column_stack([unused, np.tile([0, 1, 0], (unused.size, 1))])
    rows, action, probability, following = np.concatenate([entries, filler]).T
    shape = (len(layers), sights - 1, memory, actions)
    return AgentRules.from_entries(shape, rows, action, following, probability)
