"""Exact values on a model with independent parts, at a cost that is linear in their number.

A forward pass over each part gives the means of its features at every stage. A term that reads
several parts is then a product along its automaton.
"""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from decpomdp_envs import Controller
from decpomdp_envs.accessors import first_of, outcomes_of, rules_of, stage_at
from decpomdp_envs.controllers.agent_rules import AgentRules
from decpomdp_envs.model.factored.independent.decomposition import Decomposition, Kind
from decpomdp_envs.model.protocols import observation_counts
from decpomdp_envs.sparse import Floats, Ints
from planners.evaluation.forward import require_room
from planners.evaluation.infinite import cut_horizon
from planners.runtime.budget import heed_deadline
from planners.runtime.compiling import kernel

_ROUNDING = 1e-17  # stages with less than this share of the weight cannot change a float64
_SETTLED = 1e-15  # the most that a distribution moves in a block, once it only repeats
_BLOCK = 60  # decisions at a time; many short cycles divide it
_ACTIONS, _MEMORY, _SIGHTS, _FIRST_ROW = range(4)  # the columns of the table of agents


def totals(
    parts: Decomposition, controller: Controller, discount: float, horizon: int | float
) -> Floats:
    """The mean discounted total of the reward, and then of each metric."""
    walks = _walks(parts, controller)
    distinct, count, total = list(dict.fromkeys(walks)), len(parts.totals), 0.0
    decisions = int(horizon) if horizon < math.inf else cut_horizon(discount, _ROUNDING)
    for block in _blocks(controller, decisions):
        stages = np.array([stage_at(controller, decision) for decision in block])
        found = {walk: walk.advance(stages) for walk in distinct}
        features = np.vstack([found[walk] for walk in walks])
        amounts = features[parts.offsets[:-1, None] + np.arange(count)].sum(axis=0)
        for coupling in parts.couplings:
            heed_deadline()
            amounts[coupling.total] += _contracted(features, coupling.columns, *coupling.automaton)
        earned = (amounts * discount ** np.array(block, float)).sum(axis=1)
        repeats = horizon == math.inf and block.start >= controller.stages
        if repeats and block.stop < decisions and all(own.moved <= _SETTLED for own in distinct):
            return total + earned / -math.expm1(len(block) * math.log(discount))
        total = total + earned
    return np.asarray(total)


def visits(parts: Decomposition, controller: Controller, decisions: int | float) -> list[Floats]:
    """For each agent, how often it uses each `[stage, observation, memory]` in that many decisions.

    Over an infinite horizon, it ends once nothing new can be reached.
    """
    walks = _walks(parts, controller)
    for walk in dict.fromkeys(walks):
        reached: set[int] = set()
        for block in _blocks(controller, int(min(decisions, 2**62))):
            if decisions == math.inf and block.start >= controller.stages:
                if reached.issuperset(keys := walk.keys.tolist()):
                    break
                reached.update(keys)
            walk.advance(np.array([stage_at(controller, decision) for decision in block]))
    by_agent = {
        agent: own
        for agents, walk in zip(parts.agents, walks, strict=True)
        for agent, own in zip(agents, walk.visits(), strict=False)
    }
    return [by_agent[agent] for agent in range(controller.num_agents)]


def _blocks(controller: Controller, decisions: int) -> Iterator[range]:
    """The stages in blocks, and then blocks of whole laps."""
    stages = min(controller.stages, decisions)
    lap = controller.stages - (controller.loop_to or 0)
    length = math.lcm(lap, _BLOCK) if lap <= _BLOCK else lap
    starts = itertools.chain(range(0, stages, _BLOCK), range(stages, decisions, length))
    return itertools.starmap(range, itertools.pairwise(itertools.chain(starts, [decisions])))


def _walks(parts: Decomposition, controller: Controller) -> list["_Walk"]:
    """One for each part. Alike parts with the same rules share theirs."""
    rules, known, walks = rules_of(controller), dict[tuple[int, ...], _Walk](), []
    for agents, kind in zip(parts.agents, parts.kind_of, strict=True):
        if (key := (kind, *(id(rules[agent]) for agent in agents))) not in known:
            team = [rules[agent].trimmed() for agent in agents]
            if not team:
                idle = np.zeros((controller.stages, 2, 1), np.int64)
                team = [AgentRules.from_choices(idle, idle, 1)]
            known[key] = _Walk(parts.kinds[kind], team)
        walks.append(known[key])
    return walks


