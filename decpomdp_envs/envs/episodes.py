"""The running episodes behind `batch_env`."""

from typing import Any

import numpy as np

from decpomdp_envs.envs.encoding import Vectors
from decpomdp_envs.envs.episode import Progress
from decpomdp_envs.errors import InputError
from decpomdp_envs.rendering.moment import Moment
from decpomdp_envs.sparse import Bools, Floats, Ints


class Episodes(Progress):
    """Many episodes, in indices. `stage` is one number until some begin again without the rest."""

    stage: Any
    terminated: Any  # [episodes], as is `truncated`
    truncated: Any
    state: Any  # the simulator's
    seen: Ints  # [agents, episodes]
    actions: Ints | None  # [agents, episodes]; None before the first decision
    rewards: Floats  # [episodes]
    metrics: Floats  # [metrics, episodes]

    @property
    def over(self) -> Bools:
        """Which episodes have ended. `running` says that none has."""
        return self.terminated | self.truncated

    def require_running(self) -> None:
        """Refuse a step before the first reset, or while any episode has ended."""
        if not self.running and self.begun and not self.over.all():
            raise InputError(
                f"the episode of copy {self.over.argmax()} has ended; call "
                'reset(options={"reset_mask": terminated | truncated}) before another step'
            )
        super().require_running()

    def begin(self, count: int, rng: np.random.Generator) -> None:
        """Draw the first states and observations of `count` episodes."""
        first = self.setup.simulator.begin(count, rng)
        self.state, self.seen, self.rewards, _, self.metrics = first
        self.actions = None
        self._restart()
        self.terminated, self.truncated = np.zeros((2, count), bool)

    def begin_again(self, where: Bools, rng: np.random.Generator) -> None:
        """Begin new episodes in place of some."""
        if where.all():
            self.begin(where.size, rng)
            return
        self.require_begun()
        simulator = self.setup.simulator
        fresh = simulator.begin(where.size, rng)
        self.state = simulator.replaced(self.state, fresh.state, where)
        self.seen = np.where(where, fresh.observations, self.seen)
        self.stage = np.where(where, 0, self.stage)
        self.rewards = np.where(where, 0, self.rewards)
        self.metrics = np.where(where, 0, self.metrics)
        self.terminated = self.terminated & ~where
        self.truncated = self.truncated & ~where
        self.running = not self.over.any()

    def step(self, actions: Ints, rng: np.random.Generator) -> None:
        """Make one decision in every episode."""
        setup = self.setup
        if setup.has_masks:
            taken = setup.masks.taken(self.seen, actions)
            self._count_forbidden(np.count_nonzero((taken != actions) & ~self.over))
            actions = taken
        step = setup.simulator.step(self.state, actions, rng)
        self.state, self.seen, self.rewards, self.terminated, self.metrics = step
        self.actions = actions
        self.stage = self.stage + 1
        # While all episodes are at one stage and none can end early, no array need be looked at.
        end_together = type(self.stage) is int and not setup.model.has_terminal_states
        self.running = end_together and self.stage < self.length
        if not self.running:
            self.terminated = self.terminated | (self.stage >= setup.horizon)
            self.truncated = ~self.terminated & (self.stage >= self.length)
            self.running = not self.over.any()

    def observations(self) -> tuple[Any, ...]:
        """Each agent's observations, newly encoded."""
        return tuple(self.setup.team_encoder.encode(self.seen, self.stage, self.actions))

    def variables(self) -> Ints:
        """`[variables, episodes]`, the values of the state variables."""
        return self.setup.simulator.variables(self.state)

    def encoded_state(self) -> Vectors:
        """The states, newly encoded."""
        self.require_begun()
        return self.setup.encode_states(self.state, self.stage)

    def frame(self) -> tuple[Any, ...] | None:
        """Each episode's present moment in the chosen render mode."""
        self.require_begun()
        if self.setup.render_mode is None:
            return self.setup.renderer.frame(self._moment(0))
        return tuple(self.setup.renderer.frame(self._moment(i)) for i in range(self.rewards.size))

    def _moment(self, index: int) -> Moment:
        stage = int(np.broadcast_to(self.stage, self.rewards.shape)[index])
        actions = self.actions[:, index].tolist() if self.actions is not None and stage else None
        state = self.variables()[:, index].tolist()
        seen = self.seen[:, index].tolist()
        return Moment(stage, state, seen, actions, self.rewards.item(index))
