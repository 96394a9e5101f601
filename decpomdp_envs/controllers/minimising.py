"""Minimising an agent's controller: memory states that behave alike are made one.

Two nodes behave alike if, for every observation, they take the same actions with the same
probabilities and lead to nodes that behave alike. Without a loop, one pass from the last stage to
the first settles that. With a loop, the classes of the first stage are found beforehand, by
partition refinement, and the pass starts from those.
"""

import itertools
from collections import defaultdict
from collections.abc import Hashable, Sequence

import numpy as np

from decpomdp_envs import limits
from decpomdp_envs.controllers.agent_rules import AgentRules
from decpomdp_envs.sparse import Ints

Choice = tuple[int, float, int]  # an action, its probability, and the node that follows
Node = list[list[Choice]]  # for each observation, `start` last
Layer = list[Node]


def minimal_rules(layers: list[Layer], actions: int, *, loops: bool) -> AgentRules:
    """Rules with a stage for each layer. Its choices lead to nodes of the next, or of the first."""
    classes = _first_classes(layers) if loops else [0]
    merged = list(layers)
    for stage in reversed(range(len(layers))):
        classes, merged[stage] = _merge(layers[stage], classes)
    return _rules(merged, actions)


def _first_classes(layers: list[Layer]) -> list[int]:
    """The class of each node in the first layer of a loop, numbered as the classes first occur."""
    offsets = [0, *itertools.accumulate(map(len, layers))]
    alike = defaultdict[Hashable, set[int]](set)  # nodes of one stage that take the same actions
    successors: list[list[int]] = []
    for stage, layer in enumerate(layers):
        offset = offsets[(stage + 1) % len(layers)]
        for node in layer:
            actions = tuple(tuple(choice[:2] for choice in choices) for choices in node[:-1])
            alike[stage, actions].add(len(successors))
            successors.append([offset + choice[2] for choices in node[:-1] for choice in choices])
    classes = _refined(list(alike.values()), successors)[: len(layers[0])]
    numbers: dict[int, int] = {}
    return [numbers.setdefault(label, len(numbers)) for label in classes]


def _refined(members: list[set[int]], successors: list[list[int]]) -> list[int]:
    """Each node's class, once the classes are split until their members lead to equal classes.

    This is Hopcroft's idea. The largest piece of a class keeps its label, so a node changes its
    label at most log n times, and only the nodes that lead to it are then looked at again. A pass
    over all nodes for each split would take quadratic time on a counter.
    """
    labels = [0] * len(successors)
    predecessors: list[list[int]] = [[] for _ in successors]
    for label, nodes in enumerate(members):
        for node in nodes:
            labels[node] = label
            for successor in set(successors[node]):
                predecessors[successor].append(node)
    unsettled = set(range(len(successors)))
    while unsettled:
        pieces: dict[int, dict[tuple[int, ...], set[int]]] = defaultdict(lambda: defaultdict(set))
        for node in unsettled:
            following = tuple(labels[successor] for successor in successors[node])
            pieces[labels[node]][following].add(node)
        unsettled = set()
        for label, by_following in pieces.items():
            # The settled members form one more piece, since none of them leads to a new label.
            members[label].difference_update(*by_following.values())
            *smaller, members[label] = sorted([members[label], *by_following.values()], key=len)
            for piece in filter(None, smaller):
                for node in piece:
                    labels[node] = len(members)
                    unsettled.update(predecessors[node])
                members.append(piece)
    return labels


def _merge(layer: Layer, following: Sequence[int]) -> tuple[list[int], Layer]:
    """Each node's class, and a node for each class, given the classes of the nodes that follow.

    Classes are numbered as they first occur, so node 0 stays in class 0. Only that node meets
    `start`, which therefore sets no two apart.
    """
    numbers: dict[tuple[tuple[Choice, ...], ...], int] = {}
    classes = []
    distinct: Layer = []
    for node in layer:
        behaviour = [
            [(action, probability, following[target]) for action, probability, target in choices]
            for choices in node
        ]
        key = tuple(map(tuple, behaviour[:-1]))
        if key not in numbers:
            numbers[key] = len(distinct)
            distinct.append(behaviour)
        classes.append(numbers[key])
    return classes, distinct


def _rules(layers: list[Layer], actions: int) -> AgentRules:
    memory = max(map(len, layers))
    observations = len(layers[0][0])
    count = len(layers) * observations * memory
    limits.require_memory(100 * count, "the controller", "use less memory or a shorter horizon")
    entries = np.array(
        [
            ((stage * observations + observation) * memory + number, *choice)
            for stage, layer in enumerate(layers)
            for number, node in enumerate(layer)
            for observation, choices in enumerate(node)
            for choice in choices
        ]
    )
    unused: Ints = np.setdiff1d(np.arange(count), entries[:, 0].astype(np.int64))
    filler = np.column_stack([unused, np.tile([0, 1, 0], (unused.size, 1))])
    rows, action, probability, following = np.concatenate([entries, filler]).T
    shape = (len(layers), observations - 1, memory, actions)
    return AgentRules.from_entries(shape, rows, action, following, probability)
