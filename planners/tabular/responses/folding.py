"""Folding fixed teammates into the model, which leaves one agent with a POMDP.

That POMDP's hidden state is a *key*: the model's state, with the action and the next memory that
each teammate has just chosen. Those determine all that the teammates will do, so the process over
keys is Markov. Only keys that can occur are listed, so a large memory costs only as much as the
combinations that it really takes part in.

A key is written as one number. Its lowest digit is the state, and each further digit is one
teammate's choice, as `choices` encodes it.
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

START_KEY = -1  # the one key before the first decision
_NO_STAGE = -1  # what follows the last decision
_STEEPEST = 100  # the exponent at which weights are cut off


class Unfinished(Exception):
    """The time ran out, or a best response outgrew its memory."""


class OutcomeRows(NamedTuple):
    """Row `joint action * states + state` lists what can follow, and the last row the start."""

    row_start: Ints  # [rows + 1]
    next_state: Ints  # [entries]
    joint_observation: Ints  # [entries], a row of `agent_observation`
    agent_observation: Ints  # [joint observations that occur, agents]
    probability: Floats  # [entries]
    reward: Floats  # [joint action, state], counted from a centre


class Dynamics(NamedTuple):
    """A model as best responses read it.

    Under a `risk`, the utility `(exp(risk * G) - 1) / risk` is linear in weights that grow with
    each reward. So a response is found as for the mean, on the numbers that `at` gives.
    """

    outcomes: OutcomeRows
    actions: tuple[int, ...]  # how many each agent has
    observations: tuple[int, ...]  # how many each agent has, with `start`
    discount: float
    risk: float
    entry_reward: Floats  # [entries but the start's], from the same centre; empty without a risk
    usual_reward: float = 0.0  # of good teams per stage; counting from it keeps the weights near 1

    @classmethod
    def of(cls, model: DecPOMDP, centre: float, risk: float = 0.0) -> "Dynamics":
        """The dynamics of `model`, with its rewards counted from `centre`."""
        table = outcomes_of(model)
        first = first_of(model)
        counts = observation_counts(model)
        occurring, joint_observation = np.unique(table.observation, return_inverse=True)
        by_agent = np.transpose(np.unravel_index(occurring, counts))
        outcomes = OutcomeRows(
            np.append(table.row_start, table.row_start[-1] + first.state.size),
            np.append(table.next_state, first.state),
            np.append(joint_observation, occurring.size + np.arange(first.state.size)),
            np.vstack((by_agent, first.observations)).copy(),
            np.append(table.probability, first.probability),
            model.expected_reward - centre,
        )
        return cls(
            outcomes,
            action_counts(model),
            tuple(count + 1 for count in counts),
            model.discount,
            risk if abs(risk) > 1e-200 else 0.0,
            table.reward - centre if risk else np.zeros(0),
        )

    @property
    def states(self) -> int:
        """The number of the model's states."""
        return self.outcomes.reward.shape[1]

    def at(self, decision: int) -> OutcomeRows:
        """The outcomes of a decision. Under a risk they hold its weights and its utilities."""
        outcomes = self.outcomes
        if not self.risk:
            return outcomes
        chances, start_chances = np.split(outcomes.probability, [self.entry_reward.size])
        exponents = self.risk * self.discount**decision * (self.entry_reward - self.usual_reward)
        exponents = exponents.clip(-_STEEPEST, _STEEPEST)
        gains = np.add.reduceat(chances * np.expm1(exponents), outcomes.row_start[:-2]) / self.risk
        weights = np.append(chances * np.exp(exponents), start_chances)
        return outcomes._replace(probability=weights, reward=gains.reshape(outcomes.reward.shape))

    def value(self, utility: float, stages: int) -> float:
        """The value that a total of the rewards of `at` stands for."""
        if not math.isfinite(utility):
            raise Unfinished
        if not self.risk:
            return utility
        above_usual = math.log1p(max(self.risk * utility, 1e-12 - 1)) / self.risk
        return above_usual + self.usual_reward * total_weight(self.discount, stages)


class Stage(NamedTuple):
    """One decision of the POMDP. Row `key * actions + action` lists what can follow.

    Each decision numbers its keys from 0.
    """

    row_start: Ints  # [keys * actions + 1]
    observation: Ints  # [entries]
    following: Ints  # [entries], the number of the next key
    probability: Floats  # [entries]
    reward: Floats  # [keys, actions]
    next_keys: Ints  # [next keys], the key that each number stands for


