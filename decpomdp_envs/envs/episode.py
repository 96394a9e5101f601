"""The running episode behind every view, and what each view offers of it."""

import math
from typing import Any

import numpy as np

from decpomdp_envs.envs.encoding import Vectors
from decpomdp_envs.envs.masking import note_forbidden
from decpomdp_envs.envs.setup import Setup, checked_max_cycles
from decpomdp_envs.errors import InputError
from decpomdp_envs.loading import Model
from decpomdp_envs.rendering.moment import Moment
from decpomdp_envs.sparse import Bools, Floats

_FEW_AGENTS = 8  # up to this many are encoded sooner one by one

EPISODE_LIMIT = "episode_limit"  # EPyMARL's key for a truncation


def metric_key(name: str) -> str:
    """Where an info holds a metric. TorchRL takes no nested dict."""
    return f"metric_{name}"


def local_reward_items(setup: Setup, paid: Floats) -> dict[str, Any]:
    """The items of a team's info that hold the agents' rewards, `[agents, ...]`."""
    if setup.scalar_info:
        return {
            f"local_reward_{name}": reward for name, reward in zip(setup.agents, paid, strict=True)
        }
    return {"local_rewards": paid.T}


class Progress:
    """How far an episode has come, and how it ended."""

    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        self.max_cycles = setup.max_cycles
        self.stage = self.forbidden_actions = 0
        self.begun = self.running = self.terminated = self.truncated = False

    @property
    def length(self) -> int | float:
        """The number of decisions in an episode that meets no terminal state."""
        return min(self.setup.horizon, self.max_cycles or math.inf)

    def require_begun(self) -> None:
        """Refuse to go on before the first reset."""
        if not self.begun:
            raise InputError("no episode has begun; call reset() first")

    def require_running(self) -> None:
        """Refuse a step before the first reset or after the end."""
        if not self.running:
            self.require_begun()
            raise InputError(
                f"the episode has ended, after {np.max(self.stage)} decisions; call reset() before "
                "another step"
            )

    def _restart(self) -> None:
        self.stage = 0
        self.begun = self.running = True
        self.terminated = self.truncated = False

    def _count_forbidden(self, count: Any) -> None:
        if count and not self.forbidden_actions:
            note_forbidden()
        self.forbidden_actions += int(count)

    def _count_decision(self, ended: bool) -> None:
        self.stage += 1
        if ended or self.stage == self.setup.horizon:
            self.running = False
            self.terminated = True
        elif self.max_cycles is not None and self.stage >= self.max_cycles:
            self.running = False
            self.truncated = True


class Episode(Progress):
    """One episode, in indices. The view holds the generator and checks the actions."""

    state: Any  # the simulator's
    seen: list[int]
    actions: list[Any]  # None for each agent before the first decision
    reward: float
    metrics: list[float]

    def begin(self, rng: np.random.Generator) -> None:
        """Draw the first state and observations."""
        self.state, self.seen = self.setup.simulator.begin_one(rng)
        self.actions = [None] * len(self.seen)
        self.reward = 0.0
        self.metrics = [0.0] * len(self.setup.simulator.metrics)
        self._restart()

    def step(self, actions: list[int], rng: np.random.Generator) -> float:
        """Make one decision, and return the team's reward."""
        if self.setup.has_masks:
            taken = self.setup.masks.taken(self.seen, actions)
            self._count_forbidden(np.count_nonzero(taken != actions))
            actions = taken.tolist()
        step = self.setup.simulator.step_one(self.state, actions, rng)
        self.state, self.seen, self.reward, ended, self.metrics = step
        self.actions = actions
        self._count_decision(ended)
        return self.reward

    def observation(self, agent: int) -> Any:
        """The agent's observation, newly encoded."""
        return self.setup.encoders[agent].encode(self.seen[agent], self.stage, self.actions[agent])

    def observations(self) -> list[Any]:
        """Each agent's observation, newly encoded."""
        setup = self.setup
        if len(self.seen) <= _FEW_AGENTS:
            return list(map(self.observation, range(len(self.seen))))
        actions = np.array(self.actions) if setup.last_action and self.stage else None
        return setup.team_encoder.encode(np.fromiter(self.seen, np.intp), self.stage, actions)

    def paid(self) -> list[float]:
        """What each agent is paid for the last step."""
        if not self.setup.local_rewards:
            return [self.reward] * len(self.seen)
        by_agent = self.setup.simulator.local_rewards(self.state, np.array([self.reward]))
        return by_agent[:, 0].tolist()

    def mask(self, agent: int) -> Bools:
        """A new array of what the agent may do now."""
        self.require_begun()
        return self.setup.masks.offered(agent, self.seen[agent])

    def info(self, agent: int | None, *, is_paid: bool = True) -> dict[str, Any]:
        """A new info for an agent, or with None for the team. `is_paid` is false at a reset."""
        setup = self.setup
        info: dict[str, Any] = {}
        if setup.local_rewards and is_paid:
            if agent is None:
                info = local_reward_items(setup, np.array(self.paid()))
            else:
                info = {"team_reward": self.reward}
        if setup.scalar_info:
            info[EPISODE_LIMIT] = self.truncated
        elif setup.has_masks and agent is None:
            team = range(len(self.seen))
            info["action_mask"] = tuple(self.mask(member).view(np.int8) for member in team)
        elif setup.has_masks and agent is not None:
            info["action_mask"] = self.mask(agent).view(np.int8)
        if self.metrics:
            info.update(zip(map(metric_key, setup.simulator.metrics), self.metrics, strict=True))
        return info

    def encoded_state(self) -> Vectors:
        """The state, newly encoded."""
        self.require_begun()
        return self.setup.encode_states(self.state, self.stage)[0]

    def moment(self) -> Moment:
        """What there is to show."""
        self.require_begun()
        actions = self.actions if self.stage else None
        state = self.setup.simulator.variables(self.state)[:, 0].tolist()
        return Moment(self.stage, state, self.seen, actions, self.reward)

    def frame(self) -> Any:
        """The present moment in the chosen render mode."""
        return self.setup.renderer.frame(self.moment())


class EnvView:
    """The attributes that every environment has."""

    _episode: Any

    @property
    def model(self) -> Model:
        """The model that the environment samples."""
        return self._episode.setup.model

    @property
    def horizon(self) -> int | float:
        """The number of decisions after which an episode terminates."""
        return self._episode.setup.horizon

    @property
    def max_cycles(self) -> int | None:
        """The number of decisions after which an unfinished episode is truncated."""
        return self._episode.max_cycles

    @max_cycles.setter
    def max_cycles(self, max_cycles: int | None) -> None:
        self._episode.max_cycles = checked_max_cycles(max_cycles)

    @property
    def forbidden_actions(self) -> int:
        """How often an agent has chosen a forbidden action, in all episodes so far."""
        return self._episode.forbidden_actions

    def state(self) -> Vectors:
        """For centralised critics: each state variable, one-hot, and then the stage's block."""
        return self._episode.encoded_state()

    def render(self) -> Any:
        """Text for `render_mode="ansi"`, and an RGB array for `"rgb_array"`."""
        return self._episode.frame()


def progress_of(env: Any) -> Progress:
    """The episode behind one of our environments, which may be wrapped."""
    core = getattr(env, "unwrapped", None)
    if not isinstance(core, EnvView):
        raise InputError(
            "expected an environment from decpomdp_envs, such as parallel_env(model, horizon); "
            f"got a {type(env).__name__}"
        )
    return core._episode
