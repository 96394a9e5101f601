"""Exact values on a model with independent parts, at a cost that is linear in their number.

A forward pass over each part gives the means of its features at every stage. A term that reads
several parts is then a product along its automaton.
"""

import math
from collections.abc import Sequence

import numpy as np

from decpomdp_envs import Controller, InputError, TooLargeError
from decpomdp_envs.accessors import first_of, outcomes_of, rules_of, stage_at
from decpomdp_envs.controllers.agent_rules import AgentRules
from decpomdp_envs.model.factored.independent.decomposition import Decomposition, Kind
from decpomdp_envs.model.protocols import observation_counts
from decpomdp_envs.sparse import Bools, Floats, Ints
from planners.evaluation.forward import require_room
from planners.evaluation.infinite import SMALLEST_WEIGHT, cut_horizon
from planners.runtime.budget import heed_deadline
from planners.runtime.compiling import kernel
from planners.runtime.value_scale import total_weight

_ROUNDING = 1e-17  # a smaller share of a total cannot change a float64
_SETTLED = 1e-14  # the share by which a probability may differ, and still count as repeated
_BLOCK = 60  # decisions at a time; many short cycles divide it
_MOST_DECISIONS = 20_000_000  # that are followed one by one
_PATIENCE = 200_000  # decisions, over all walks, in which a longer horizon must begin to repeat
_LEAST_PATIENCE = 6000  # for each walk
_ACTIONS, _MEMORY, _SIGHTS, _FIRST_ROW = range(4)  # the columns of the table of agents


def totals(
    parts: Decomposition, controller: Controller, discount: float, horizon: int | float
) -> Floats:
    """The mean discounted total of the reward, and then of each metric.

    A long horizon ends early, once the most that its remainder can pay is lost in the rounding of
    every total, or once the parts only repeat themselves.
    """
    walks = _walks(parts, controller)
    distinct = list(dict.fromkeys(walks))
    largest = _largest_amounts(parts)
    total = np.zeros(len(parts.totals))
    cycle, decision = None, 0
    while decision < horizon:
        most_left = largest * discount**decision * total_weight(discount, horizon - decision)
        if (most_left <= _ROUNDING * np.abs(total)).all() or discount**decision < SMALLEST_WEIGHT:
            break
        if cycle is not None and cycle.has_closed(most_left, total):
            laps = math.inf if horizon == math.inf else (horizon - decision) // cycle.length
            total += cycle.earned * _weight_of_laps(discount, cycle.length, laps)
            if laps == math.inf:
                break
            decision += int(laps) * cycle.length
            cycle = None
            continue
        # As in Brent's method, ever longer stretches are tried, so a cycle of any length is found.
        if decision >= controller.stages and (cycle is None or 2 * cycle.length > decision):
            cycle = _Cycle(distinct, total.size)
            if decision - controller.stages > max(_PATIENCE / len(distinct), _LEAST_PATIENCE):
                _require_an_end(decision, discount, horizon)
        block = _block(controller, decision, horizon)
        amounts = _amounts(parts, walks, _stages(controller, block))
        earned = amounts @ discount ** np.array(block, float)
        if cycle is not None:
            cycle.extend(amounts, earned)
        total += earned
        decision = block.stop
    return total


def visits(parts: Decomposition, controller: Controller, decisions: int | float) -> list[Floats]:
    """For each agent, how often it uses each `[stage, observation, memory]` in that many decisions.

    Over an infinite horizon, it ends once nothing new can be reached.
    """
    return _visits(parts, controller, decisions, ends_early=decisions == math.inf)


def used_rules(parts: Decomposition, controller: Controller, decisions: int | float) -> list[Bools]:
    """For each agent, whether it may use each `[stage, observation, memory]`."""
    return [counts > 0 for counts in _visits(parts, controller, decisions, ends_early=True)]


def _visits(
    parts: Decomposition, controller: Controller, decisions: int | float, *, ends_early: bool
) -> list[Floats]:
    walks = _walks(parts, controller)
    for walk in dict.fromkeys(walks):
        reached: set[int] = set()
        decision = 0
        while decision < decisions:
            if ends_early and decision >= controller.stages:
                if reached.issuperset(keys := walk.keys.tolist()):
                    break
                reached.update(keys)
            block = _block(controller, decision, decisions)
            walk.advance(_stages(controller, block))
            decision = block.stop
    by_agent = {
        agent: counts
        for agents, walk in zip(parts.agents, walks, strict=True)
        for agent, counts in zip(agents, walk.visits(), strict=False)
    }
    return [by_agent[agent] for agent in range(controller.num_agents)]


