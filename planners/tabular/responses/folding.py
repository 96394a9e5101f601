"""Folding fixed teammates into the model, which leaves one agent with a POMDP.

That POMDP's hidden state is a *key*: the model's state, with the action and the next memory that
each teammate has just chosen. Only keys that can occur are listed, so a large memory costs only as
much as the combinations that it really takes part in.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from decpomdp_envs import DecPOMDP
from decpomdp_envs.accessors import first_of, outcomes_of
from decpomdp_envs.controllers.agent_rules import AgentRules
from decpomdp_envs.model.protocols import action_counts, observation_counts
from decpomdp_envs.sparse import Floats, Ints
from planners.runtime.compiling import inlined, kernel
from planners.runtime.value_scale import total_weight

# The columns of the table of agents.
_ACTIONS, _STRIDE, _MEMORY, _UNIT, _FIRST_ROW, _ROWS_A_STAGE = range(6)
_STEEPEST = 100  # the exponent at which weights are cut off


class Unfinished(Exception):
    """The time ran out, or a best response outgrew its memory."""


class Dynamics(NamedTuple):
    """A model's outcomes, with one more row for the start.

    Under a `risk`, the utility `(exp(risk * G) - 1) / risk` is linear in weights that grow with
    each reward. So a response is found as for the mean, on the numbers that `at` gives.
    """

    row_start: Ints
    next_state: Ints
    observation: Ints  # a row of `seen`
    seen: Ints  # [joint observations that occur, agents]
    probability: Floats
    reward: Floats  # [joint action, state], counted from a centre
    actions: tuple[int, ...]
    observations: tuple[int, ...]
    discount: float
    risk: float
    paid: Floats  # [entries] under a risk, counted from the same centre
    usual: float = 0.0  # what good teams earn a stage; counting from it keeps the weights near 1

    @classmethod
    def of(cls, model: DecPOMDP, centre: float, risk: float = 0.0) -> "Dynamics":
        """The outcomes of `model`."""
        table, first, counts = outcomes_of(model), first_of(model), observation_counts(model)
        sights = tuple(count + 1 for count in counts)
        joint, observation = np.unique(table.observation, return_inverse=True)
        return cls(
            np.append(table.row_start, table.row_start[-1] + first.state.size),
            np.append(table.next_state, first.state),
            np.append(observation, joint.size + np.arange(first.state.size)),
            np.vstack((np.transpose(np.unravel_index(joint, counts)), first.observations)).copy(),
            np.append(table.probability, first.probability),
            model.expected_reward - centre,
            action_counts(model),
            sights,
            model.discount,
            risk if abs(risk) > 1e-200 else 0.0,
            table.reward - centre if risk else np.zeros(0),
        )

    def at(self, decision: int) -> "Dynamics":
        """With that decision's weights as `probability`, and its utilities as `reward`."""
        if not self.risk:
            return self
        chances, first = np.split(self.probability, [self.paid.size])
        exponents = self.risk * self.discount**decision * (self.paid - self.usual)
        exponents = exponents.clip(-_STEEPEST, _STEEPEST)
        gains = np.add.reduceat(chances * np.expm1(exponents), self.row_start[:-2]) / self.risk
        weights = np.append(chances * np.exp(exponents), first)
        return self._replace(probability=weights, reward=gains.reshape(self.reward.shape))

    def value(self, utility: float, stages: int) -> float:
        """What a total of the rewards of `at` stands for."""
        if not math.isfinite(utility):
            raise Unfinished
        if not self.risk:
            return utility
        counted = math.log1p(max(self.risk * utility, 1e-12 - 1)) / self.risk
        return counted + self.usual * total_weight(self.discount, stages)


class Stage(NamedTuple):
    """One decision of the POMDP. Row `key * actions + action` lists what can follow."""

    row_start: Ints
    observation: Ints  # [entries]
    following: Ints  # [entries], the number of the next key
    probability: Floats  # [entries]
    reward: Floats  # [keys, actions]
    next_keys: Ints


