"""Reading a PettingZoo parallel environment."""

from collections.abc import Sequence
from typing import Any

from gymnasium import spaces

from decpomdp_envs.errors import InputError
from decpomdp_envs.foreign.env import ALL, NO_PART, Answer, ForeignEnv, mask_in


class ZooReader(ForeignEnv):
    """Agents have names, and may join or leave. One that is not there is `ABSENT`."""

    def __init__(self, env: Any, team_reward: str, split: bool | None) -> None:
        agents = list(getattr(env, "possible_agents", ()))
        if not agents:
            raise InputError(
                "the environment has no `possible_agents`, and a model needs a fixed team; set "
                "env.possible_agents to the list of all agents that may ever take part"
            )
        try:
            action_spaces = list(map(env.action_space, agents))
        except (AttributeError, LookupError, NotImplementedError, TypeError) as error:
            raise InputError(
                f"the environment does not give its action spaces ({error!r}); give it a method "
                "action_space(agent) that serves for each of `possible_agents`"
            ) from error
        super().__init__(env, agents, action_spaces, team_reward, split)
        self._team = frozenset(agents)
        self._absent: list[Any] = []

    @property
    def present(self) -> Sequence[Any]:
        """The agents that are in the episode now."""
        if self.is_stepped_elsewhere:
            return self.agents
        agents = getattr(self.env, "agents", None)
        if agents is None:
            raise InputError(
                "the environment has no `agents`; its reset must set that to the list of agents "
                "that are in the episode"
            )
        if not self._team.issuperset(agents):
            stranger = next(name for name in agents if name not in self._team)
            raise InputError(
                f"the agent {stranger!r} is not among the environment's `possible_agents`; list "
                "all agents that may ever take part"
            )
        return agents

    def packed(self, chosen: Sequence[int]) -> Any:
        """A dict with the actions of the agents that had a part in the latest observation."""
        return {
            name: actions.value(index)
            for name, actions, index in zip(self.agents, self.actions, chosen, strict=True)
            if name not in self._absent
        }

    def _step(self, actions: Any) -> Answer:
        """The episode is over once it is for every agent, or a flag for the whole team says so."""
        taken = {name: actions[name] for name in self.present if name in actions}
        observations, rewards, terminated, truncated, infos = self._stepped(taken)
        reward = self._team_reward([rewards[name] for name in rewards if name in self._team])
        if terminated.get(ALL) or truncated.get(ALL):
            flags = bool(terminated.get(ALL)), bool(truncated.get(ALL))
            return Answer(observations, infos, reward, *flags)
        for name in self.present:
            if not (terminated.get(name) or truncated.get(name)):
                return Answer(observations, infos, reward)
        would_go_on = any(cut and not terminated.get(name) for name, cut in truncated.items())
        return Answer(observations, infos, reward, not would_go_on, any(truncated.values()))

    def _divided(self, observations: Any, infos: Any) -> tuple[Sequence[Any], Sequence[Any]]:
        """After the end, the agents that had a last observation keep it."""
        present = self.present or self.agents
        infos = infos or {}
        parts = []
        masks = []
        self._absent = []
        for name in self.agents:
            if name in present and name in observations:
                parts.append(observations[name])
                masks.append(mask_in(observations[name], mask_in(infos.get(name))))
            else:
                parts.append(NO_PART)
                masks.append(None)
                self._absent.append(name)
        if self.split is False and len(parts) > 1:
            whole = tuple(None if part is NO_PART else part for part in parts)
            parts = [part if part is NO_PART else whole for part in parts]
        return parts, masks

    def _observation_spaces(self) -> Sequence[Any]:
        declared = list(map(self.env.observation_space, self.agents))
        if self.split is False and len(declared) > 1 and None not in declared:
            return [spaces.Tuple(declared)] * len(declared)
        return declared
