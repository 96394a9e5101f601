"""Rules of a given memory and number of stages in a folded POMDP, which may loop.

A response takes as much memory as it needs, and has a stage for each decision. Here it is cut down
to size, and then improved row by row at the beliefs that the rules themselves bring about.
`stage_of[t]` is the stage whose rules make decision `t`.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from decpomdp_envs.controllers.agent_rules import AgentRules
from decpomdp_envs.sparse import Floats, Ints
from planners.runtime.compiling import kernel
from planners.tabular.choices import Choices
from planners.tabular.responses.pomdp import Pomdp

_SWEEPS = 8
_UNREACHED = 1e-9  # the weight of a belief that a row does not meet


def occupancy(pomdp: Pomdp, rules: AgentRules, stage_of: Ints) -> Floats:
    """`[key, action]`, the probability of each reward but the start's."""
    return _walked(pomdp, rules, stage_of, 0)[0]


def cut_down(
    pomdp: Pomdp, choices: Choices, sources: Sequence[int], memory: int, rng: np.random.Generator
) -> Choices:
    """Choices whose stage `k` is stage `sources[k]` of these, with its likeliest memory states.

    The last source is the one that follows the last stage. A link to a memory state that is left
    out goes to the one with the nearest belief.
    """
    decisions, actions = len(choices.codes), choices.actions
    every = _walked(pomdp, choices.rules(), np.arange(decisions), len(pomdp.reward))[1]
    masses, memory = np.split(every, pomdp.first_key[1:-2])[1:], min(memory, choices.memory)
    noise = rng.lognormal(0, 1, (decisions, choices.memory))
    kept = np.argsort(-noise * [own.sum(axis=(0, 1)) for own in masses], axis=1)[:, :memory]
    codes = []
    for source, following in itertools.pairwise(sources):
        left, right = (
            masses[min(source + 1, decisions - 1)],
            masses[following][..., kept[following]],
        )
        keys, sizes = min(len(left), len(right)), right.sum(axis=(0, 1)).clip(1e-300)
        closeness = np.tensordot(
            left[:keys] ** 0.5, (right[:keys] / sizes) ** 0.5, ((0, 1), (0, 1))
        )
        renamed = closeness.argmax(axis=1)
        if following == source + 1:
            renamed[kept[following]] = np.arange(memory)
        action, next_memory = np.divmod(choices.codes[source][:, kept[source]], choices.memory)
        codes.append(action * memory + renamed[next_memory])
    return Choices(np.array(codes), actions)


def improved(
    pomdp: Pomdp, choices: Choices, stage_of: Ints, weights: Floats, rng: np.random.Generator
) -> tuple[Choices, float]:
    """Choices of the same size that are no worse, and their value. A decision has its weight."""
    pomdp = pomdp.paying(pomdp.reward[1:] * weights[pomdp.decision_of_key, None])
    best, value, masses, share = choices, -np.inf, np.zeros(0), 1.0
    for _ in range(_SWEEPS):
        taken, met = _walked(pomdp, choices.rules(), stage_of, len(pomdp.reward))
        if (earned := float((taken * pomdp.reward[1:]).sum())) > value:
            best, value, masses = choices, earned, met
        elif stage_of.size == len(best.codes):
            break
        else:  # in a loop, rows that each gain may lose together
            share /= 3
        # A row that is not reached prepares for some belief, so that it may come into use.
        noise = _UNREACHED * rng.exponential(size=(len(masses), 1, best.memory)) ** 3
        anywhere = masses.sum(axis=2, keepdims=True)
        anywhere += _UNREACHED * anywhere.sum(axis=1, keepdims=True)
        choices, may_change = best._replace(codes=best.codes.copy()), rng.random(best.codes.shape)
        _improve(*pomdp, stage_of, masses + noise * anywhere, may_change < share, choices.codes)
    return best, value


def _walked(pomdp: Pomdp, rules: AgentRules, stage_of: Ints, keys: int) -> tuple[Floats, Floats]:
    """The occupancy, and the probabilities of `[key, observation, memory]` if `keys` has room."""
    masses = np.zeros((keys, rules.observations + 1, rules.memory))
    arrays = (rules.row_start, rules.action, rules.next_memory, rules.probability)
    return _walk(*pomdp, stage_of, *map(np.array, arrays), masses)[1:], masses


