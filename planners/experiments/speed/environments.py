"""The environments' speed on Mars Rovers, beside two of Gymnasium's own."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import gymnasium

from decpomdp_envs import batch_env, parallel_env
from planners.experiments.speed.timing import Measurement, best_seconds

_MODEL = "mars-rovers"
_HORIZON = 20
_STEPS = 5000
_BATCH_STEPS = 420
_COPIES = 1024


def measure(files: Sequence[Path]) -> Iterator[Measurement]:
    """Time a step under random actions, resets included. It needs none of `files`."""
    lake, ours = best_seconds(_frozen_lake(), _parallel())
    yield Measurement(
        f"FrozenLake-v1 / parallel_env, a step, {_MODEL}",
        1e6 * lake / _STEPS,
        1e6 * ours / _STEPS,
        "µs",
        at_least=1,
    )
    cart_pole, ours = best_seconds(
        _batched(gymnasium.make_vec("CartPole-v1", _COPIES, "vector_entry_point")),
        _batched(batch_env(_MODEL, _HORIZON, num_envs=_COPIES, encoding="index")),
    )
    yield Measurement(
        f"CartPole-v1 / batch_env, a step of {_COPIES:,} copies, {_MODEL}",
        1e6 * cart_pole / _BATCH_STEPS,
        1e6 * ours / _BATCH_STEPS,
        "µs",
        at_least=2,
    )


def _samples(space: gymnasium.Space[Any], count: int, seed: int = 0) -> list[Any]:
    space.seed(seed)
    return [space.sample() for _ in range(count)]


def _frozen_lake() -> Callable[[], None]:
    env = gymnasium.make("FrozenLake-v1")
    actions = [int(action) for action in _samples(env.action_space, _STEPS)]

    def run() -> None:
        env.reset(seed=0)
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()

    return run


def _parallel() -> Callable[[], None]:
    env = parallel_env(_MODEL, _HORIZON)
    names = env.possible_agents
    columns = [_samples(env.action_space(name), _STEPS, seed) for seed, name in enumerate(names)]
    actions = [dict(zip(names, map(int, row), strict=True)) for row in zip(*columns, strict=True)]

    def run() -> None:
        env.reset(seed=0)
        for action in actions:
            env.step(action)
            if not env.agents:
                env.reset()

    return run


def _batched(env: gymnasium.vector.VectorEnv[Any, Any, Any]) -> Callable[[], None]:
    actions = _samples(env.action_space, _BATCH_STEPS)

    def run() -> None:
        env.reset(seed=0)
        for action in actions:
            env.step(action)

    return run