class _TeamArrays(NamedTuple):
    """All agents' rules, end to end. A rule is one stage, observation and memory state."""

    actions: Ints  # [agents]
    memory: Ints  # [agents]
    action_unit: Ints  # [agents], the place value of the action in a joint action
    key_unit: Ints  # [agents], the place value of the choice in a key
    first_rule: Ints  # [agents]
    rules_per_stage: Ints  # [agents]
    rule_start: Ints  # [rules + agents], since each agent's rules have an end too
    choice: Ints  # [entries]
    chance: Floats  # [entries]

    @classmethod
    def of(cls, dynamics: Dynamics, team: Sequence[AgentRules], responder: int) -> "_TeamArrays":
        radices = [rules.actions * rules.memory for rules in team]
        radices[responder] = 1
        if dynamics.states * math.prod(radices) >= 2**62:
            raise Unfinished
        agents = range(len(team))
        first_entry = np.cumsum([0, *(rules.action.size for rules in team)])
        return cls(
            np.array([rules.actions for rules in team]),
            np.array([rules.memory for rules in team]),
            np.array([math.prod(dynamics.actions[agent + 1 :]) for agent in agents]),
            np.array([dynamics.states * math.prod(radices[:agent]) for agent in agents]),
            np.cumsum([0, *(rules.row_start.size for rules in team[:-1])]),
            np.array([rules.row(1, 0, 0) for rules in team]),
            np.concatenate([team[agent].row_start + first_entry[agent] for agent in agents]),
            np.concatenate([rules.action * rules.memory + rules.next_memory for rules in team]),
            np.concatenate([rules.probability for rules in team]),
        )


class Folder:
    """Makes the stages of one agent's POMDP. None may have more than `most_entries` entries."""

    def __init__(
        self, dynamics: Dynamics, team: Sequence[AgentRules], agent: int, most_entries: float
    ) -> None:
        self._dynamics = dynamics
        self._team = _TeamArrays.of(dynamics, team, agent)
        self._agent = agent
        self._most_entries = int(most_entries)

    def start(self) -> Stage:
        """What leads to the first decision, as a stage with one key and one action."""
        return self.stage(np.array([START_KEY]), 0)

    def stages(self, stage_of: Sequence[int], *, keeps_keys: bool = False) -> Iterator[Stage]:
        """The start, and then each decision `t`, which the teammates' stage `stage_of[t]` makes.

        If it `keeps_keys`, a key has the same number at every decision.
        """
        stage = self.start()
        yield stage
        for decision, next_stage in enumerate([*stage_of[1:], None]):
            known = stage.next_keys if keeps_keys else None
            stage = self.stage(stage.next_keys, next_stage, known, decision)
            yield stage

    def rows(self, keys: Ints) -> Ints:
        """The row of the model's outcomes that each `[key, action]` leads to."""
        team = self._team
        states = self._dynamics.states
        taken = keys[:, None] // team.key_unit // team.memory % team.actions
        taken[:, self._agent] = 0
        by_key = taken @ team.action_unit * states + keys % states
        by_action = np.arange(team.actions[self._agent]) * team.action_unit[self._agent] * states
        return np.add.outer(by_key, by_action)

    def stage(
        self, keys: Ints, next_stage: int | None, known: Ints | None = None, decision: int = 0
    ) -> Stage:
        """The decision at `keys`, after which the teammates use their stage `next_stage`, if any.

        The next keys begin with those that are `known`.
        """
        fits, *fields = _fold(
            self._dynamics.at(decision),
            self._team,
            self._agent,
            keys,
            keys[:0] if known is None else known,
            _NO_STAGE if next_stage is None else next_stage,
            self._most_entries,
        )
        if not fits:
            raise Unfinished
        return Stage(*fields)