@kernel
def _walk(
    first_row: Ints,
    first_key: Ints,
    row_start: Ints,
    observation: Ints,
    following: Ints,
    probability: Floats,
    reward: Floats,
    stage_of: Ints,
    rule_start: Ints,
    action: Ints,
    next_memory: Ints,
    chance: Floats,
    masses: Floats,
) -> Floats:
    (_, Y, M), A, most = masses.shape, reward.shape[1], 1
    for d in range(first_row.size):
        most = max(most, first_key[d + 1] - first_key[d])
    taken, mass, chosen = np.zeros(reward.shape), np.zeros((Y, M, most)), np.zeros((M, A, most))
    is_met, is_chosen = np.zeros((Y, M), np.bool_), np.zeros((M, A), np.bool_)
    chosen[0, 0, 0], is_chosen[0, 0] = 1.0, True
    for d in range(first_row.size):
        at, K = first_key[d], first_key[d + 1] - first_key[d]
        for y in range(Y):
            for z in range(M):
                if is_met[y, z]:
                    row, is_met[y, z] = (stage_of[d - 1] * Y + y) * M + z, False
                    for e in range(rule_start[row], rule_start[row + 1]):
                        to, a, p = next_memory[e], action[e], chance[e]
                        is_chosen[to, a] = True
                        for k in range(K):
                            chosen[to, a, k] += p * mass[y, z, k]
                    for k in range(K if len(masses) else 0):
                        masses[at + k, y, z] = mass[y, z, k]
                    for k in range(K):
                        mass[y, z, k] = 0.0
        for z in range(M):
            for a in range(A):
                for k in range(K if is_chosen[z, a] else 0):
                    p, row = chosen[z, a, k], first_row[d] + k * A + a
                    if p > 0:
                        taken[at + k, a], chosen[z, a, k] = taken[at + k, a] + p, 0.0
                        for e in range(row_start[row], row_start[row + 1]):
                            mass[observation[e], z, following[e]] += p * probability[e]
                            is_met[observation[e], z] = True
                is_chosen[z, a] = False
    return taken


@kernel
def _improve(
    first_row: Ints,
    first_key: Ints,
    row_start: Ints,
    observation: Ints,
    following: Ints,
    probability: Floats,
    reward: Floats,
    stage_of: Ints,
    masses: Floats,
    may_change: Ints,
    codes: Ints,
) -> None:
    """From the last decision back, give each row its best choice over all that it decides."""
    (L, Y, M), A, loop_to = codes.shape, reward.shape[1], stage_of.size - 1
    for t in range(L, stage_of.size):
        loop_to = min(loop_to, stage_of[t])
    later, scores = np.zeros((0, Y, M)), np.zeros((L - min(loop_to, L - 1) + 1, Y, M, M * A))
    for t in range(stage_of.size - 1, -1, -1):
        at, K, s = first_key[t + 1], first_key[t + 2] - first_key[t + 1], stage_of[t]
        worth, score = np.empty((K, M * A)), scores[max(s - loop_to + 1, 0)]
        for k in range(K):
            for a in range(A):
                row = first_row[t + 1] + k * A + a
                for z in range(M):
                    total = reward[at + k, a]
                    for e in range(row_start[row], row_start[row + 1]):
                        total += probability[e] * later[following[e], observation[e], z]
                    worth[k, a * M + z] = total
        later = np.empty((K, Y, M))
        for y in range(Y):
            for z in range(M):
                for k in range(K):
                    for c in range(M * A if masses[at + k, y, z] else 0):
                        score[y, z, c] += masses[at + k, y, z] * worth[k, c]
                if t == s:
                    for c in range(M * A if may_change[s, y, z] else 0):
                        if score[y, z, c] > score[y, z, codes[s, y, z]]:
                            codes[s, y, z] = c
                    for c in range(M * A):
                        score[y, z, c] = 0.0
                for k in range(K):
                    later[k, y, z] = worth[k, codes[s, y, z]]
