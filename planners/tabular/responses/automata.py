"""Teams to begin from, and random changes to a team.

Random rules forget at every stage, so no single agent is rewarded for remembering. An automaton
that is the same at every stage keeps something: a flag, a count or a parity.
"""

from collections.abc import Sequence

import numpy as np

from decpomdp_envs.sparse import Ints
from planners.tabular.choices import Choices


def random_team(
    actions: Sequence[int],
    sights: Sequence[int],
    memory: Sequence[int],
    stages: int,
    rng: np.random.Generator,
) -> list[Choices]:
    """An automaton for each agent. Agents of the same sizes often get the very same one."""
    is_alike, is_steady = rng.random(2) < (0.75, 0.5)
    team, made = [], dict[object, Choices]()
    for agent, shape in enumerate(zip(actions, sights, memory, strict=True)):
        if (key := shape if is_alike else agent) not in made:
            codes = _random_codes(*shape, 1 if is_steady else stages, rng)
            made[key] = Choices(np.resize(codes, (stages, *shape[1:])), shape[0])
        team.append(made[key])
    return team


def _random_codes(
    actions: int, sights: int, memory: int, stages: int, rng: np.random.Generator
) -> Ints:
    """Choices whose next memory is the same at every stage."""
    following = np.array([_memory_map(memory, rng) for _ in range(sights)])
    action = rng.integers(actions, size=(stages, sights, memory))
    if rng.random() < 0.6:  # it tells only a few kinds of observation apart
        kinds = rng.integers(min(int(rng.choice([2, 2, 3])), sights), size=sights)
        following, action = following[kinds], action[:, kinds]
    if rng.random() < 0.3:  # it acts on its new memory alone
        action = action[:, 0][:, following]
    return action * memory + following


def _memory_map(size: int, rng: np.random.Generator) -> Ints:
    """What one observation does to the memory: nothing, a count, a write, or anything."""
    states, step = np.arange(size), rng.integers(size)
    kinds = (states, (states + 1) % size, (states + step) % size, np.full(size, step))
    others = (
        np.minimum(states + 1, size - 1),
        rng.permutation(size),
        rng.integers(size, size=size),
    )
    return (*kinds, *others)[rng.choice(7, p=(0.3, 0.15, 0.1, 0.15, 0.1, 0.1, 0.1))]


def kicked(choices: Choices, rng: np.random.Generator) -> Choices:
    """Other actions in a few rows that are reached, or in all such rows of one observation.

    Often a row that shares its action with another takes one that no row of its stage uses.
    """
    codes, actions, size = choices.codes.copy(), choices.actions, choices.memory
    rows = codes[rng.integers(len(codes))]
    for _ in range(rng.geometric(0.6)):
        uses = np.bincount(rows[rows >= 0] // size, minlength=actions)
        is_open, offered = rows >= 0, np.arange(actions)
        if uses.min() == 0 and uses.max() > 1 and rng.random() < 0.6:
            is_open, offered = is_open & (uses[rows // size] > 1), offered[uses == 0]
        seen, memory = rng.choice(np.argwhere(is_open))
        row = (seen, memory if rng.random() < 0.6 else slice(None))
        rows[row] = np.where(rows[row] < 0, -1, rng.choice(offered) * size + rows[row] % size)
    return Choices(codes, actions)
