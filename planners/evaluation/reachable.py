"""Proven bounds on a total in a factored model, from the values and actions that can be reached.

Stage by stage, each value of each variable, action and memory has an upper bound on its
probability, which is 0 only if it cannot occur. The bounds hold however the variables depend on
each other, so they are tight for a rare event and for a rota, and say little about a common event.
"""

import functools
import hashlib
import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse

from decpomdp_envs import Controller, FactoredDecPOMDP
from decpomdp_envs.accessors import network_of, rules_of, stage_at, weighted
from decpomdp_envs.controllers.agent_rules import AgentRules
from decpomdp_envs.model.factored.network import Network
from decpomdp_envs.sparse import Bools, Floats, Ints, entry_rows
from planners.runtime.budget import heed_deadline
from planners.runtime.value_scale import total_weight

_TINY = 1e-300  # keeps the bound of what can occur from rounding to 0
_CELLS = 2_000_000  # of the tables that are worked on at a time
_FOLLOWED = 300  # decisions of a loop, after which it only counts whether a value can occur
_LONGEST_CYCLE = 2000  # decisions of a loop, after which it no longer counts when

_Mean = Callable[[Floats], Floats]  # a bound on the means of `[nodes, rows, columns]`, all >= 0


class Bounds(NamedTuple):
    """What is proven of a discounted total."""

    low: float  # of its mean
    high: float
    spread: float  # the most by which it differs between two episodes
    jump: float  # the most by which one term at one decision does


def total_bounds(
    model: FactoredDecPOMDP,
    controller: Controller,
    horizon: int | float,
    metric: str | None = None,
    average: bool = False,
) -> Bounds:
    """Bounds on the total of a metric, or of the reward. `high <= 0` proves a limit of 0.

    The controller must fit the model and keep its masks. With `average`, the bounds are on the
    long-run amount per decision.
    """
    network = network_of(model if metric is None else weighted(model, 0.0, {metric: 1.0}))
    reach = _Reach(network, controller, model.has_terminal_states)
    steps: list[Floats] = []  # the fields of `Bounds` for each decision
    first_met: dict[tuple[int, bytes], int] = {}
    cycle_start = None
    # The bounds at a decision follow from those at the last one, so once they repeat at some stage
    # they do so for ever. Bounds that will not repeat are made coarser: first each is rounded up
    # to 1, and later whatever could occur stays possible, which must settle.
    carried = before = reach.first()
    while len(steps) < horizon:
        heed_deadline()
        stage = stage_at(controller, len(steps))
        looped = len(steps) - controller.stages
        if looped > _LONGEST_CYCLE:
            carried = np.maximum(carried, before)
        if looped > _FOLLOWED:
            carried = np.ceil(carried)
        key = (stage, hashlib.sha256(carried.tobytes()).digest())
        if key in first_met:
            cycle_start = first_met[key]
            break
        first_met[key] = len(steps)
        before = carried
        carried, step = reach.after(carried, stage)
        steps.append(step)
    weights = model.discount ** np.arange(len(steps), dtype=float)
    if average:
        assert cycle_start is not None
        weights = (np.arange(len(steps)) >= cycle_start) / (len(steps) - cycle_start)
    elif cycle_start is not None:
        length = len(steps) - cycle_start
        for decision in range(cycle_start, len(steps)):
            laps = math.ceil(min(horizon - decision, 1e200) / length)
            weights[decision] *= total_weight(model.discount**length, float(laps))
    found = np.array(steps)
    low, high, spread = (weights @ found[:, :3]).tolist()
    return Bounds(low, high, spread, float(found[:, 3].max()))


