"""Teams to begin from, and random changes to a team.

Random rules forget at every stage, so no single agent is rewarded for remembering. An automaton
that is the same at every stage keeps something: a flag, a count or a parity.
"""

from collections.abc import Sequence

import numpy as np

from decpomdp_envs.sparse import Ints
from planners.tabular.choices import OPEN, Choices


def random_team(
    actions: Sequence[int],
    observations: Sequence[int],
    memory: Sequence[int],
    stages: int,
    rng: np.random.Generator,
) -> list[Choices]:
    """An automaton for each agent. Agents of the same sizes often get the very same one."""
    is_alike = rng.random() < 0.75
    is_stationary = rng.random() < 0.5
    team = []
    made: dict[object, Choices] = {}
    for agent, sizes in enumerate(zip(actions, observations, memory, strict=True)):
        kind = sizes if is_alike else agent
        if kind not in made:
            codes = _random_codes(*sizes, 1 if is_stationary else stages, rng)
            made[kind] = Choices(np.resize(codes, (stages, *codes.shape[1:])), actions[agent])
        team.append(made[kind])
    return team


def _random_codes(
    actions: int, observations: int, memory: int, stages: int, rng: np.random.Generator
) -> Ints:
    """Choices whose next memory is the same at every stage."""
    next_memory = np.array([_memory_map(memory, rng) for _ in range(observations)])
    action = rng.integers(actions, size=(stages, observations, memory))
    if rng.random() < 0.6:  # it tells only a few kinds of observation apart
        kinds = min(int(rng.choice([2, 2, 3])), observations)
        kind = rng.integers(kinds, size=observations)
        next_memory = next_memory[kind]
        action = action[:, kind]
    if rng.random() < 0.3:  # it acts on its new memory alone
        action = action[:, 0][:, next_memory]
    return action * memory + next_memory


def _memory_map(size: int, rng: np.random.Generator) -> Ints:
    """What one observation does to the memory: nothing, a count, a write, or anything."""
    states = np.arange(size)
    number = rng.integers(size)
    chances_and_maps = (
        (0.3, states),
        (0.15, (states + 1) % size),
        (0.1, (states + number) % size),
        (0.15, np.full(size, number)),
        (0.1, np.minimum(states + 1, size - 1)),
        (0.1, rng.permutation(size)),
        (0.1, rng.integers(size, size=size)),
    )
    chances, maps = zip(*chances_and_maps, strict=True)
    return maps[rng.choice(len(maps), p=chances)]


def kicked(choices: Choices, rng: np.random.Generator) -> Choices:
    """Other actions in a few rows that are reached, or in all such rows of one observation.

    Often a row that shares its action with another takes one that no row of its stage uses.
    """
    codes = choices.codes.copy()
    memory = choices.memory
    rows = codes[rng.integers(len(codes))]  # a view of one stage
    for _ in range(rng.geometric(0.6)):
        may_change = rows >= 0
        offered = np.arange(choices.actions)
        uses = np.bincount(rows[may_change] // memory, minlength=choices.actions)
        if uses.min() == 0 and uses.max() > 1 and rng.random() < 0.6:
            may_change &= uses[rows // memory] > 1
            offered = offered[uses == 0]
        observation, state = rng.choice(np.argwhere(may_change))
        changed = (observation, state if rng.random() < 0.6 else slice(None))
        new_codes = rng.choice(offered) * memory + rows[changed] % memory
        rows[changed] = np.where(rows[changed] < 0, OPEN, new_codes)
    return Choices(codes, choices.actions)