class _Walk:
    """The distribution over one part's joint memory, joint observation and state, in that order.

    Attributes:
        moved: The total change in the probabilities, over the last `advance`.
    """

    def __init__(self, kind: Kind, team: Sequence[AgentRules]) -> None:
        self._kind, self._team, self.moved = kind, team, math.inf
        table, first, states = outcomes_of(kind.model), first_of(kind.model), len(kind.model.states)
        sights = [own.observations + 1 for own in team]
        cases = states * max(math.prod(sights), math.prod(own.actions for own in team))
        self._size = cases * math.prod(own.memory for own in team)
        require_room(32 * self._size)
        seen = np.indices(observation_counts(kind.model)).reshape(len(team), -1)
        self._arrival = states * np.ravel_multi_index(tuple(seen), sights)
        self._outcomes = table[:4]
        self.keys = states * np.ravel_multi_index(tuple(first.observations.T), sights) + first.state
        self._mass = first.probability.copy()
        self._rows = np.cumsum([0, *(own.row_start.size for own in team)])
        self._visits = np.zeros(self._rows[-1])

    def advance(self, stages: Ints) -> Floats:
        """Make a decision with each stage's rules. Returns `[features, decisions]`."""
        heed_deadline()
        team, features = self._team, np.zeros((self._kind.width, stages.size))
        sizes = [(own.actions, own.memory, own.observations + 1) for own in team]
        entries = np.cumsum([0, *(own.action.size for own in team)])
        rules = (
            np.concatenate([own.row_start + at for own, at in zip(team, entries, strict=False)]),
            *map(
                np.concatenate,
                zip(*((o.action, o.next_memory, o.probability) for o in team), strict=True),
            ),
        )
        scratch = (np.zeros((2, self._size)), np.empty((2, self._size), np.int64))
        self.keys, self._mass, self.moved = _advance(
            *(self.keys, self._mass, stages, np.column_stack((sizes, self._rows[:-1])), *rules),
            *(len(self._kind.model.states), *self._outcomes, self._arrival, *self._kind.features),
            *(*scratch, features, self._visits),
        )
        return features

    def visits(self) -> list[Floats]:
        return [
            self._visits[first : end - 1].reshape(own.stages, -1, own.memory)
            for own, first, end in zip(self._team, self._rows, self._rows[1:], strict=False)
        ]


@kernel
def _advance(
    keys: Ints,
    chances: Floats,
    stages: Ints,
    agents: Ints,
    rule_start: Ints,
    action: Ints,
    next_memory: Ints,
    rule_chance: Floats,
    S: int,
    row_start: Ints,
    next_state: Ints,
    observation: Ints,
    probability: Floats,
    arrival: Ints,
    feature_start: Ints,
    feature: Ints,
    amount: Floats,
    mass: Floats,
    listed: Ints,
    features: Floats,
    visits: Floats,
) -> tuple[Ints, Floats, float]:
    """Row 0 of `mass` is before a decision. Row 1 is after it, by memory, action and state."""
    N, R, Y, count = agents.shape[0], row_start.size - 1, 1, keys.size
    rows = np.zeros(N, np.int64)
    for i in range(N):
        Y *= agents[i, _SIGHTS]
    for n in range(count):
        listed[0, n], mass[0, keys[n]] = keys[n], chances[n]
    for t in range(stages.size):
        decided = 0
        for n in range(count):
            key, branches = listed[0, n], 1
            p, mass[0, key] = mass[0, key], 0.0
            z, y = divmod(key // S, Y)
            for i in range(N - 1, -1, -1):
                z, held = divmod(z, agents[i, _MEMORY])
                y, seen = divmod(y, agents[i, _SIGHTS])
                row = (stages[t] * agents[i, _SIGHTS] + seen) * agents[i, _MEMORY] + held
                rows[i] = agents[i, _FIRST_ROW] + row
                visits[rows[i]] += p
                branches *= rule_start[rows[i] + 1] - rule_start[rows[i]]
            for branch in range(branches):
                q, z, a, rest = p, 0, 0, branch
                for i in range(N):
                    e = rule_start[rows[i]]
                    if rest:
                        rest, step = divmod(rest, rule_start[rows[i] + 1] - e)
                        e += step
                    z = z * agents[i, _MEMORY] + next_memory[e]
                    a, q = a * agents[i, _ACTIONS] + action[e], q * rule_chance[e]
                cell = z * R + a * S + key % S
                if q > 0 and mass[1, cell] == 0:
                    listed[1, decided], decided = cell, decided + 1
                mass[1, cell] += q
        count = 0
        for n in range(decided):
            z, row = divmod(listed[1, n], R)
            p, mass[1, listed[1, n]] = mass[1, listed[1, n]], 0.0
            for e in range(feature_start[row], feature_start[row + 1]):
                features[feature[e], t] += p * amount[e]
            for e in range(row_start[row], row_start[row + 1]):
                key, q = z * Y * S + arrival[observation[e]] + next_state[e], p * probability[e]
                if q > 0 and mass[0, key] == 0:
                    listed[0, count], count = key, count + 1
                mass[0, key] += q
    after, moved = np.empty(count), 0.0
    for n in range(count):
        after[n] = mass[0, listed[0, n]]
    for n in range(keys.size):
        moved += 2 * max(chances[n] - mass[0, keys[n]], 0.0)
    return listed[0, :count].copy(), after, moved


@kernel
def _contracted(
    features: Floats,
    columns: Ints,
    spans: Ints,
    states: Ints,
    source: Ints,
    symbol: Ints,
    target: Ints,
    weight: Floats,
    amount: Floats,
) -> Floats:
    """What a term pays at each stage, on average."""
    T = features.shape[1]
    before, paid = np.ones((1, T)), np.zeros(T)
    for k in range(columns.size):
        after = np.zeros((states[k + 1], T))
        for e in range(spans[k, 0], spans[k, 1]):
            old, new, chance = before[source[e]], after[target[e]], features[columns[k] + symbol[e]]
            for t in range(T):
                new[t] += weight[e] * chance[t] * old[t]
        before = after
    for state in range(amount.size):
        for t in range(T):
            paid[t] += amount[state] * before[state, t]
    return paid