class _Reach:
    """One step of the bounds.

    The upper bounds on probabilities, the `ceilings`, lie in one array. It has the values of one
    node after another, and then each agent's memory states.
    """

    def __init__(self, network: Network, controller: Controller, may_end: bool) -> None:
        self._may_end = may_end
        self._offsets = offsets = np.cumsum([0, *network.sizes, *controller.memory])
        needed = _ancestors(network)
        self._starting = _groups(network, offsets, [*network.states, *network.first_observations])
        needed_in_order = [node for node in network.order if node in needed]
        stepping = _groups(network, offsets, needed_in_order)
        self._drawn = [group for group in stepping if group.places.size]
        self._terms = [group for group in stepping if not group.places.size]
        memories = range(len(network.nodes), offsets.size - 1)
        self._memory = self._places(memories)
        self._first_memory = offsets[memories]
        # What is carried to the next decision. The bounds at `_later` become those at `_sooner`.
        self._carried = self._places([*network.states, *network.first_observations, *memories])
        self._later = self._places([*network.next_states, *network.observations])
        self._sooner = np.setdiff1d(  # `start` is the last value of a first observation
            self._places([*network.states, *network.first_observations]),
            offsets[1:][network.first_observations] - 1,
        )
        by_agent = []
        nodes = zip(network.first_observations, network.actions, memories, strict=True)
        for rules, (observation, action, memory) in zip(rules_of(controller), nodes, strict=True):
            if action in needed:
                by_agent.append(_choices(rules, *offsets[[observation, action, memory]]))
        columns = list(map(np.concatenate, zip(*by_agent, strict=True))) or [offsets[:0]] * 5
        order = np.argsort(columns[0], kind="stable")
        stage, *self._choices = (column[order] for column in columns)
        self._stage_start = np.searchsorted(stage, np.arange(controller.stages + 1))

    def first(self) -> Floats:
        """The bounds of the state, the observations and the memory at the first decision."""
        ceilings = np.zeros(self._offsets[-1] + 1)
        ceilings[self._first_memory] = 1
        for group in self._starting:
            group.draw(ceilings)
        return ceilings[self._carried]

    def after(self, carried: Floats, stage: int) -> tuple[Floats, Floats]:
        """The bounds that the next decision begins with, and the fields of `Bounds` for this."""
        ceilings = np.zeros(self._offsets[-1] + 1)
        ceilings[self._carried] = carried
        span = slice(*self._stage_start[stage : stage + 2])
        observation, memory, target, probability = (column[span] for column in self._choices)
        # A rule is used no more often than its observation occurs, or its memory. An action or a
        # next memory is no likelier than the sum over the rules, or than in any one that is used.
        mass = np.minimum(ceilings[observation], ceilings[memory])
        likeliest = np.zeros(ceilings.size)
        np.maximum.at(likeliest, target, probability * (mass > 0))
        chosen = _tightest(likeliest, [np.bincount(target, mass * probability, ceilings.size)])
        ceilings[self._memory] = 0
        ceilings += chosen
        for group in self._drawn:
            group.draw(ceilings)
        by_group = [group.paid(ceilings, self._may_end) for group in self._terms]
        paid = np.hstack([np.zeros((3, 1)), *by_group])
        chosen[self._sooner] = ceilings[self._later]
        return chosen[self._carried], np.append(paid.sum(axis=1), paid[2].max())

    def _places(self, nodes: Sequence[int]) -> Ints:
        return np.concatenate([np.arange(*self._offsets[number : number + 2]) for number in nodes])


class _NodeGroup:
    """Nodes of one shape, none of which reads another."""

    def __init__(self, network: Network, offsets: Ints, members: Sequence[int]) -> None:
        nodes = [network.nodes[number] for number in members]
        sizes = np.array(network.sizes)
        self.places = offsets[members, None] + np.arange(sizes[members[0]])
        self._tables = [node.table for node in nodes]
        self._is_summed = nodes[0].summed
        parents = np.array([node.parents for node in nodes], int)
        self._sizes = sizes[parents[0]]
        values = np.arange(sizes[parents].max(initial=0))
        # The last place of the array is always 0, and pads the parents that have fewer values.
        self._parents = np.where(values < self._sizes[:, None], offsets[parents, None] + values, -1)

    def draw(self, ceilings: Floats) -> None:
        """Write the bounds of these variables."""
        _, mean = self._rows(ceilings)
        ceilings[self.places] = mean(np.array(self._tables))

    def paid(self, ceilings: Floats, may_end: bool) -> Floats:
        """`[3, terms]`: the low and the high bound of each term's mean, and its spread."""
        possible, mean = self._rows(ceilings)
        signed = np.array(self._tables) * [-1, 1]
        if may_end:  # nothing is paid after the end
            signed = signed.clip(min=0)
        most = np.where(possible[..., None], signed, -np.inf).max(axis=1)
        least = np.where(possible[..., None], signed, np.inf).min(axis=1)
        high = np.minimum(least + mean((signed - least[:, None]).clip(min=0)), most)
        return np.array([-high[:, 0], high[:, 1], most.sum(axis=1)])

    def _rows(self, ceilings: Floats) -> tuple[Bools, _Mean]:
        """Which rows of each table can occur, and how to bound a mean over them."""
        parents = ceilings[self._parents]
        if self._is_summed and self._sizes.size:
            return _summed_rows(parents, len(self._tables[0]))
        unpadded = [parents[:, parent, :size] for parent, size in enumerate(self._sizes)]
        return _joint_rows(unpadded, len(parents))


