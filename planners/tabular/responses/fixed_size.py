"""Rules of a given memory and number of stages in a folded POMDP, which may loop.

A response takes as much memory as it needs, and has a stage for each decision. Here it is cut down
to size, and then improved row by row at the beliefs that the rules themselves bring about.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from decpomdp_envs.controllers.agent_rules import AgentRules
from decpomdp_envs.sparse import Floats, Ints
from planners.core.compiling import kernel
from planners.tabular.history_policies import Choices, finished_rules
from planners.tabular.responses.folding import Stage

_SWEEPS, _UNREACHED = 8, 1e-9


def occupancies(
    stages: Sequence[Stage], rules: AgentRules, stage_of: Sequence[int]
) -> Iterator[tuple[Floats, Floats]]:
    """At each decision, the probabilities of `[observation, memory, key]` and `[key, action]`."""
    start, rows = stages[0], rules.row(1, 0, 0)
    mass = np.zeros((rules.observations + 1, rules.memory, start.next_keys.size))
    np.add.at(mass, (start.observation, 0, start.following), start.probability)
    choices = (rules.action, rules.next_memory, rules.probability, rules.actions)
    for stage, own in zip(stages[1:], stage_of, strict=True):
        row_start = rules.row_start[own * rows :]
        taken, following = _decide(*stage[:4], stage.next_keys.size, row_start, *choices, mass)
        yield mass, taken
        mass = following


def cut_down(
    stages: Sequence[Stage],
    choices: Choices,
    sources: Sequence[int],
    memory: int,
    rng: np.random.Generator,
) -> Choices:
    """Choices whose stage `k` is stage `sources[k]` of these, with its likeliest memory states.

    The last source is the one that follows the last stage. A link to a memory state that is left
    out goes to the one with the nearest belief.
    """
    rules, last = finished_rules(choices), len(choices.codes) - 1
    masses = [mass for mass, _ in occupancies(stages, rules, range(last + 1))]
    memory, keys = min(memory, choices.memory), max(own.shape[2] for own in masses)
    kept = {
        source: np.argsort(-masses[source].sum(axis=(0, 2)) * rng.lognormal(0, 1, choices.memory))
        for source in sorted(set(sources))
    }

    def roots(decision: int) -> Floats:
        mass = np.pad(masses[decision], ((0, 0), (0, 0), (0, keys - masses[decision].shape[2])))
        beliefs = mass.swapaxes(0, 1).reshape(choices.memory, -1)
        return np.sqrt(beliefs / beliefs.sum(axis=1, keepdims=True).clip(1e-300))

    codes = []
    for source, following in zip(sources, sources[1:], strict=False):
        held = kept[following][:memory]
        renamed = (roots(min(source + 1, last)) @ roots(following)[held].T).argmax(axis=1)
        if following == source + 1:
            renamed[held] = np.arange(memory)
        next_memory, action = np.divmod(choices.codes[source][:, kept[source][:memory]], rules.actions)
        codes.append(renamed[next_memory] * rules.actions + action)
    return Choices(np.array(codes), rules.actions)


def improved(
    stages: Sequence[Stage],
    choices: Choices,
    stage_of: Sequence[int],
    weights: Floats,
    rng: np.random.Generator,
) -> tuple[Choices, float]:
    """Choices of the same size that are no worse, and their value. A decision has its weight."""
    best, value, masses, share = choices, -np.inf, list[Floats](), 1.0
    for _ in range(_SWEEPS):
        found = list(occupancies(stages, finished_rules(choices), stage_of))
        paid = [(stage.reward * own[1]).sum() for stage, own in zip(stages[1:], found, strict=True)]
        if (earned := float(weights @ paid)) > value:
            best, value, masses = choices, earned, [mass for mass, _ in found]
        elif len(stage_of) == len(best.codes):
            break
        else:  # in a loop, rows that each gain may lose together
            share /= 3
        choices = _greedy(stages, best, stage_of, weights, masses, share, rng)
    return best, value


def _greedy(
    stages: Sequence[Stage],
    choices: Choices,
    stage_of: Sequence[int],
    weights: Floats,
    masses: list[Floats],
    share: float,
    rng: np.random.Generator,
) -> Choices:
    """From the last decision back, give a `share` of the rows their best choice."""
    codes, (_, sights, memory) = choices.codes.copy(), choices.codes.shape
    later, scores = np.zeros((sights, memory, stages[-1].next_keys.size)), dict[int, Floats]()
    for decision, own in reversed(list(enumerate(stage_of))):
        stage, mass = stages[decision + 1], masses[decision]
        worth = _choice_values(*stage[:4], weights[decision] * stage.reward, later)
        # A row that is not reached prepares for some belief, so that it may come into use.
        anywhere = mass.sum(axis=1, keepdims=True) + _UNREACHED * mass.sum(axis=(0, 1))
        mass = mass + _UNREACHED * anywhere * rng.exponential(size=mass.shape[1:]) ** 3
        scores[own] = scores.get(own, 0.0) + mass @ worth.T
        if decision == own:
            changes = rng.random((sights, memory)) < share
            codes[own] = np.where(changes, scores.pop(own).argmax(axis=2), codes[own])
        later = worth[codes[own]]
    return Choices(codes, choices.actions)


@kernel
def _decide(
    row_start: Ints,
    observation: Ints,
    following: Ints,
    probability: Floats,
    next_keys: int,
    rule_start: Ints,
    action: Ints,
    next_memory: Ints,
    chance: Floats,
    A: int,
    mass: Floats,
) -> tuple[Floats, Floats]:
    Y, M, K = mass.shape
    chosen, taken, after = np.zeros((M, A, K)), np.zeros((K, A)), np.zeros((Y, M, next_keys))
    for y in range(Y):
        for z in range(M):
            for e in range(rule_start[y * M + z], rule_start[y * M + z + 1]):
                to, a, p = next_memory[e], action[e], chance[e]
                for k in range(K):
                    chosen[to, a, k] += p * mass[y, z, k]
    for z in range(M):
        for a in range(A):
            for k in range(K):
                p = chosen[z, a, k]
                if p > 0:
                    taken[k, a] += p
                    for e in range(row_start[k * A + a], row_start[k * A + a + 1]):
                        after[observation[e], z, following[e]] += p * probability[e]
    return taken, after


@kernel
def _choice_values(
    row_start: Ints,
    observation: Ints,
    following: Ints,
    probability: Floats,
    reward: Floats,
    later: Floats,
) -> Floats:
    """`[next memory * actions + action, key]`, if `later[observation, memory, key]` follows."""
    (K, A), M = reward.shape, later.shape[1]
    worth = np.empty((M * A, K))
    for z in range(M):
        for k in range(K):
            for a in range(A):
                total = reward[k, a]
                for e in range(row_start[k * A + a], row_start[k * A + a + 1]):
                    total += probability[e] * later[observation[e], z, following[e]]
                worth[z * A + a, k] = total
    return worth
