"""Rules of a given memory and number of stages in a folded POMDP, which may loop.

A response takes as much memory as it needs, and has a stage for each decision. Here it is cut down
to size, and then improved row by row at the beliefs that the rules themselves bring about.
`stage_of[t]` is the stage whose rules make decision `t`.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from decpomdp_envs.controllers.agent_rules import AgentRules
from decpomdp_envs.sparse import Bools, Floats, Ints
from planners.runtime.compiling import kernel
from planners.tabular.choices import Choices
from planners.tabular.responses.pomdp import Pomdp

_SWEEPS = 8
_UNREACHED = 1e-9  # the weight of a belief that a row does not meet


class _RuleArrays(NamedTuple):
    """The arrays of `AgentRules`, with a row for each stage, observation and memory state."""

    row_start: Ints  # [rows + 1]
    action: Ints  # [entries]
    next_memory: Ints  # [entries]
    probability: Floats  # [entries]


def occupancy(pomdp: Pomdp, rules: AgentRules, stage_of: Ints) -> Floats:
    """The probability of each `[key, action]`, for all keys but the start's."""
    return _walked(pomdp, rules, stage_of, with_masses=False)[0]


def cut_down(
    pomdp: Pomdp, choices: Choices, sources: Sequence[int], memory: int, rng: np.random.Generator
) -> Choices:
    """Choices whose stage `k` is stage `sources[k]` of these, with its likeliest memory states.

    The last source is the one that follows the last stage. A link to a memory state that is left
    out goes to the one with the nearest belief.
    """
    decisions = len(choices.codes)
    memory = min(memory, choices.memory)
    _, all_masses = _walked(pomdp, choices.rules(), np.arange(decisions), with_masses=True)
    masses = np.split(all_masses, pomdp.first_key[1:-2])[1:]  # by decision
    state_masses = [mass.sum(axis=(0, 1)) for mass in masses]
    noise = rng.lognormal(0, 1, (decisions, choices.memory))
    kept = np.argsort(-noise * state_masses, axis=1)[:, :memory]
    codes = []
    for source, next_source in itertools.pairwise(sources):
        arriving = masses[min(source + 1, decisions - 1)]
        renamed = _nearest_states(arriving, masses[next_source][..., kept[next_source]])
        if next_source == source + 1:
            renamed[kept[next_source]] = np.arange(memory)
        action, next_memory = np.divmod(choices.codes[source][:, kept[source]], choices.memory)
        codes.append(action * memory + renamed[next_memory])
    return Choices(np.array(codes), choices.actions)


def _nearest_states(masses: Floats, target_masses: Floats) -> Ints:
    """For each memory state, the target whose belief has the highest Bhattacharyya coefficient.

    Both arrays are `[key, observation, memory]`.
    """
    keys = min(len(masses), len(target_masses))
    target_beliefs = target_masses[:keys] / target_masses.sum(axis=(0, 1)).clip(1e-300)
    closeness = np.tensordot(masses[:keys] ** 0.5, target_beliefs**0.5, ((0, 1), (0, 1)))
    return closeness.argmax(axis=1)


def improved(
    pomdp: Pomdp, choices: Choices, stage_of: Ints, weights: Floats, rng: np.random.Generator
) -> tuple[Choices, float]:
    """Choices of the same size that are no worse, and their value. A decision has its weight."""
    pomdp = pomdp.paying(pomdp.reward[1:] * weights[pomdp.decision_of_key, None])
    best = choices
    best_value = -np.inf
    best_masses = np.zeros(0)
    changing_share = 1.0
    for _ in range(_SWEEPS):
        taken, masses = _walked(pomdp, choices.rules(), stage_of, with_masses=True)
        value = float((taken * pomdp.reward[1:]).sum())
        if value > best_value:
            best = choices
            best_value = value
            best_masses = masses
        elif stage_of.size == len(best.codes):
            break
        else:  # in a loop, rows that each gain may lose together
            changing_share /= 3
        # A row that is not reached prepares for some belief, so that it may come into use.
        noise = _UNREACHED * rng.exponential(size=(len(best_masses), 1, best.memory)) ** 3
        in_any_memory = best_masses.sum(axis=2, keepdims=True)
        in_any_memory += _UNREACHED * in_any_memory.sum(axis=1, keepdims=True)
        may_change = rng.random(best.codes.shape) < changing_share
        choices = best._replace(codes=best.codes.copy())
        _improve(pomdp, stage_of, best_masses + noise * in_any_memory, may_change, choices.codes)
    return best, best_value


def _walked(
    pomdp: Pomdp, rules: AgentRules, stage_of: Ints, *, with_masses: bool
) -> tuple[Floats, Floats]:
    """The occupancy, and if asked the probability of each `[key, observation, memory]`."""
    keys = len(pomdp.reward) if with_masses else 0
    masses = np.zeros((keys, rules.observations + 1, rules.memory))
    arrays = (rules.row_start, rules.action, rules.next_memory, rules.probability)
    # Copies are never read-only, so the kernel is compiled for one type.
    taken = _walk(pomdp, _RuleArrays._make(map(np.array, arrays)), stage_of, masses)
    return taken[1:], masses