class _Cycle:
    """A stretch of whole laps, which all later stretches may turn out to repeat.

    Attributes:
        length: Its decisions so far.
        earned: What they added to each total.
    """

    def __init__(self, walks: Sequence["_Walk"], totals: int) -> None:
        self._starts = [(walk, walk.keys, walk.mass) for walk in walks]
        self._pays = np.zeros(totals, bool)
        self.length = 0
        self.earned = np.zeros(totals)

    def extend(self, amounts: Floats, earned: Floats) -> None:
        self._pays |= amounts.any(axis=1)
        self.length += amounts.shape[1]
        self.earned += earned

    def has_closed(self, most_left: Floats, total: Floats) -> bool:
        """Whether repeating it errs by no more than rounding does.

        If no probability has grown over the stretch, none ever will, so nothing new can occur.
        Probability that is still fading may be tiny and yet pay much, so it is weighed with the
        most that the remainder can pay.
        """
        fading = 0.0
        for walk, keys, mass in self._starts:
            _, place = np.unique(np.append(keys, walk.keys), return_inverse=True)
            before = np.bincount(place[: keys.size], mass, place.size)
            after = np.bincount(place[keys.size :], walk.mass, place.size)
            if (after > (1 + _SETTLED) * before + SMALLEST_WEIGHT).any():
                return False
            fading += before[after < (1 - _SETTLED) * before - SMALLEST_WEIGHT].sum()
        return bool((fading * most_left <= _SETTLED * np.abs(total))[self._pays].all())


def _weight_of_laps(discount: float, length: int, laps: int | float) -> float:
    """The weight of that many more laps, as a multiple of that of the lap before them."""
    all_laps = total_weight(discount, laps * length)
    return discount**length * all_laps / total_weight(discount, length)


def _require_an_end(done: int, discount: float, horizon: int | float) -> None:
    """Refuse a horizon that is too long to follow to its end."""
    needed = horizon if discount == 1 else min(horizon, cut_horizon(discount, _ROUNDING))
    if needed - done > _MOST_DECISIONS:
        # Tables solve an infinite horizon at once, so `evaluate` may go on to them.
        raise (TooLargeError if horizon == math.inf else InputError)(
            f"the model's parts do not repeat themselves within {done:,} decisions, so an exact "
            f"value would have to follow {needed:,}; use a shorter horizon or a lower discount"
        )


def _largest_amounts(parts: Decomposition) -> Floats:
    """The most that one stage can add to each total, or take from it."""
    count = len(parts.totals)
    by_kind = np.zeros((len(parts.kinds), count))
    for largest, kind in zip(by_kind, parts.kinds, strict=True):
        _, column, amount = kind.features
        np.maximum.at(largest, column[column < count], np.abs(amount[column < count]))
    shared = np.abs(parts.shared_range).max(axis=1)
    return np.asarray(by_kind[list(parts.kind_of)].sum(axis=0) + shared)


def _amounts(parts: Decomposition, walks: Sequence["_Walk"], stages: Ints) -> Floats:
    """Advance each part by these stages. Returns the mean amounts, `[totals, decisions]`."""
    found = {walk: walk.advance(stages) for walk in dict.fromkeys(walks)}
    features = np.vstack([found[walk] for walk in walks])
    amounts: Floats = features[parts.offsets[:-1, None] + np.arange(len(parts.totals))].sum(axis=0)
    for coupling in parts.couplings:
        heed_deadline()
        amounts[coupling.total] += _contracted(features, coupling.columns, *coupling.automaton)
    return amounts


def _block(controller: Controller, first: int, decisions: int | float) -> range:
    """The decisions that are made together: some of the stages, and after those whole laps."""
    if first < controller.stages:
        return range(first, int(min(first + _BLOCK, controller.stages, decisions)))
    lap = controller.stages - (controller.loop_to or 0)
    length = math.lcm(lap, _BLOCK) if lap <= _BLOCK else lap
    return range(first, int(min(first + length, decisions)))


def _stages(controller: Controller, block: range) -> Ints:
    return np.array([stage_at(controller, decision) for decision in block])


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
        keys: The combinations that can occur now.
        mass: The probability of each.
    """

    def __init__(self, kind: Kind, team: Sequence[AgentRules]) -> None:
        self._kind, self._team = kind, team
        table, first, states = outcomes_of(kind.model), first_of(kind.model), len(kind.model.states)
        sights = [own.observations + 1 for own in team]
        cases = states * max(math.prod(sights), math.prod(own.actions for own in team))
        self._size = cases * math.prod(own.memory for own in team)
        require_room(32 * self._size)
        seen = np.indices(observation_counts(kind.model)).reshape(len(team), -1)
        self._arrival = states * np.ravel_multi_index(tuple(seen), sights)
        self._outcomes = table[:4]
        self.keys = states * np.ravel_multi_index(tuple(first.observations.T), sights) + first.state
        self.mass = first.probability.copy()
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
        self.keys, mass = _advance(
            *(self.keys, self.mass, stages, np.column_stack((sizes, self._rows[:-1])), *rules),
            *(len(self._kind.model.states), *self._outcomes, self._arrival, *self._kind.features),
            *(*scratch, features, self._visits),
        )
        self.mass = mass / mass.sum()  # or rounding would drift, and nothing would ever repeat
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
) -> tuple[Ints, Floats]:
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
    after = np.empty(count)
    for n in range(count):
        after[n] = mass[0, listed[0, n]]
    return listed[0, :count].copy(), after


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
