"""From an agent's expanded histories to rules, with those that behave alike made one."""

from collections.abc import Sequence

import numpy as np

from decpomdp_envs import limits
from decpomdp_envs.controllers.agent_rules import AgentRules
from decpomdp_envs.sparse import Ints

Choice = tuple[int, float, int]  # an action, its probability, and the node that follows
Node = list[list[Choice]]  # for each observation, `start` last
Layer = list[Node]


def staged_rules(layers: list[Layer], actions: int) -> AgentRules:
    """Rules with a stage for each layer. A layer's choices lead to nodes of the next one."""
    merged: list[Layer] = []
    classes = [0]
    for layer in reversed(layers):
        classes, distinct = _merge(layer, classes)
        merged.append(distinct)
    return _rules(merged[::-1], actions)


def looping_rules(layer: Layer, actions: int) -> AgentRules:
    """One stage of rules, from a layer whose choices lead back into it."""
    classes, count = [0] * len(layer), 1
    while True:
        classes, distinct = _merge(layer, classes)
        if len(distinct) == count:
            return _rules([distinct], actions)
        count = len(distinct)


def _merge(layer: Layer, following: Sequence[int]) -> tuple[list[int], Layer]:
    """Each node's class, and a node for each class, given the classes of the nodes that follow.

    Classes are numbered as they first occur, so node 0 stays in class 0.
    """
    numbers: dict[tuple[tuple[Choice, ...], ...], int] = {}
    classes = []
    for node in layer:
        conduct = tuple(tuple((a, p, following[n]) for a, p, n in choices) for choices in node)
        classes.append(numbers.setdefault(conduct, len(numbers)))
    return classes, [[list(choices) for choices in conduct] for conduct in numbers]


def _rules(layers: list[Layer], actions: int) -> AgentRules:
    memory, sights = max(map(len, layers)), len(layers[0][0])
    count = len(layers) * sights * memory
    limits.require_memory(
        100 * count, "the extracted controller", "estimate the value with `planners.simulate`"
    )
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
