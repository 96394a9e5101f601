"""`jax_env`. This file imports without JAX, and the others of the folder do not."""

from typing import Any

from decpomdp_envs.envs.setup import Setup
from decpomdp_envs.errors import InputError
from decpomdp_envs.loading import ModelLike


def jax_env(model: ModelLike, horizon: int | float, **options: Any) -> Any:
    """Return a model as a pure environment with JaxMARL's interface, for `jit` and `vmap`.

    `reset(key)` returns `(observations, state)`. `step(key, state, actions)` returns
    `(observations, state, rewards, dones, infos)`, and begins a new episode where one has ended.
    `infos["truncated"]` tells where `max_cycles` ended it, and `get_avail_actions(state)` gives
    the action masks. It needs the extra `jax`.

    Args:
        model: A model, a built-in's name or a file's path.
        horizon: The number of decisions.
        **options: Those of `parallel_env`, without `local_rewards`, `scalar_info` and
            `render_mode`.
    """
    setup = Setup(model, horizon, **options)
    if setup.local_rewards or setup.scalar_info or setup.render_mode:
        raise InputError(
            "jax_env has neither local_rewards, scalar_info nor render_mode; use parallel_env"
        )
    try:
        from decpomdp_envs.envs.jax.env import JaxEnv
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"jax_env needs {error.name}; install it with pip install 'decpomdp-envs[jax]'",
            name=error.name,
        ) from error
    return JaxEnv(setup)
