"""The rules from which annealing begins: random ones, or a plan's rules with noise.

No one kind or amount of noise suits all models, so both are drawn anew for each SIMD lane.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from decpomdp_envs.sparse import Floats, Ints
from planners.tabular.rscpi.layout import FIRST_SITUATION
from planners.tabular.rscpi.precision import LaneArray
from planners.tabular.search.plans import Space


class Base(NamedTuple):
    """The plan that each lane begins near. Both arrays are `[stage, lane, situation]`."""

    choices: Ints
    mass: Floats

    def of_agent(self, space: Space, agent: int) -> list[NDArray[Any]]:
        """Both arrays for one agent's situations, as `[stage, situation, lane]`."""
        first, end = space.tables.agents[agent : agent + 2, FIRST_SITUATION]
        return [array[:, :, first:end].transpose(0, 2, 1) for array in self]


def perturb(space: Space, policy: LaneArray, base: Base | None, rng: np.random.Generator) -> None:
    """Fill `policy` with random rules, blended with those of `base` if it is given."""
    lanes = policy.shape[2]
    has_memory = max(space.memory) > 1
    rng.standard_exponential(out=policy, dtype=np.float32)
    policy *= np.where(rng.random(lanes) < 0.7, policy * policy, 1)  # most lanes are peaked
    policy += np.float32(1e-9)
    noise = np.exp(rng.uniform(-4.5, 0.4, lanes)).clip(max=1).astype(np.float32)
    holding = np.less(rng.random(lanes), 0.25 if has_memory else 0)
    # Noise in the next memory alone tries out new uses of memory, along the plan's own course.
    memory_only = (rng.random(lanes) < np.where(holding, 0.7, 0.15)) & has_memory
    for agent, table in enumerate(space.by_agent(policy)):
        actions, size = table.shape[2:4]
        if size > 1:
            table *= _may_move(table.shape, holding, rng)
        if base is None:
            table /= table.sum(axis=(2, 3), keepdims=True)
            continue
        planned, mass = (array[:, :, None, None] for array in base.of_agent(space, agent))
        # A holding lane's unreached situations are wholly random, ready to be put to use.
        share = np.where((mass > 0) | ~holding, noise, np.float32(1))
        keeps_action = planned // size == np.arange(actions)[:, None, None]
        table *= keeps_action | ~memory_only
        table *= share / table.sum(axis=(2, 3), keepdims=True)
        table += (planned == np.arange(actions * size).reshape(actions, size, 1)) * (1 - share)


def split(space: Space, policy: LaneArray, base: Base, rng: np.random.Generator) -> None:
    """Fill `policy` with the rules of `base`, and let a few situations leak into spare memory.

    The spare states pass on what they get, so each stands for one history. A best response then
    finds what telling that history apart would earn, however much later.
    """
    for agent, table in enumerate(space.by_agent(policy)):
        stages, situations, actions, size, lanes = table.shape
        planned, mass = base.of_agent(space, agent)
        held = mass.reshape(stages, -1, size, lanes).sum(axis=1)
        spare = np.roll(held.argmin(axis=1), -1, axis=0)[:, None]  # at the next stage
        is_spare = np.tile(held == 0, (1, situations // size, 1))
        chance = 1.5 / np.maximum((mass > 0).sum(axis=(0, 1)), 1)
        leak = np.where(is_spare, 1, 0.02 * (rng.random(mass.shape) < chance))[:, :, None]
        choices = np.arange(actions * size)[:, None]
        diverted = planned - planned % size + spare  # the same action, and the spare state
        kept = choices == planned[:, :, None]
        moved = choices == diverted[:, :, None]
        table[:] = (kept * (1 - leak) + moved * leak).reshape(table.shape)


def _may_move(
    shape: tuple[int, ...], holding: NDArray[np.bool_], rng: np.random.Generator
) -> NDArray[np.bool_]:
    """Which next memories random rules may choose, for a table of this shape.

    Random moves blur the memory within a few stages, and then nothing shows what remembering
    would earn. So `holding` lanes keep it, except at a few stages or on some observations.
    """
    stages, situations, _, size, lanes = shape
    chance = np.where(np.arange(stages) < 2, 0.5, 1 / stages)[:, None, None]
    by_stage = rng.random((stages, 1, lanes)) < chance
    by_observation = rng.random((situations // size, lanes)) < 0.5 * rng.integers(2, size=lanes)
    writes = np.repeat(by_stage | by_observation | ~holding, size, axis=1)
    stays = np.arange(situations)[:, None] % size == np.arange(size)
    return writes[:, :, None, None] | stays[:, None, :, None]
