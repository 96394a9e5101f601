"""Telling wrappers that only watch an environment from those that may change its task."""

from collections.abc import Iterator
from typing import Any

import gymnasium

from decpomdp_envs.envs.episode import EnvView, progress_of
from decpomdp_envs.envs.parallel import parallel_env
from decpomdp_envs.envs.setup import Setup
from decpomdp_envs.errors import InputError
from decpomdp_envs.foreign.env import ForeignEnv
from decpomdp_envs.loading import Model

_ACTING = {"step", "reset", "observe", "last"}
_WATCHING = {  # by package: the classes whose own `_ACTING` methods pass everything on
    "gymnasium": {
        *("Env", "Wrapper", "VectorEnv", "VectorWrapper", "OrderEnforcing", "PassiveEnvChecker"),
        *("TimeLimit", "Autoreset", "RecordEpisodeStatistics", "DictInfoToList"),
        *("RecordVideo", "RenderCollection", "HumanRendering"),
    },
    "pettingzoo": {
        *("AECEnv", "ParallelEnv", "BaseWrapper", "BaseParallelWrapper", "OrderEnforcingWrapper"),
        *("AssertOutOfBoundsWrapper", "aec_to_parallel_wrapper", "parallel_to_aec_wrapper"),
    },
    "stable_baselines3": {"Monitor"},
}


def model_behind(env: Any) -> Model | None:
    """The model of one of our environments, which may be wrapped. None for any other."""
    if isinstance(env, ForeignEnv):
        env = env.given
    core = getattr(env, "unwrapped", None)
    if isinstance(core, EnvView):
        return core.model
    setup = getattr(env, "_setup", None)  # `jax_env`'s, which JaxMARL's wrappers pass on
    return setup.model if isinstance(setup, Setup) else None


def as_parallel_view(env: Any) -> Any:
    """The `parallel_env` with the task of a bare `jax_env`. Anything else is returned as it is."""
    setup = getattr(env, "__dict__", {}).get("_setup")
    if isinstance(env, EnvView) or not isinstance(setup, Setup):
        return env
    return parallel_env(setup.model, setup.horizon, **setup.options(setup.max_cycles))


def episode_length(env: Any) -> int | float:
    """The number of decisions in an episode, which `max_cycles` or a `TimeLimit` may cut short."""
    cuts = (
        wrapper for wrapper in _wrappers(env) if isinstance(wrapper, gymnasium.wrappers.TimeLimit)
    )
    return min([progress_of(env).length, *(cut._max_episode_steps for cut in cuts)])


def require_unchanged_task(env: Any, reader: str) -> None:
    """Refuse wrappers that may change the task, for a `reader` that does not step through them."""
    if _observation_spaces(env) != _observation_spaces(env.unwrapped):
        raise InputError(
            "a wrapper changes this environment's observations, which cannot be followed here; "
            "pass env.unwrapped, and make the same change to the observations yourself"
        )
    for wrapper in _wrappers(env):
        for kind in type(wrapper).__mro__:
            watching = _WATCHING.get(kind.__module__.partition(".")[0], ())
            if _ACTING & vars(kind).keys() and kind.__name__ not in watching:
                raise InputError(
                    f"the wrapper {type(wrapper).__name__} may change actions, observations or "
                    f"rewards, and `{reader}` reads the model beneath it; pass env.unwrapped to "
                    "leave the wrapper out, or use `planners.simulate`, which steps through it"
                )


def keeps_task(env: Any) -> bool:
    """Whether all wrappers only watch."""
    try:
        require_unchanged_task(env, "")
    except InputError:
        return False
    return True


def _wrappers(env: Any) -> Iterator[Any]:
    core = env.unwrapped
    while env is not None and env is not core:
        yield env
        env = vars(env).get("env", vars(env).get("aec_env"))


def _observation_spaces(env: Any) -> Any:
    if callable(env.observation_space):
        return [env.observation_space(name) for name in env.possible_agents]
    return env.observation_space
