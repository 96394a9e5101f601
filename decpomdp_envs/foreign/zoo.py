"""Reading a PettingZoo parallel environment."""

from collections.abc import Sequence
from typing import Any

from decpomdp_envs.errors import InputError
from decpomdp_envs.foreign.env import ABSENT, Answer, ForeignEnv, Sight, mask_in


class ZooReader(ForeignEnv):
    """Agents have names, and may join or leave. One that is not there is `ABSENT`."""

    def __init__(self, env: Any, team_reward: str) -> None:
        if not (agents := list(getattr(env, "possible_agents", ()))):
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
        super().__init__(env, agents, action_spaces, team_reward)
        self._team = frozenset(agents)

    @property
    def present(self) -> Sequence[Any]:
        """The agents that are in the episode now."""
        if (agents := getattr(self.env, "agents", None)) is None:
            raise InputError(
                "the environment has no `agents`; its reset must set that to the list of agents "
                "that are in the episode"
            )
        if not self._team.issuperset(agents):
            raise InputError(
                f"the agent {next(own for own in agents if own not in self._team)!r} is not among "
                "the environment's `possible_agents`; list all agents that may ever take part"
            )
        return agents

    def step(self, actions: Any) -> Answer:
        """Take a dict of actions. The episode is over once it is for every agent."""
        taken = {name: actions[name] for name in self.present if name in actions}
        observations, rewards, terminated, truncated, infos = self._stepped(taken)
        is_over = all(terminated.get(name) or truncated.get(name) for name in self.present)
        would_go_on = any(cut and not terminated.get(name) for name, cut in truncated.items())
        return Answer(
            observations,
            infos,
            self._team_reward([rewards[name] for name in rewards if name in self._team]),
            is_over and not would_go_on,
            is_over and any(truncated.values()),
        )

    def packed(self, chosen: Sequence[int], sights: Sequence[Sight]) -> Any:
        """A dict with the actions of the agents that are present."""
        triples = zip(self.agents, self._values(chosen), sights, strict=True)
        return {name: value for name, value, sight in triples if sight.text is not ABSENT}

    def sights(self, observations: Any, infos: Any = None) -> tuple[Sight, ...]:
        """What each agent is given. After the end, those that had a last observation keep it."""
        present, infos, sights = self.present or self.agents, infos or {}, []
        for agent, name in enumerate(self.agents):
            if name in present and name in observations:
                mask = mask_in(observations[name], mask_in(infos.get(name)))
                sights.append(self._sight(agent, observations[name], mask))
            else:
                sights.append(Sight(ABSENT, (True, *[False] * (len(self.actions[agent]) - 1))))
        return tuple(sights)
