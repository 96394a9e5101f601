"""Reading a Gymnasium environment, of one agent or of a team."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
from gymnasium import spaces

from decpomdp_envs.errors import InputError
from decpomdp_envs.foreign.actions import Actions
from decpomdp_envs.foreign.env import (
    ALL,
    MASK,
    Answer,
    ForeignEnv,
    Masked,
    mask_in,
    space_without_mask,
    without_mask,
)
from decpomdp_envs.foreign.keys import as_numpy
from decpomdp_envs.foreign.splitting import WHOLE, ObservationSplit, by_position, split_of
from decpomdp_envs.model.names import is_list

_SEVERAL = spaces.Tuple | tuple | list
TEAM_ATTRIBUTES = ("possible_agents", "agents", "n_agents", "num_agents", "n_players", "players")


def is_team(env: Any) -> bool:
    """Whether the environment has an action space for each of some agents."""
    return isinstance(getattr(env, "action_space", None), _SEVERAL)


class GymReader(ForeignEnv):
    """Reads an environment of one agent. The reader of teams builds on it."""

    def __init__(self, env: Any, team_reward: str, split: bool | None) -> None:
        self._is_team = is_team(env)
        given = list(env.action_space) if self._is_team else [getattr(env, "action_space", None)]
        super().__init__(env, range(len(given)), given, team_reward, split)
        self.has_mask_method = env.has_wrapper_attr("action_masks")
        self._has_objectives = env.has_wrapper_attr("reward_space")  # as in MO-Gymnasium
        self._is_paid_by_agent = False
        components = len(self.actions[0].sizes)
        self._has_components = components > 1
        self._has_one_for_each_agent = self._has_components and components in self._team_sizes()

    def packed(self, chosen: Sequence[int]) -> Any:
        """The bare action."""
        return self.actions[0].value(chosen[0])

    def _step(self, actions: Any) -> Answer:
        """The reward and each flag may be one value, or one for each agent."""
        observations, reward, terminated, truncated, infos = self._stepped(actions)
        if type(terminated) is not bool or type(truncated) is not bool:
            terminated, truncated = self._team_flags(terminated, truncated)
        if not isinstance(reward, float):
            reward = self._one_reward(reward)
        return Answer(observations, infos, float(reward), terminated, truncated)

    def _team_flags(self, terminated: Any, truncated: Any) -> tuple[bool, bool]:
        if any(isinstance(flags, Mapping) and ALL in flags for flags in (terminated, truncated)):
            return _for_all(terminated), _for_all(truncated)
        ended = np.array(_by_agent(terminated), bool)
        cut = np.array(_by_agent(truncated), bool)
        # A dict without entries says that nobody has ended.
        done = (ended if ended.size else False) | (cut if cut.size else np.False_)
        if not isinstance(terminated, Mapping) and done.shape == (len(self.agents),):
            self._done = np.flatnonzero(done).tolist()
        return bool(ended.size and ended.all()), bool(done.all() and cut.any())

    def _one_reward(self, given: Any) -> Any:
        if type(given) is list:
            rewards = given
        elif isinstance(given, Mapping) and list(given) == [ALL]:
            return given[ALL]
        else:
            rewards = _by_agent(given)
            if not is_list(rewards):
                return rewards
        count = len(self.agents)
        is_complete = len(rewards) == count and not self._has_objectives
        is_sparse = isinstance(given, Mapping) and len(rewards) < count
        if is_complete or is_sparse or len(rewards) in self._team_sizes():
            self._is_paid_by_agent = True
            return self._team_reward(rewards)
        if len(rewards) == 1:
            return rewards[0]
        raise InputError(
            f"the environment's reward is {given!r:.80}, which is neither one number nor one for "
            f"each agent (it has {count}); if these are objectives, wrap the environment to weigh "
            "them, as with gymnasium.wrappers.TransformReward"
        )

    def _team_sizes(self) -> list[int]:
        """What the environment's attributes say of the number of its agents."""
        found = [
            self.env.get_wrapper_attr(name)
            for name in TEAM_ATTRIBUTES
            if self.env.has_wrapper_attr(name)
        ]
        counts = [int(value) for value in found if isinstance(value, int | np.integer)]
        return counts + [len(value) for value in found if is_list(value) or type(value) is dict]

    def _divided(self, observations: Any, infos: Any) -> tuple[Sequence[Any], Sequence[Any]]:
        wants_split = self._has_one_for_each_agent if self.split is None else self.split
        if wants_split and self._has_components:
            raise InputError(
                f"the action space {self.env.action_space} joins the actions of a team; wrap the "
                "environment to take a Tuple with each agent's action, or give split=False to "
                "plan for one agent that sees everything"
            )
        return (observations,), (self._mask(observations, infos),)

    def _observation_spaces(self) -> Sequence[Any]:
        return [self.env.observation_space]

    def _part(self, actions: Any, agent: int) -> Any:
        return actions[agent] if self._is_team else actions

    def _mask(self, observation: Any, info: Any) -> Any:
        mask = mask_in(observation, mask_in(info))
        if mask is None and self.has_mask_method:
            mask = self.env.get_wrapper_attr("action_masks")  # sb3-contrib's way to offer one
        try:
            return mask() if callable(mask) else mask
        except TypeError as error:
            raise InputError(
                f"the environment's action_masks() failed ({error}); it must take no argument, and "
                "return the masks of all components or agents"
            ) from error


