"""The environment with JaxMARL's interface."""

import sys
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from decpomdp_envs.envs.encoding import VectorEncoder
from decpomdp_envs.envs.episode import metric_key
from decpomdp_envs.envs.jax import dynamics, spaces
from decpomdp_envs.envs.setup import Setup
from decpomdp_envs.errors import InputError
from decpomdp_envs.model.factored.simulator import FactoredSimulator
from decpomdp_envs.model.masks import stand_ins
from decpomdp_envs.model.tabular.decpomdp import DecPOMDP

ByAgent = dict[str, jax.Array]
Transition = tuple[Any, ...]  # observations, state, rewards, dones and infos


class EpisodeState(NamedTuple):
    """Where an episode stands."""

    world: jax.Array  # the hidden state's index, or that of each variable's value
    seen: jax.Array  # [agents]
    actions: jax.Array  # [agents], the last ones; -1 at first
    step: jax.Array
    done: jax.Array


class JaxEnv:
    """What `jax_env` returns. A forbidden action acts as the first allowed one."""

    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self.model = setup.model
        self.horizon = setup.horizon
        self.agents = list(setup.agents)
        self.num_agents = len(setup.agents)
        self.name = setup.metadata()["name"]
        self.agent_classes = {"agents": self.agents}
        self._length = int(min(setup.horizon, setup.max_cycles or 2**31 - 1, 2**31 - 1))
        self._dynamics: dynamics.Tabular | dynamics.Factored
        if isinstance(setup.model, DecPOMDP):
            self._dynamics = dynamics.Tabular(setup.model)
        else:
            assert isinstance(setup.simulator, FactoredSimulator)
            self._dynamics = dynamics.Factored(setup.simulator)
        observations = [np.arange(len(names) + 1) for names in setup.model.observations]
        self._masks = list(map(setup.masks.offered, range(self.num_agents), observations))
        self._compile()

    def __getstate__(self) -> dict[str, Any]:
        compiled = ("reset", "step", "step_env")
        return {name: value for name, value in vars(self).items() if name not in compiled}

    def __setstate__(self, fields: dict[str, Any]) -> None:
        vars(self).update(fields)
        self._compile()

    @property
    def observation_spaces(self) -> dict[str, Any]:
        """Each agent's observation space."""
        return dict(zip(self.agents, map(self.observation_space, self.agents), strict=True))

    @property
    def action_spaces(self) -> dict[str, Any]:
        """Each agent's action space."""
        return dict(zip(self.agents, map(self.action_space, self.agents), strict=True))

    def observation_space(self, agent: str) -> Any:
        """A `Box`, or with the index encoding a `Discrete`."""
        encoder = self._setup.encoders[self.agents.index(agent)]
        if isinstance(encoder, VectorEncoder):
            return _spaces().Box(0.0, 1.0, (encoder.width,))
        return _spaces().Discrete(encoder.count)

    def action_space(self, agent: str) -> Any:
        """A `Discrete`."""
        return _spaces().Discrete(self._setup.action_counts[self.agents.index(agent)])

    def get_obs(self, state: EpisodeState) -> ByAgent:
        """Each agent's observation, encoded as in `parallel_env`."""
        return {name: self._encoded(agent, state) for agent, name in enumerate(self.agents)}

    def get_avail_actions(self, state: EpisodeState) -> ByAgent:
        """For each agent, true for the actions that it may take now."""
        pairs = enumerate(zip(self.agents, self._masks, strict=True))
        return {name: jnp.asarray(mask)[state.seen[agent]] for agent, (name, mask) in pairs}

    def _compile(self) -> None:
        self.reset = jax.jit(self._reset)
        self.step_env = jax.jit(self._step_env)
        self.step = jax.jit(self._step)

    def _reset(self, key: jax.Array) -> tuple[ByAgent, EpisodeState]:
        state = self._begun(jax.random.bits(key, self._dynamics.numbers[:1], jnp.uint32))
        return self.get_obs(state), state

    def _step_env(
        self, key: jax.Array, state: EpisodeState, actions: Mapping[str, Any]
    ) -> Transition:
        numbers = jax.random.bits(key, self._dynamics.numbers[1:], jnp.uint32)
        state, *feedback = self._advanced(state, actions, numbers)
        return self.get_obs(state), state, *feedback

    def _step(
        self,
        key: jax.Array,
        state: EpisodeState,
        actions: Mapping[str, Any],
        reset_state: EpisodeState | None = None,
    ) -> Transition:
        first = self._dynamics.numbers[0]  # those that a reset takes; the step takes the rest
        numbers = jax.random.bits(key, (sum(self._dynamics.numbers),), jnp.uint32)
        moved, *feedback = self._advanced(state, actions, numbers[first:])
        fresh = self._begun(numbers[:first]) if reset_state is None else reset_state
        state = jax.tree.map(lambda new, old: jnp.where(moved.done, new, old), fresh, moved)
        return self.get_obs(state), state, *feedback

    def _begun(self, numbers: jax.Array) -> EpisodeState:
        blank = jnp.full(self.num_agents, -1, jnp.int32)
        return EpisodeState(*self._dynamics.begin(numbers), blank, jnp.int32(0), jnp.bool_(False))

    def _advanced(self, state: EpisodeState, actions: Mapping[str, Any], numbers: jax.Array) -> Any:
        missing = [name for name in self.agents if name not in actions]
        if missing:
            raise InputError(f"there is no action for {missing[0]}; give a dict with all agents")
        taken = jnp.stack(
            [self._taken(agent, actions[name], state) for agent, name in enumerate(self.agents)]
        )
        moved = self._dynamics.step(state.world, taken, numbers)
        done = moved.ended | (state.step + 1 >= self._length)
        info = dict(zip(map(metric_key, self.model.metrics), moved.paid[1:], strict=True))
        info["truncated"] = done & ~moved.ended & (self._length < self.horizon)
        return (
            EpisodeState(moved.state, moved.observations, taken, state.step + 1, done),
            dict.fromkeys(self.agents, moved.paid[0]),
            dict.fromkeys([*self.agents, "__all__"], done),
            {key: jnp.full(self.num_agents, amount) for key, amount in info.items()},
        )

    def _taken(self, agent: int, action: Any, state: EpisodeState) -> jax.Array:
        """Compiled code cannot raise, so an action out of range acts as action 0."""
        action = jnp.asarray(action, jnp.int32).reshape(())
        action = jnp.where(
            (action >= 0) & (action < self._setup.unpadded_action_counts[agent]), action, 0
        )
        if self.model.allowed is None:
            return action
        return jnp.asarray(stand_ins(self._masks[agent]), jnp.int32)[state.seen[agent], action]

    def _encoded(self, agent: int, state: EpisodeState) -> jax.Array:
        encoder = self._setup.encoders[agent]
        if not isinstance(encoder, VectorEncoder):
            return state.seen[agent]
        places = jnp.arange(encoder.width)
        action = state.actions[agent]
        ones = places == state.seen[agent]
        if encoder.width > encoder.action_offset:
            ones |= (places == encoder.action_offset + action) & (action >= 0)
        if encoder.stage == "one-hot":
            ones |= places == encoder.count + state.step
        vector = ones.astype(jnp.float32)
        if encoder.stage == "fraction":
            return vector.at[encoder.count].set(state.step / self.horizon)
        return vector


def _spaces() -> Any:
    """JaxMARL's wrappers ask for its own classes, so those serve once it has been imported."""
    return sys.modules.get("jaxmarl.environments.spaces", spaces)
