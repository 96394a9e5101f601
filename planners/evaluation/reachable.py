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
    model: FactoredDecPOMDP, controller: Controller, horizon: int | float, metric: str | None = None
) -> Bounds:
    """Bounds on the total of a metric, or of the reward. `high <= 0` proves a limit of 0.

    The controller must fit the model and keep its masks.
    """
    network = network_of(model if metric is None else weighted(model, 0.0, {metric: 1.0}))
    reach = _Reach(network, controller, model.has_terminal_states)
    steps, met, cycle = list[Floats](), dict[tuple[int, bytes], int](), None
    carried = before = reach.first()
    while len(steps) < horizon:
        heed_deadline()
        stage, looped = stage_at(controller, len(steps)), len(steps) - controller.stages
        if looped > _FOLLOWED:
            carried = np.ceil(np.maximum(carried, before) if looped > _LONGEST_CYCLE else carried)
        key = (stage, hashlib.sha256(carried.tobytes()).digest())
        if (cycle := met.get(key)) is not None:
            break
        met[key], before = len(steps), carried
        carried, step = reach.after(carried, stage)
        steps.append(step)
    weights = model.discount ** np.arange(len(steps), dtype=float)
    if cycle is not None:
        length = len(steps) - cycle
        for decision in range(cycle, len(steps)):
            laps = math.ceil(min(horizon - decision, 1e200) / length)
            weights[decision] *= total_weight(model.discount**length, float(laps))
    found = np.array(steps)
    low, high, spread = (weights @ found[:, :3]).tolist()
    return Bounds(low, high, spread, float(found[:, 3].max()))


class _Reach:
    """One step of the bounds, which lie in one array, node after node and then each memory."""

    def __init__(self, network: Network, controller: Controller, may_end: bool) -> None:
        self._may_end = may_end
        self._offsets = offsets = np.cumsum([0, *network.sizes, *controller.memory])
        needed = _ancestors(network)
        self._starting = _groups(network, offsets, [*network.states, *network.first_observations])
        stepping = _groups(network, offsets, [v for v in network.order if v in needed])
        self._drawn = [own for own in stepping if own.places.size]
        self._terms = [own for own in stepping if not own.places.size]
        memories = range(len(network.nodes), offsets.size - 1)
        self._memory, self._first_memory = self._places(memories), offsets[memories]
        self._carried = self._places([*network.states, *network.first_observations, *memories])
        self._later = self._places([*network.next_states, *network.observations])
        self._sooner = np.setdiff1d(  # `start` is the last value of a first observation
            self._places([*network.states, *network.first_observations]),
            offsets[1:][network.first_observations] - 1,
        )
        places = zip(network.first_observations, network.actions, memories, strict=True)
        agents = [
            _choices(rules, *offsets[list(own)])
            for rules, own in zip(rules_of(controller), places, strict=True)
            if own[1] in needed
        ]
        columns = [np.concatenate(own) for own in zip(*agents, strict=True)] or [offsets[:0]] * 5
        order = np.argsort(columns[0], kind="stable")
        stage, *self._choices = (own[order] for own in columns)
        self._stage_start = np.searchsorted(stage, np.arange(controller.stages + 1))

    def first(self) -> Floats:
        """The bounds of the state, the observations and the memory at the first decision."""
        chances = np.zeros(self._offsets[-1] + 1)
        chances[self._first_memory] = 1
        for group in self._starting:
            group.draw(chances)
        return chances[self._carried]

    def after(self, carried: Floats, stage: int) -> tuple[Floats, Floats]:
        """The same at the next decision, and the fields of `Bounds` for this one."""
        chances = np.zeros(self._offsets[-1] + 1)
        chances[self._carried] = carried
        span = slice(*self._stage_start[stage : stage + 2])
        seen, held, target, probability = (own[span] for own in self._choices)
        mass, likeliest = np.minimum(chances[seen], chances[held]), np.zeros(chances.size)
        np.maximum.at(likeliest, target, probability * (mass > 0))
        chosen = _tightest(likeliest, [np.bincount(target, mass * probability, chances.size)])
        chances[self._memory] = 0
        chances += chosen
        for group in self._drawn:
            group.draw(chances)
        paid = np.hstack([np.zeros((3, 1)), *(g.paid(chances, self._may_end) for g in self._terms)])
        chosen[self._sooner] = chances[self._later]
        return chosen[self._carried], np.append(paid.sum(axis=1), paid[2].max())

    def _places(self, nodes: Sequence[int]) -> Ints:
        return np.concatenate([np.arange(*self._offsets[v : v + 2]) for v in nodes])


