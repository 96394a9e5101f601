"""What all views of a task share: the checked options, and the spaces that follow from them."""

import operator
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from decpomdp_envs.envs.encoding import Encoder, IndexEncoder, TeamEncoder, VectorEncoder, Vectors
from decpomdp_envs.envs.masking import TeamMasks
from decpomdp_envs.errors import InputError, whole_number
from decpomdp_envs.loading import ModelLike, load
from decpomdp_envs.model.names import agent_names
from decpomdp_envs.model.protocols import action_counts, horizon_for, observation_counts
from decpomdp_envs.rendering.frames import Renderer, render_modes

_WHOLE = frozenset((int, np.int64))


class Setup:
    """A model with the options of `parallel_env`. Nothing in it changes during an episode."""

    def __init__(
        self,
        model: ModelLike,
        horizon: int | float,
        *,
        encoding: str = "one-hot",
        stage: str | None = "one-hot",
        last_action: bool = False,
        pad: bool = False,
        local_rewards: bool = False,
        scalar_info: bool = False,
        max_cycles: int | None = None,
        render_mode: str | None = None,
        discount: float | None = None,
        params: Mapping[str, object] | None = None,
    ) -> None:
        self.model = model = load(model, discount, params)
        self.horizon = horizon_for(model, horizon)
        self.encoding = one_of(encoding, ("one-hot", "index"), "encoding")
        self.stage = one_of(stage, ("one-hot", "fraction", None), "stage")
        self.last_action = one_of(last_action, (False, True), "last_action")
        self.pad = one_of(pad, (False, True), "pad")
        self.local_rewards = one_of(local_rewards, (False, True), "local_rewards")
        self.scalar_info = one_of(scalar_info, (False, True), "scalar_info")
        if last_action and encoding == "index":
            raise InputError(
                'the "index" encoding is the bare observation, with no room for the last action; '
                'use encoding="one-hot" with last_action=True'
            )
        self.max_cycles = checked_max_cycles(max_cycles)
        self.render_mode = render_mode
        self.renderer = Renderer(model, self.horizon, render_mode)
        self.agents = agent_names(model.num_agents)
        self.unpadded_action_counts = action_counts(model)
        self._common_actions = frozenset(range(min(*self.unpadded_action_counts, 1024)))
        self.action_counts = self._padded(self.unpadded_action_counts)
        self.masks = TeamMasks(model, self.action_counts)
        self.has_masks = model.allowed is not None
        self.has_info = self.has_masks or bool(model.metrics) or scalar_info
        sizes = list(zip(self._padded(observation_counts(model)), self.action_counts, strict=True))
        distinct = {size: self._encoder(*size) for size in set(sizes)}
        self.encoders = [distinct[size] for size in sizes]
        self.team_encoder = TeamEncoder(self.encoders)
        self.simulator = model._simulator()
        variables = self.simulator.variable_sizes
        self.state_encoder = VectorEncoder(sum(variables), self.horizon, stage, 0)
        self._variable_starts = np.cumsum([0, *variables[:-1]])[: len(variables), None]

    @property
    def has_equal_spaces(self) -> bool:
        """Whether all agents have the same observation space, and the same action space."""
        widths = {encoder.count for encoder in self.encoders}
        return len(widths) == 1 and len(set(self.action_counts)) == 1

    def options(self, max_cycles: int | None) -> dict[str, Any]:
        """The options for another view of the same task, without rendering."""
        names = ("encoding", "stage", "last_action", "pad", "local_rewards")
        return {name: getattr(self, name) for name in names} | {"max_cycles": max_cycles}

    def metadata(self) -> dict[str, Any]:
        """A new `metadata` dict for a view."""
        return {"name": "decpomdp_v0", "render_modes": render_modes(self.model), "render_fps": 2}

    def observation_spaces(self) -> list[spaces.Space[Any]]:
        """A new observation space for each agent."""
        return [encoder.space() for encoder in self.encoders]

    def action_spaces(self) -> list[spaces.Space[Any]]:
        """A new action space for each agent."""
        return [spaces.Discrete(count) for count in self.action_counts]

    def encode_states(self, state: Any, stage: Any) -> Vectors:
        """`[episodes, width]`: a one-hot block for each state variable, and the stage's block."""
        ones = self._variable_starts + self.simulator.variables(state)
        return self.state_encoder.encode_many(ones, stage, None)

    def checked_actions(self, actions: Iterable[Any]) -> list[int]:
        """Check each agent's action, and return those that they act as."""
        chosen = list(actions)
        # The usual case needs no call for each agent.
        kinds = set(map(type, chosen))
        if kinds <= _WHOLE:
            chosen = list(map(int, chosen)) if np.int64 in kinds else chosen
            if self._common_actions.issuperset(chosen):
                return chosen
        return [self.checked_action(agent, action) for agent, action in enumerate(chosen)]

    def checked_action(self, agent: int, action: Any) -> int:
        """Check an action, and return the one that it acts as: padding acts as action 0."""
        try:
            index = -1 if isinstance(action, bool) else operator.index(action)
        except TypeError:
            index = -1
        if 0 <= index < self.unpadded_action_counts[agent]:
            return index
        if 0 <= index < self.action_counts[agent]:
            return 0
        raise self.action_error(agent, action)

    def action_error(self, agent: int, action: Any) -> InputError:
        """The error for an action that is not in the agent's space."""
        shown = action.item() if isinstance(action, np.generic) else action
        return InputError(
            f"{self.agents[agent]}'s action must be a whole number from 0 to "
            f"{self.action_counts[agent] - 1}; got {shown!r:.200}"
        )

    def require_team(self, actions: Any) -> None:
        """Refuse anything but a sequence with an item for each agent."""
        is_array = isinstance(actions, np.ndarray) and actions.ndim > 0
        if not (isinstance(actions, tuple | list) or is_array) or len(actions) != len(self.agents):
            raise InputError(
                f"the action must be a tuple with an item for each of the {len(self.agents)} "
                f"agents; got {actions!r:.200}"
            )

    def _encoder(self, observations: int, actions: int) -> Encoder:
        """The encoder of an agent with these counts. It has one more index, for `start`."""
        if self.encoding == "index":
            return IndexEncoder(observations + 1)
        action_width = actions if self.last_action else 0
        return VectorEncoder(observations + 1, self.horizon, self.stage, action_width)

    def _padded(self, counts: tuple[int, ...]) -> tuple[int, ...]:
        return (max(counts),) * len(counts) if self.pad else counts

    def __deepcopy__(self, memo: dict[int, Any]) -> "Setup":
        return self


def one_of(value: Any, choices: Sequence[Any], what: str) -> Any:
    """Return `value`, refusing anything that is not among `choices`."""
    if isinstance(value, np.ndarray) or value not in choices:
        listed = ", ".join(map(repr, choices[:-1]))
        raise InputError(f"{what} must be {listed} or {choices[-1]!r}; got {value!r}")
    return value


def checked_max_cycles(max_cycles: object) -> int | None:
    """Return the number of decisions after which an episode is cut short, or None."""
    return None if max_cycles is None else whole_number(max_cycles, "max_cycles")