class Folder:
    """Makes the stages of one agent's POMDP. None may have more than `most_entries` entries."""

    def __init__(
        self, world: Dynamics, team: Sequence[AgentRules], agent: int, most_entries: float
    ) -> None:
        self._world, self._agent, self._most_entries = world, agent, int(most_entries)
        radices = [1 if k == agent else own.actions * own.memory for k, own in enumerate(team)]
        if world.reward.shape[1] * math.prod(radices) >= 2**62:
            raise Unfinished
        rows = np.cumsum([0, *(own.row_start.size for own in team)])
        entries = np.cumsum([0, *(own.action.size for own in team)])
        self._agents = np.array(
            [
                (
                    *(own.actions, math.prod(world.actions[k + 1 :]), own.memory),
                    *(world.reward.shape[1] * math.prod(radices[:k]), rows[k], own.row(1, 0, 0)),
                )
                for k, own in enumerate(team)
            ]
        )
        self._rules = (
            np.concatenate([own.row_start + at for own, at in zip(team, entries, strict=False)]),
            np.concatenate([own.action * own.memory + own.next_memory for own in team]),
            np.concatenate([own.probability for own in team]),
        )

    def start(self) -> Stage:
        """What leads to the first decision, as a stage with one key and one action."""
        return self.stage(np.array([-1]), 0)

    def stages(self, stage_of: Sequence[int], *, keeps_keys: bool = False) -> Iterator[Stage]:
        """The start, and then each decision `t`, which the teammates' stage `stage_of[t]` makes.

        If it `keeps_keys`, a key has the same number at every decision.
        """
        yield (stage := self.start())
        for decision, following in enumerate([*stage_of[1:], None]):
            known = stage.next_keys if keeps_keys else None
            yield (stage := self.stage(stage.next_keys, following, known, decision))

    def rows(self, keys: Ints) -> Ints:
        """`[key, action]`, the row of the model's outcomes that each leads to."""
        states, agents = self._world.reward.shape[1], self._agents
        taken = keys[:, None] // agents[:, _UNIT] // agents[:, _MEMORY] % agents[:, _ACTIONS]
        taken[:, self._agent] = 0
        own = np.arange(agents[self._agent, _ACTIONS]) * agents[self._agent, _STRIDE]
        return np.add.outer(taken @ agents[:, _STRIDE] * states + keys % states, own * states)

    def stage(
        self, keys: Ints, next_stage: int | None, known: Ints | None = None, decision: int = 0
    ) -> Stage:
        """The decision at `keys`, after which the teammates use their stage `next_stage`, if any.

        The next keys begin with those that are `known`.
        """
        known, following = (
            keys[:0] if known is None else known,
            -1 if next_stage is None else next_stage,
        )
        fits, *fields = _fold(
            keys,
            known,
            *self._world.at(decision)[:6],
            self._agents,
            *self._rules,
            self._agent,
            following,
            self._most_entries,
        )
        if not fits:
            raise Unfinished
        return Stage(*fields)


@kernel
def _fold(
    keys: Ints,
    known: Ints,
    row_start: Ints,
    next_state: Ints,
    observation: Ints,
    sight: Ints,
    probability: Floats,
    reward: Floats,
    agents: Ints,
    rule_start: Ints,
    choice: Ints,
    chance: Floats,
    i: int,
    t: int,
    most: int,
) -> tuple[bool, Ints, Ints, Ints, Floats, Floats, Ints]:
    """One pass counts the entries, and a second writes them."""
    N, S, A = agents.shape[0], reward.shape[1], 1 if keys[0] < 0 else agents[i, _ACTIONS]
    start, paid = np.zeros(keys.size * A + 1, np.int64), np.zeros((keys.size, A))
    first_row, rules = np.zeros(N, np.int64), np.zeros(N, np.int64)
    seen = following = new_keys = slots = np.zeros(0, np.int64)
    weight, count, found = np.zeros(0), 0, 0
    is_stochastic = choice.size + N > rule_start.size
    for writes in range(2):
        if writes:
            seen, following = np.empty(count, np.int64), np.empty(count, np.int64)
            weight, new_keys, size = np.empty(count), np.empty(count + known.size, np.int64), 4
            while size < 1.5 * new_keys.size:
                size *= 2
            slots, count = np.zeros(size, np.int64), 0
            for key in known:
                found = max(found, _number(key, slots, new_keys, found) + 1)
        for k in range(keys.size):
            joint, state = 0, keys[k] % S
            for j in range(N):
                first_row[j] = agents[j, _FIRST_ROW] + t * agents[j, _ROWS_A_STAGE]
                if j != i and keys[k] >= 0:
                    action, memory = divmod(keys[k] // agents[j, _UNIT], agents[j, _MEMORY])
                    joint += action % agents[j, _ACTIONS] * agents[j, _STRIDE]
                    first_row[j] += memory
            for a in range(A):
                row = row_start.size - 2
                if keys[k] >= 0:
                    row = (joint + a * agents[i, _STRIDE]) * S + state
                    paid[k, a] = reward[joint + a * agents[i, _STRIDE], state]
                for e in range(row_start[row], row_start[row + 1] if t >= 0 else 0):
                    branches = 1
                    for j in range(N if writes or is_stochastic else 0):
                        if j != i:
                            rules[j] = first_row[j] + sight[observation[e], j] * agents[j, _MEMORY]
                            branches *= rule_start[rules[j] + 1] - rule_start[rules[j]]
                    for branch in range(branches if writes else 0):
                        key, p, rest = next_state[e], probability[e], branch
                        for j in range(N):
                            if j != i:
                                at = rule_start[rules[j]]
                                if rest:
                                    rest, step = divmod(rest, rule_start[rules[j] + 1] - at)
                                    at += step
                                key, p = key + choice[at] * agents[j, _UNIT], p * chance[at]
                        number = _number(key, slots, new_keys, found)
                        seen[count + branch], weight[count + branch] = sight[observation[e], i], p
                        following[count + branch], found = number, max(found, number + 1)
                    count += branches
                start[k * A + a + 1] = count
            if count > most:
                return False, start, seen, following, weight, paid, new_keys
    return True, start, seen, following, weight, paid, new_keys[:found].copy()


@inlined
def _number(key: int, slots: Ints, keys: Ints, count: int) -> int:
    """The key's place in `keys`. A new one is put after the `count` that are there."""
    slot = (key * 0x1E3779B97F4A7C15 >> 29) & (slots.size - 1)
    while slots[slot] and keys[slots[slot] - 1] != key:
        slot = (slot + 1) & (slots.size - 1)
    if not slots[slot]:
        slots[slot], keys[count] = count + 1, key
    return slots[slot] - 1