class GymTeamReader(GymReader):
    """A team, or one agent with a `Tuple` of actions. `DecPOMDP.from_env` describes `split`."""

    def __init__(self, env: Any, team_reward: str, split: bool | None) -> None:
        super().__init__(env, team_reward, split)
        self._widths = [sum(actions.sizes) for actions in self.actions]
        self._needs_evidence = False
        self._layout: ObservationSplit | None = None  # found in the first observation

    def with_split(self, split: bool | None) -> Self:
        """Another reader of the same environment."""
        other = super().with_split(split)
        other._needs_evidence = False
        other._layout = None
        return other

    @property
    def _is_whole(self) -> bool:
        return self.split is False and len(self.agents) > 1

    def packed(self, chosen: Sequence[int]) -> Any:
        """A tuple of actions."""
        return tuple(map(Actions.value, self.actions, chosen))

    def _step(self, actions: Any) -> Answer:
        answer = super()._step(actions)
        if self._needs_evidence:  # the last that could come is a reward for each agent
            if not self._is_paid_by_agent:
                raise self._undecided("nothing says that it is a team")
            self._needs_evidence = False
        return answer

    def _divided(self, observations: Any, infos: Any) -> tuple[Sequence[Any], Sequence[Any]]:
        has_masks = type(observations) is not tuple and mask_in(observations) is not None
        rest = observations
        if has_masks:  # they may be joined, and no agent is to see another's
            rest = {key: value for key, value in observations.items() if key != MASK}
        layout = self._layout
        if layout is None:
            layout = self._layout = self._layout_of(rest)
            count = len(self.agents)
            is_open = self.split is None and count > 1
            self._needs_evidence = is_open and count not in self._team_sizes()
        parts = [layout.part(rest, agent) for agent in self.agents]
        given = self._masks_by_agent(self._mask(observations, infos), infos, layout)
        masks = list(map(mask_in, parts, given))
        if self.split is False and (has_masks or self._is_whole):
            return [observations] * len(parts), masks
        return list(map(Masked, parts, given)) if has_masks else parts, masks

    def _observation_spaces(self) -> Sequence[Any]:
        space = self.env.observation_space
        if isinstance(space, tuple | list):
            space = spaces.Tuple(space)
        if self._is_whole:
            return [space] * len(self.agents)
        # A copy is sampled, so that the space's own generator stays as it is.
        layout = self._layout or self._layout_of(without_mask(copy.deepcopy(space).sample()))
        return [layout.space(space_without_mask(space), agent) for agent in self.agents]

    def _layout_of(self, observation: Any) -> ObservationSplit:
        """Where each agent's part is. If all see the whole, that still tells where its mask is."""
        count = len(self.agents)
        space = getattr(self.env, "observation_space", None)
        if isinstance(space, _SEVERAL) and len(space) == count:
            layout = by_position(count)
        else:
            layout = WHOLE if count == 1 else split_of(observation, self._names())
        if self._is_whole:
            has_masks = any(mask_in(layout.part(observation, k)) is not None for k in self.agents)
            return layout if has_masks or layout.keys else WHOLE
        if count > 1 and layout is WHOLE:
            raise InputError(
                f"the observation {observation!r:.80} cannot be split among {count} agents; wrap "
                "the environment to give a Tuple with a part for each, or give split=False to let "
                "every agent see it all"
            )
        if count > 1 and self.split is None and not layout.is_certain:
            raise self._undecided("its observation does not say who sees what", layout)
        return layout

    def _undecided(self, cause: str, layout: ObservationSplit | None = None) -> InputError:
        return InputError(
            f"the environment takes {len(self.agents)} actions at once, but {cause}. Give "
            f"split=True if {(layout or self._layout or WHOLE).meaning}, or split=False if all "
            "actions may depend on the whole observation, as those of one robot do"
        )

    def _names(self) -> Sequence[Any]:
        """What a dict by agent may have as its keys."""
        for attribute in ("possible_agents", "agents"):
            if self.env.has_wrapper_attr(attribute):
                names = self.env.get_wrapper_attr(attribute)
                is_named = is_list(names) and all(isinstance(name, str | int) for name in names)
                if is_named and len(names) == len(self.agents):
                    return names
        return self.agents

    def _masks_by_agent(self, masks: Any, infos: Any, split: ObservationSplit) -> Sequence[Any]:
        """Each agent's mask. They may come by agent, joined into one array, or as one for all."""
        count = len(self.agents)
        if masks is None:
            if isinstance(infos, (dict, Mapping)):
                infos = [infos.get(key) for key in split.keys]
            return list(map(mask_in, infos)) if infos and len(infos) == count else [None] * count
        if isinstance(masks, Mapping):
            keys = split.keys or split_of(masks, self._names()).keys
            if not keys:
                raise InputError(
                    f"the action masks have the keys {list(masks)}; give one for each of the "
                    f"{count} agents"
                )
            return [masks[key] for key in keys]
        masks = as_numpy(masks)
        if not is_list(masks):
            return [masks] * count
        if len(masks) == count and all(mask is None or is_list(as_numpy(mask)) for mask in masks):
            return masks
        if len(masks) == sum(self._widths):
            return np.split(np.asarray(masks), np.cumsum(self._widths[:-1], dtype=int))
        return [masks] * count


def _by_agent(given: Any) -> Any:
    """A dict by agent as a list, without the total that some libraries add."""
    if isinstance(given, Mapping):
        return [value for name, value in given.items() if name != ALL]
    return as_numpy(given)


def _for_all(flags: Any) -> bool:
    """RLlib's flag for the whole team. Its other entries are only for the agents that acted."""
    return bool(flags.get(ALL) if isinstance(flags, Mapping) else np.all(flags))