@kernel
def _fold(
    outcomes: OutcomeRows,
    team: _TeamArrays,
    responder: int,
    keys: Ints,
    known: Ints,
    next_stage: int,
    most_entries: int,
) -> tuple[bool, Ints, Ints, Ints, Floats, Floats, Ints]:
    """Whether the stage fits, and the fields of a `Stage`.

    An entry is an outcome of the model with one *branch*: a choice of each teammate after what it
    then observes. One pass counts the entries, and a second writes them.
    """
    outcome_start, next_state, joint_observation, agent_observation, chance, model_reward = outcomes
    agents = team.actions.size
    states = model_reward.shape[1]
    actions = 1 if keys[0] == START_KEY else team.actions[responder]
    is_stochastic = team.choice.size + agents > team.rule_start.size
    row_start = np.zeros(keys.size * actions + 1, np.int64)
    reward = np.zeros((keys.size, actions))
    observation = following = next_keys = slots = np.zeros(0, np.int64)
    probability = np.zeros(0)
    memory_rule = np.zeros(agents, np.int64)  # each teammate's next rule, were it to observe 0
    rule = np.zeros(agents, np.int64)
    entries = key_count = 0
    for is_writing in range(2):
        if is_writing:
            observation = np.empty(entries, np.int64)
            following = np.empty(entries, np.int64)
            probability = np.empty(entries)
            next_keys = np.empty(entries + known.size, np.int64)
            size = 4
            while size < 1.5 * next_keys.size:
                size *= 2
            slots = np.zeros(size, np.int64)
            for key in known:
                key_count = max(key_count, _key_number(key, slots, next_keys, key_count) + 1)
            entries = 0
        for k in range(keys.size):
            others_action = _read_key(team, responder, keys[k], next_stage, memory_rule)
            state = keys[k] % states
            for action in range(actions):
                row = outcome_start.size - 2
                if keys[k] != START_KEY:
                    joint_action = others_action + action * team.action_unit[responder]
                    row = joint_action * states + state
                    reward[k, action] = model_reward[joint_action, state]
                if next_stage == _NO_STAGE:
                    continue
                for e in range(outcome_start[row], outcome_start[row + 1]):
                    joint = joint_observation[e]
                    branches = 1
                    if is_writing or is_stochastic:
                        branches = _find_rules(
                            team, responder, memory_rule, agent_observation, joint, rule
                        )
                    if is_writing:
                        for branch in range(branches):
                            key, p = _branch(
                                team, responder, rule, branch, next_state[e], chance[e]
                            )
                            number = _key_number(key, slots, next_keys, key_count)
                            key_count = max(key_count, number + 1)
                            observation[entries + branch] = agent_observation[joint, responder]
                            following[entries + branch] = number
                            probability[entries + branch] = p
                    entries += branches
                row_start[k * actions + action + 1] = entries
            if entries > most_entries:
                return False, row_start, observation, following, probability, reward, next_keys
    next_keys = next_keys[:key_count].copy()
    return True, row_start, observation, following, probability, reward, next_keys


@inlined
def _read_key(
    team: _TeamArrays, responder: int, key: int, next_stage: int, memory_rule: Ints
) -> int:
    """Fill `memory_rule`, and return the joint action in which the responder takes action 0."""
    joint_action = 0
    for agent in range(memory_rule.size):
        memory_rule[agent] = team.first_rule[agent] + next_stage * team.rules_per_stage[agent]
        if agent != responder and key != START_KEY:
            higher_digits, memory = divmod(key // team.key_unit[agent], team.memory[agent])
            joint_action += higher_digits % team.actions[agent] * team.action_unit[agent]
            memory_rule[agent] += memory
    return joint_action


@inlined
def _find_rules(
    team: _TeamArrays,
    responder: int,
    memory_rule: Ints,
    agent_observation: Ints,
    joint: int,
    rule: Ints,
) -> int:
    """Fill in each teammate's `rule` after a `joint` observation, and count the branches."""
    branches = 1
    for agent in range(rule.size):
        if agent != responder:
            rule[agent] = memory_rule[agent] + agent_observation[joint, agent] * team.memory[agent]
            branches *= team.rule_start[rule[agent] + 1] - team.rule_start[rule[agent]]
    return branches


@inlined
def _branch(
    team: _TeamArrays, responder: int, rule: Ints, branch: int, state: int, chance: float
) -> tuple[int, float]:
    """The key and the probability of a branch, whose digits pick an entry of each `rule`."""
    key = state
    for agent in range(rule.size):
        if agent != responder:
            entry = team.rule_start[rule[agent]]
            if branch:  # deterministic teammates are spared the division
                branch, digit = divmod(branch, team.rule_start[rule[agent] + 1] - entry)
                entry += digit
            key += team.choice[entry] * team.key_unit[agent]
            chance *= team.chance[entry]
    return key, chance


@inlined
def _key_number(key: int, slots: Ints, keys: Ints, count: int) -> int:
    """The key's place in `keys`. A new one is put after the `count` that are there.

    `slots` is a hash table with linear probing. It holds each place plus one, and 0 where empty.
    """
    mask = slots.size - 1
    slot = ((key * 0x1E3779B97F4A7C15) >> 29) & mask
    while slots[slot] and keys[slots[slot] - 1] != key:
        slot = (slot + 1) & mask
    if not slots[slot]:
        slots[slot] = count + 1
        keys[count] = key
    return slots[slot] - 1
