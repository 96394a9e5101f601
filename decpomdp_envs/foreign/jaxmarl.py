"""Reading an environment of JaxMARL, whose functions take a key and a state."""

import contextlib
from typing import Any

import numpy as np
from gymnasium import spaces

from decpomdp_envs.foreign.env import ALL, MASK
from decpomdp_envs.foreign.zoo import ZooReader


def is_jaxmarl(env: Any) -> bool:
    """Whether the environment has JaxMARL's interface."""
    return hasattr(env, "step_env") and hasattr(env, "agents")


class JaxMarlReader(ZooReader):
    """A function for the state's key gets JaxMARL's state. By default the key is all of it."""

    def __init__(self, env: Any, team_reward: str, split: bool | None) -> None:
        super().__init__(_Stateful(env), team_reward, split)
        self.given = env

    @property
    def state_holder(self) -> Any:
        """JaxMARL's state."""
        return self.env.current

    def state_key(self, holder: Any) -> Any:
        """The arrays in the state."""
        import jax

        return jax.tree.leaves(holder)


class _Stateful:
    """Keeps the key and the state, to give the interface of a PettingZoo parallel environment."""

    def __init__(self, env: Any) -> None:
        import jax

        self._env = env
        self._key = None
        self.agents = self.possible_agents = list(env.agents)
        self._begin = jax.jit(self._pure_reset)
        self._advance = jax.jit(self._pure_step)
        self.current: Any = None

    def action_space(self, agent: str) -> Any:
        space = self._env.action_space(agent)
        if type(space).__name__ == "MultiDiscrete":
            return spaces.MultiDiscrete(np.asarray(space.num_categories))
        return spaces.Discrete(int(space.n)) if type(space).__name__ == "Discrete" else space

    def observation_space(self, agent: str) -> Any:
        """The space of what `reset` gives, which often differs from what JaxMARL declares."""
        import jax

        return _space_of(jax.eval_shape(self._pure_reset, 0)[2][agent])

    def reset(self, seed: int) -> tuple[Any, Any]:
        self._key, self.current, *answer = self._begin(seed)
        observations, infos = _on_host(answer)
        return observations, infos

    def step(self, actions: dict[str, Any]) -> tuple[Any, ...]:
        self._key, self.current, *answer = self._advance(self._key, self.current, actions)
        observations, rewards, is_over, infos = _on_host(answer)
        return observations, rewards, {ALL: bool(is_over)}, {}, infos

    def _pure_reset(self, seed: Any) -> tuple[Any, ...]:
        import jax

        key, used = jax.random.split(jax.random.PRNGKey(seed))
        observations, state = self._env.reset(used)
        return key, state, observations, self._infos(state)

    def _pure_step(self, key: Any, state: Any, actions: Any) -> tuple[Any, ...]:
        import jax

        # A wrapper has only `step`, which begins a new episode at the end.
        step = self._env.step_env if hasattr(type(self._env), "step_env") else self._env.step
        key, used = jax.random.split(key)
        observations, state, rewards, dones, _ = step(used, state, actions)
        return key, state, observations, rewards, dones["__all__"], self._infos(state)

    def _infos(self, state: Any) -> dict[str, Any]:
        masks = _masks(self._env, state)
        if masks is None:
            return {}
        return {name: {MASK: masks[name]} for name in self.agents}


def _masks(env: Any, state: Any) -> Any:
    """A wrapper passes these methods on, but they cannot read the state that it wraps."""
    for method in ("get_avail_actions", "get_legal_moves"):  # the second is Hanabi's
        if hasattr(type(env), method) or method in vars(env):
            with contextlib.suppress(NotImplementedError):
                return getattr(env, method)(state)
    inner = vars(env).get("_env", vars(env).get("env"))
    if inner is None or not is_jaxmarl(inner):
        return None
    return _masks(inner, getattr(state, "env_state", state))


def _on_host(arrays: Any) -> Any:
    import jax

    return jax.tree.map(np.asarray, arrays)


def _space_of(shapes: Any) -> spaces.Space[Any]:
    if isinstance(shapes, dict):
        return spaces.Dict({key: _space_of(part) for key, part in shapes.items()})
    if isinstance(shapes, tuple | list):
        return spaces.Tuple(map(_space_of, shapes))
    return spaces.Box(-np.inf, np.inf, shapes.shape)
