"""The PettingZoo turn-based environment: agents choose in turn, and then the state changes."""

from typing import Any

import pettingzoo

from decpomdp_envs.envs.parallel import ZooView
from decpomdp_envs.envs.setup import Setup
from decpomdp_envs.errors import InputError
from decpomdp_envs.loading import ModelLike


def aec_env(model: ModelLike, horizon: int | float, **options: Any) -> "AECEnv":
    """Return a model as a PettingZoo `AECEnv`. No agent sees what an earlier one chose.

    It takes the options of `parallel_env`.
    """
    return AECEnv(Setup(model, horizon, **options))


class AECEnv(ZooView, pettingzoo.AECEnv):
    """What `aec_env` returns."""

    agent_selection: str
    _cumulative_rewards: dict[str, float]

    def reset(self, seed: int | None = None, options: dict[str, Any] | None = None) -> None:
        """Begin an episode. A seed fixes it; without one the random stream goes on."""
        self._begin(seed)
        self._skip_agent_selection = None
        self._begin_round()

    def observe(self, agent: str) -> Any:
        """The agent's observation since the last joint action."""
        self._episode.require_begun()
        return self._episode.observation(self._numbers[self._known(agent)])

    def last(self, observe: bool = True) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        """The selected agent's observation, reward, termination, truncation and info."""
        self._episode.require_begun()
        return super().last(observe)

    def step(self, action: Any) -> None:
        """Take the selected agent's action, which is None once the episode has ended."""
        episode = self._episode
        if not episode.running:
            self._leave(action)
            return
        self._chosen.append(episode.setup.checked_action(len(self._chosen), action))
        if len(self._chosen) == len(self.agents):
            episode.step(self._chosen, self._rng)
            self._begin_round()
        else:
            self._cumulative_rewards[self.agent_selection] = 0.0
            self.rewards = dict.fromkeys(self.agents, 0.0)
            self.agent_selection = self.agents[len(self._chosen)]

    def _begin_round(self) -> None:
        self._chosen: list[int] = []
        self.agent_selection = self.agents[0]
        self.rewards = dict(zip(self.agents, self._episode.paid(), strict=True))
        self._cumulative_rewards = dict(self.rewards)
        self.terminations = dict.fromkeys(self.agents, self._episode.terminated)
        self.truncations = dict.fromkeys(self.agents, self._episode.truncated)
        self.infos: dict[str, Any] = {
            name: self._episode.info(k) for name, k in self._numbers.items()
        }

    def _leave(self, action: Any) -> None:
        if not (self._episode.begun and self.agents):
            self._episode.require_running()
        if action is not None:
            raise InputError(
                f"the episode has ended, so {self.agent_selection}'s action must be None; "
                "call reset() to begin another"
            )
        self._was_dead_step(None)
