"""Reading a Gymnasium environment, of one agent or of a team."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from decpomdp_envs.errors import InputError
from decpomdp_envs.foreign.env import MASK, Answer, ForeignEnv, Sight, mask_in
from decpomdp_envs.foreign.keys import as_numpy
from decpomdp_envs.foreign.splitting import WHOLE, Split, by_position, split_of
from decpomdp_envs.model.names import is_list

_SEVERAL = spaces.Tuple | tuple | list


def is_team(env: Any) -> bool:
    """Whether the environment has an action space for each of some agents."""
    return isinstance(getattr(env, "action_space", None), _SEVERAL)


class GymReader(ForeignEnv):
    """One agent."""

    def __init__(self, env: Any, team_reward: str) -> None:
        given = list(env.action_space) if is_team(env) else [getattr(env, "action_space", None)]
        super().__init__(env, range(len(given)), given, team_reward)
        self._has_mask_method = env.has_wrapper_attr("action_masks")

    def step(self, actions: Any) -> Answer:
        """Take actions. The reward and each flag may be one value, or one for each agent."""
        observations, rewards, terminated, truncated, infos = self._stepped(actions)
        if type(terminated) is not bool or type(truncated) is not bool:
            ended, cut = (np.array(_by_agent(own), bool) for own in (terminated, truncated))
            terminated, truncated = bool(ended.all()), bool((ended | cut).all() and cut.any())
        if is_list(rewards := _by_agent(rewards)):
            rewards = self._team_reward(rewards)
        return Answer(observations, infos, float(rewards), terminated, truncated)

    def packed(self, chosen: Sequence[int], sights: Sequence[Sight]) -> Any:
        """The bare action."""
        return self._values(chosen)[0]

    def sights(self, observations: Any, infos: Any = None) -> tuple[Sight, ...]:
        """What the agent is given."""
        return (self._sight(0, observations, self._mask(observations, infos)),)

    def _part(self, actions: Any, agent: int) -> Any:
        return actions[agent] if is_team(self.env) else actions

    def _mask(self, observation: Any, info: Any) -> Any:
        if (mask := mask_in(observation, mask_in(info))) is None and self._has_mask_method:
            mask = self.env.get_wrapper_attr("action_masks")  # sb3-contrib's way to offer one
        try:
            return mask() if callable(mask) else mask
        except TypeError as error:
            raise InputError(
                f"the environment's action_masks() failed ({error}); it must take no argument, and "
                "return the masks of all components or agents"
            ) from error


class GymTeamReader(GymReader):
    """A team, whose one observation is split as `DecPOMDP.from_env` describes."""

    def __init__(self, env: Any, team_reward: str, split: bool | None) -> None:
        super().__init__(env, team_reward)
        seen, count = getattr(env, "observation_space", None), len(self.agents)
        self._wanted, self._split = split, None
        own_spaces = spaces.Tuple if split is False else _SEVERAL
        if isinstance(seen, own_spaces) and len(seen) == count:
            self._split = by_position(count)
        elif split is False or count == 1:
            self._split = WHOLE

    def packed(self, chosen: Sequence[int], sights: Sequence[Sight]) -> Any:
        """A tuple of actions."""
        return tuple(self._values(chosen))

    def sights(self, observations: Any, infos: Any = None) -> tuple[Sight, ...]:
        """Each agent's own part of the observation, and its own mask."""
        has_masks = mask_in(observations) is not None and self._wanted is not False
        rest = observations
        if has_masks:  # they may be joined, and no agent is to see another's
            rest = {key: own for key, own in observations.items() if key != MASK}
        split = self._split = self._split or self._first_split(rest)
        masks, sights = self._own_masks(self._mask(observations, infos), infos, split), []
        for agent, mask in enumerate(masks):
            part = split.part(rest, agent)
            own_mask = mask if split is WHOLE else mask_in(part, mask)
            sights.append(self._sight(agent, (part, mask) if has_masks else part, own_mask))
        return tuple(sights)

    def _first_split(self, observation: Any) -> Split:
        split = split_of(observation, self._names())
        if self._wanted and split is WHOLE:
            raise InputError(
                f"the observation {observation!r:.80} cannot be split among {len(self.agents)} "
                "agents; wrap the environment to give a Tuple with a part for each, or use "
                "split=False to let every agent see it all"
            )
        if self._wanted is None and not split.is_certain:
            self.assumption = split.meaning
        return split

    def _names(self) -> Sequence[Any]:
        """What a dict by agent may have as its keys."""
        for attribute in ("possible_agents", "agents"):
            if self.env.has_wrapper_attr(attribute):
                names = self.env.get_wrapper_attr(attribute)
                is_named = is_list(names) and all(isinstance(own, str | int) for own in names)
                if is_named and len(names) == len(self.agents):
                    return names
        return self.agents

    def _own_masks(self, masks: Any, infos: Any, split: Split) -> Sequence[Any]:
        """They may come by agent, joined into one array, or as one mask for all."""
        count, widths = len(self.agents), [sum(own.sizes) for own in self.actions]
        if masks is None:
            if isinstance(infos, Mapping):
                infos = [infos.get(key) for key in split.keys]
            return list(map(mask_in, infos)) if infos and len(infos) == count else [None] * count
        if isinstance(masks, Mapping):
            if not (keys := split.keys or split_of(masks, self._names()).keys):
                raise InputError(
                    f"the action masks have the keys {list(masks)}; give one for each of the "
                    f"{count} agents"
                )
            return [masks[key] for key in keys]
        if not is_list(masks := as_numpy(masks)):
            return [masks] * count
        if len(masks) == count and all(own is None or is_list(as_numpy(own)) for own in masks):
            return masks
        if len(masks) == sum(widths):
            return np.split(np.asarray(masks), np.cumsum(widths[:-1], dtype=int))
        return [masks] * count


def _by_agent(given: Any) -> Any:
    """A dict by agent as a list, without the total that some libraries add."""
    if isinstance(given, Mapping):
        return [own for name, own in given.items() if name != "__all__"]
    return as_numpy(given)