class _Group:
    """Nodes of one shape, none of which reads another."""

    def __init__(self, network: Network, offsets: Ints, members: Sequence[int]) -> None:
        nodes, sizes = [network.nodes[v] for v in members], np.array(network.sizes)
        self.places = offsets[members, None] + np.arange(sizes[members[0]])
        self._tables, self._is_summed = [own.table for own in nodes], nodes[0].summed
        parents = np.array([own.parents for own in nodes], int)
        self._sizes, values = sizes[parents[0]], np.arange(sizes[parents].max(initial=0))
        # The last place of the array is always 0, and pads the parents that have fewer values.
        self._parents = np.where(values < self._sizes[:, None], offsets[parents, None] + values, -1)

    def draw(self, chances: Floats) -> None:
        """Write the bounds of these variables."""
        _, mean = self._rows(chances)
        chances[self.places] = mean(np.array(self._tables))

    def paid(self, chances: Floats, may_end: bool) -> Floats:
        """`[3, terms]`: the low and the high bound of each term's mean, and its spread."""
        possible, mean = self._rows(chances)
        signed = np.array(self._tables) * [-1, 1]
        if may_end:  # nothing is paid after the end
            signed = signed.clip(min=0)
        most = np.where(possible[..., None], signed, -np.inf).max(axis=1)
        least = np.where(possible[..., None], signed, np.inf).min(axis=1)
        high = np.minimum(least + mean((signed - least[:, None]).clip(min=0)), most)
        return np.array([-high[:, 0], high[:, 1], most.sum(axis=1)])

    def _rows(self, chances: Floats) -> tuple[Bools, _Mean]:
        """Which rows of each table can occur, and how to bound a mean over them."""
        parents = chances[self._parents]
        if self._is_summed and self._sizes.size:
            return _summed_rows(parents, len(self._tables[0]))
        return _joint_rows([parents[:, k, :n] for k, n in enumerate(self._sizes)], len(parents))


def _joint_rows(parents: Sequence[Floats], count: int) -> tuple[Bools, _Mean]:
    """A row is no likelier than the value of any one parent."""
    mass = np.ones((count, 1))
    for own in parents:
        mass = np.minimum(mass[:, :, None], own[:, None]).reshape(count, -1)

    def mean(tables: Floats) -> Floats:
        tables = tables * (mass > 0)[..., None]
        bounds, earlier = [np.einsum("nr,nrc->nc", mass, tables)], 1
        for own in parents:
            by_value = tables.reshape(count, earlier, own.shape[1], -1, tables.shape[2])
            bounds.append(np.einsum("nv,nvc->nc", own, by_value.max(axis=(1, 3))))
            earlier *= own.shape[1]
        return _tightest(tables.max(axis=1), bounds)

    return mass > 0, mean


def _summed_rows(parents: Floats, rows: int) -> tuple[Bools, _Mean]:
    """Markov's inequality, on the distance of the sum from its lowest and from its highest."""
    values, sums = np.arange(parents.shape[2]), np.arange(rows)
    lowest = (parents > 0).argmax(axis=2)
    highest = values[-1] - (parents[..., ::-1] > 0).argmax(axis=2)
    possible = (lowest.sum(axis=1)[:, None] <= sums) & (sums <= highest.sum(axis=1)[:, None])

    def mean(tables: Floats) -> Floats:
        tables, bounds = tables * possible[..., None], []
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


def _choices(rules: AgentRules, seen: int, action: int, memory: int) -> tuple[Ints | Floats, ...]:
    """Entries of stage, observation, memory, action or next memory, and its probability.

    `seen`, `action` and `memory` are the places of the agent's first values.
    """
    targets = np.append(action + rules.action, memory + rules.next_memory)
    rows = np.tile(entry_rows(rules.row_start), 2)
    merged = scipy.sparse.csr_array((np.tile(rules.probability, 2), (rows, targets)))
    shape = (rules.stages, rules.observations + 1, rules.memory)
    stage, sight, held = np.unravel_index(entry_rows(merged.indptr), shape)
    return stage, seen + sight, memory + held, merged.indices, merged.data.clip(max=1)


def _ancestors(network: Network) -> set[int]:
    """The terms, and all that they depend on at the same decision or through earlier ones."""
    sources = dict(zip(network.states, network.next_states, strict=True))
    sources |= dict(zip(network.actions, network.observations, strict=True))
    found, known = list(network.terms), set(network.terms)
    for v in found:  # the list grows meanwhile
        fresh = ({sources[v]} if v in sources else set(network.nodes[v].parents)) - known
        found += fresh
        known |= fresh
    return known


def _groups(network: Network, offsets: Ints, order: Sequence[int]) -> list[_Group]:
    """The nodes of `order`, which has parents first, in groups that have parents first."""
    depths: dict[int, int] = {}
    for v in order:
        depths[v] = 1 + max((depths.get(own, 0) for own in network.nodes[v].parents), default=0)

    def shape(v: int) -> tuple[int, int, bool, list[int]]:
        node = network.nodes[v]
        return depths[v], network.sizes[v], node.summed, [network.sizes[p] for p in node.parents]

    groups = []
    for _, alike in itertools.groupby(sorted(order, key=shape), shape):
        members = list(alike)
        size = max(_CELLS // network.nodes[members[0]].table.size, 1)
        groups += [
            _Group(network, offsets, members[k : k + size]) for k in range(0, len(members), size)
        ]
    return groups