def _joint_rows(parents: Sequence[Floats], count: int) -> tuple[Bools, _Mean]:
    """The rows of nodes that read each parent. A row is no likelier than any value in it."""
    mass = np.ones((count, 1))
    for parent in parents:
        mass = np.minimum(mass[:, :, None], parent[:, None]).reshape(count, -1)

    def mean(tables: Floats) -> Floats:
        tables = tables * (mass > 0)[..., None]
        # One bound sums over the rows. Each parent gives another: the sum over its values of the
        # largest entry that goes with that value.
        bounds = [np.einsum("nr,nrc->nc", mass, tables)]
        earlier = 1
        for parent in parents:
            by_value = tables.reshape(count, earlier, parent.shape[1], -1, tables.shape[2])
            bounds.append(np.einsum("nv,nvc->nc", parent, by_value.max(axis=(1, 3))))
            earlier *= parent.shape[1]
        return _tightest(tables.max(axis=1), bounds)

    return mass > 0, mean


def _summed_rows(parents: Floats, rows: int) -> tuple[Bools, _Mean]:
    """The rows of nodes that read the sum of their parents.

    The bounds are Markov's inequality, on the sum's distance from its lowest and from its highest.
    """
    values = np.arange(parents.shape[2])
    sums = np.arange(rows)
    lowest = (parents > 0).argmax(axis=2)
    highest = values[-1] - (parents[..., ::-1] > 0).argmax(axis=2)
    possible = (lowest.sum(axis=1)[:, None] <= sums) & (sums <= highest.sum(axis=1)[:, None])

    def mean(tables: Floats) -> Floats:
        tables = tables * possible[..., None]
        bounds = []
        for ends in (lowest, highest):
            distance = (parents * np.abs(values - ends[..., None])).sum(axis=(1, 2))
            steps = np.abs(sums - ends.sum(axis=1)[:, None])[..., None]
            slope = (tables / np.where(steps, steps, np.inf)).max(axis=1)
            bounds.append((tables * (steps == 0)).sum(axis=1) + distance[:, None] * slope)
        return _tightest(tables.max(axis=1), bounds)

    return possible, mean


def _tightest(largest: Floats, bounds: Sequence[Floats | Ints]) -> Floats:
    """The lowest bound on a mean of numbers up to `largest`. It is 0 only where that is."""
    return np.minimum(largest, np.maximum(functools.reduce(np.minimum, bounds), _TINY))


def _choices(
    rules: AgentRules, first_observation: int, first_action: int, first_memory: int
) -> tuple[Ints | Floats, ...]:
    """Columns of stage, observation, memory, action or next memory, and the probability of that.

    All but the first and last hold places in the array of bounds, where the agent's values begin
    at the three places that are given.
    """
    targets = np.append(first_action + rules.action, first_memory + rules.next_memory)
    rows = np.tile(entry_rows(rules.row_start), 2)
    merged = scipy.sparse.csr_array((np.tile(rules.probability, 2), (rows, targets)))
    shape = (rules.stages, rules.observations + 1, rules.memory)
    stage, observation, memory = np.unravel_index(entry_rows(merged.indptr), shape)
    probability = merged.data.clip(max=1)
    return (
        stage,
        first_observation + observation,
        first_memory + memory,
        merged.indices,
        probability,
    )


def _ancestors(network: Network) -> set[int]:
    """The terms, and all that they depend on at the same decision or through earlier ones."""
    sources = dict(zip(network.states, network.next_states, strict=True))
    sources |= dict(zip(network.actions, network.observations, strict=True))
    found = list(network.terms)
    known = set(network.terms)
    for number in found:  # the list grows meanwhile
        fresh = (
            {sources[number]} if number in sources else set(network.nodes[number].parents)
        ) - known
        found += fresh
        known |= fresh
    return known


def _groups(network: Network, offsets: Ints, order: Sequence[int]) -> list[_NodeGroup]:
    """The nodes of `order`, which has parents first, in groups that have parents first."""
    depths: dict[int, int] = {}
    for number in order:
        depths[number] = 1 + max(
            (depths.get(parent, 0) for parent in network.nodes[number].parents), default=0
        )

    def shape(number: int) -> tuple[int, int, bool, list[int]]:
        node = network.nodes[number]
        return (
            depths[number],
            network.sizes[number],
            node.summed,
            [network.sizes[parent] for parent in node.parents],
        )

    groups = []
    for _, alike in itertools.groupby(sorted(order, key=shape), shape):
        members = list(alike)
        size = max(_CELLS // network.nodes[members[0]].table.size, 1)
        groups += [
            _NodeGroup(network, offsets, members[first : first + size])
            for first in range(0, len(members), size)
        ]
    return groups