@kernel
def _walk(pomdp: Pomdp, rules: _RuleArrays, stage_of: Ints, masses: Floats) -> Floats:
    """The probability of each `[key, action]`. It also fills `masses`, unless that is empty.

    At each step the mass moves from `arrived` to `chosen` by the rules, and back by the POMDP.
    Flags mark the slices that hold any, and reading a slice clears it.
    """
    first_row, first_key, row_start, observation, following, probability, reward = pomdp
    rule_start, rule_action, rule_memory, rule_chance = rules
    _, observations, memory = masses.shape
    actions = reward.shape[1]
    most_keys = 1
    for step in range(first_row.size):
        most_keys = max(most_keys, first_key[step + 1] - first_key[step])
    taken = np.zeros(reward.shape)
    arrived = np.zeros((observations, memory, most_keys))
    has_arrived = np.zeros((observations, memory), np.bool_)
    chosen = np.zeros((memory, actions, most_keys))
    is_chosen = np.zeros((memory, actions), np.bool_)
    chosen[0, 0, 0] = 1.0
    is_chosen[0, 0] = True
    for step in range(first_row.size):
        first = first_key[step]
        keys = first_key[step + 1] - first
        for y in range(observations):
            for z in range(memory):
                if not has_arrived[y, z]:
                    continue
                has_arrived[y, z] = False
                rule = (stage_of[step - 1] * observations + y) * memory + z
                for e in range(rule_start[rule], rule_start[rule + 1]):
                    next_z = rule_memory[e]
                    a = rule_action[e]
                    p = rule_chance[e]
                    is_chosen[next_z, a] = True
                    for k in range(keys):
                        chosen[next_z, a, k] += p * arrived[y, z, k]
                if len(masses):
                    for k in range(keys):
                        masses[first + k, y, z] = arrived[y, z, k]
                for k in range(keys):
                    arrived[y, z, k] = 0.0
        for z in range(memory):
            for a in range(actions):
                if not is_chosen[z, a]:
                    continue
                is_chosen[z, a] = False
                for k in range(keys):
                    p = chosen[z, a, k]
                    if p > 0:
                        chosen[z, a, k] = 0.0
                        taken[first + k, a] += p
                        row = first_row[step] + k * actions + a
                        for e in range(row_start[row], row_start[row + 1]):
                            arrived[observation[e], z, following[e]] += p * probability[e]
                            has_arrived[observation[e], z] = True
    return taken


@kernel
def _improve(pomdp: Pomdp, stage_of: Ints, masses: Floats, may_change: Bools, codes: Ints) -> None:
    """From the last decision back, give each row of `codes` its best choice at its `masses`.

    A decision's masses depend only on the earlier rules, and its values only on the later ones,
    which are already improved. So without a loop no change can lose. A stage in a loop makes
    several decisions: it adds up their scores, and chooses at the earliest of them.
    """
    first_row, first_key, row_start, observation, following, probability, reward = pomdp
    stages, observations, memory = codes.shape
    actions = reward.shape[1]
    choices = actions * memory
    loop_to = stage_of.size - 1
    for decision in range(stages, stage_of.size):
        loop_to = min(loop_to, stage_of[decision])
    # Each stage of the loop has its scores, and those before it take turns with the first.
    scores = np.zeros((stages - min(loop_to, stages - 1) + 1, observations, memory, choices))
    later = np.zeros((0, observations, memory))  # the values at the next decision's keys
    for decision in range(stage_of.size - 1, -1, -1):
        first = first_key[decision + 1]
        keys = first_key[decision + 2] - first
        worth = np.empty((keys, choices))
        for k in range(keys):
            for a in range(actions):
                row = first_row[decision + 1] + k * actions + a
                for z in range(memory):
                    total = reward[first + k, a]
                    for e in range(row_start[row], row_start[row + 1]):
                        total += probability[e] * later[following[e], observation[e], z]
                    worth[k, a * memory + z] = total

        stage = stage_of[decision]
        score = scores[max(stage - loop_to + 1, 0)]
        later = np.empty((keys, observations, memory))
        for y in range(observations):
            for z in range(memory):
                for k in range(keys):
                    mass = masses[first + k, y, z]
                    if mass:
                        for choice in range(choices):
                            score[y, z, choice] += mass * worth[k, choice]
                if decision == stage:
                    if may_change[stage, y, z]:
                        for choice in range(choices):
                            if score[y, z, choice] > score[y, z, codes[stage, y, z]]:
                                codes[stage, y, z] = choice
                    for choice in range(choices):
                        score[y, z, choice] = 0.0
                for k in range(keys):
                    later[k, y, z] = worth[k, codes[stage, y, z]]
