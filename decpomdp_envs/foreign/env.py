"""The one form in which an environment is read: agents, actions, and episodes with one reward."""

import abc
import contextlib
import copy
import random
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from gymnasium import spaces

from decpomdp_envs.errors import InputError, ModelError
from decpomdp_envs.foreign.actions import Actions, Mask
from decpomdp_envs.foreign.keys import ObservationNames, key_of, text_of
from decpomdp_envs.model.names import Names

ABSENT = "absent"  # what an agent observes while it is not in the episode; it then has one action
MASK_MARK = " allowing "  # in a name, before a mask that the observation alone does not tell
MASK = "action_mask"
ALL = "__all__"  # among flags or rewards by agent, the key of the whole team's
NO_PART = object()  # the part of the observation that an absent agent has


class NoState(ModelError):
    """An environment does not tell its hidden state."""


class NamedObservation(NamedTuple):
    """An agent's observation as text, with the actions that it allows."""

    text: str
    mask: Mask | None  # None if every action is allowed

    def in_full(self) -> str:
        """The name with the mask."""
        if self.mask is None:
            return self.text
        return self.text + MASK_MARK + " ".join(map(str, np.flatnonzero(self.mask)))

    def number_in(self, numbers: Mapping[str, int]) -> int | None:
        """Its number among a controller's observations, whose names may or may not hold masks."""
        return numbers.get(self.in_full(), numbers.get(self.text))


class Answer(NamedTuple):
    """What a reset or a step gives. Both flags may be set."""

    observations: Any
    infos: Any
    reward: float = 0.0
    terminated: bool = False
    truncated: bool = False


class AnswerByAgent(NamedTuple):
    """An `Answer` by agent. Its arrays are the environment's, which may overwrite them."""

    observations: list[Any]  # without their masks; None for an agent that is absent
    masks: list[Mask | None]  # None if every action is allowed
    acting: list[bool]
    reward: float
    terminated: bool
    truncated: bool


class Masked(NamedTuple):
    """An agent's part of an observation, with its part of the masks that came in it."""

    part: Any
    mask: Any


class ForeignEnv(abc.ABC):
    """What the readers of PettingZoo's and Gymnasium's interfaces share.

    `reset` and `step` speak the environment's own form. `begin` and `advance` take the indices of
    actions and give each agent's part of the observation. `named_observations` gives those parts
    as text.

    Attributes:
        env: The environment, or an adapter that gives it `reset` and `step` of the usual form.
        given: The environment itself.
        agents: The PettingZoo names, or else positions.
        actions: Those of each agent.
        split: As for `DecPOMDP.from_env`.
        name_of: Gives an observation's text.
        has_mask_method: Whether masks come from asking the environment itself.
        is_stepped_elsewhere: Whether the observations come from another copy of the environment.
        copies: For a vector environment, its `VectorCopies`. The reader itself plays the first.
    """

    def __init__(
        self,
        env: Any,
        agents: Sequence[Any],
        action_spaces: Sequence[Any],
        team_reward: str,
        split: bool | None,
    ) -> None:
        if team_reward not in ("mean", "sum"):
            raise InputError(f"team_reward must be 'mean' or 'sum'; got {team_reward!r}")
        self.env = self.given = env
        self.agents = list(agents)
        self.actions = list(map(Actions, action_spaces, agents))
        self.split = split
        self.name_of: Callable[[Any], str] = ObservationNames()
        self.has_mask_method = False
        self.is_stepped_elsewhere = False
        self.copies: Any = None
        self._sums = team_reward == "sum"
        self._seeds = random.Random(0)
        self._is_over = False
        self._done: Sequence[int] = ()  # the agents that still observe, though their flag is set

    @property
    def action_names(self) -> tuple[Names, ...]:
        """For each agent, the texts of its actions."""
        return tuple(
            tuple(text_of(key_of(value)) for value in actions.values) for actions in self.actions
        )

    @property
    def observation_spaces(self) -> list[spaces.Space[Any]]:
        """The space of each agent's part of the observation, without its mask."""
        try:
            declared = self._observation_spaces()
        except (AttributeError, LookupError, NotImplementedError, TypeError):
            declared = [None]
        if not all(isinstance(space, spaces.Space) for space in declared):
            raise InputError(
                "the environment does not declare what each agent observes; give it an "
                "`observation_space` that its observations fit"
            )
        return list(map(space_without_mask, declared))

    @property
    def present(self) -> Sequence[Any]:
        """The agents that are in the episode now."""
        return self.agents

    @property
    def state_holder(self) -> Any:
        """What the function for the state's key is given."""
        if self.copies is not None and self.copies.has_lost_state:
            raise ModelError(
                'with the autoreset mode "SameStep", the state in which an episode is truncated '
                "cannot be read; give a single environment, or use another autoreset mode"
            )
        return self.env

    def state_key(self, holder: Any) -> Any:
        """The state's key, if the user gives no function for it."""
        try:
            return (holder if hasattr(holder, "state") else holder.unwrapped).state()
        except (AttributeError, NotImplementedError, TypeError) as error:
            raise NoState(
                "this environment has no method state(); give from_env a function that returns a "
                "key for its hidden state, such as state=lambda env: env.unwrapped.s"
            ) from error

    def with_split(self, split: bool | None) -> Self:
        """Another reader of the same environment."""
        other = copy.copy(self)
        other.split = split
        other.name_of = ObservationNames()
        other._is_over = False
        return other

    def gives_masks_in_infos(self) -> bool:
        """Find that out by resetting a copy, which leaves the running episode as it is."""
        probe = copy.copy(self)
        if not self.is_stepped_elsewhere:
            probe.env = copy.deepcopy(self.env)
        with probe.seeded(0):
            observations, infos, *_ = probe.reset()
        _, with_infos = probe._divided(observations, infos)
        _, without = probe._divided(observations, None)
        pairs = zip(with_infos, without, strict=True)
        return any(mask is not None and bare_mask is None for mask, bare_mask in pairs)

    @contextlib.contextmanager
    def seeded(self, seed: int) -> Iterator[None]:
        """Fix the episodes of one block, also if they draw from the global generators."""
        python_state = random.getstate()
        numpy_state = np.random.get_state()  # noqa: NPY002
        self._seeds = random.Random(seed)
        random.seed(seed + 1)  # not the stream of the seeds
        np.random.seed(seed % 2**32)  # noqa: NPY002
        try:
            yield
        finally:
            random.setstate(python_state)
            np.random.set_state(numpy_state)  # noqa: NPY002

    def reset(self, seed: int | None = None) -> Answer:
        """Begin an episode. Each has a seed, since many environments take None for a random one."""
        answer = self.env.reset(seed=self._seeds.getrandbits(31) if seed is None else seed)
        if not isinstance(answer, tuple) or len(answer) != 2:
            raise InputError(
                f"the environment's reset must return (observations, info); got {answer!r:.80}"
            )
        self._is_over = False
        self._done = ()
        return Answer(*answer)

    def step(self, actions: Any) -> Answer:
        """Take actions in the environment's own form."""
        answer = self._step(actions)
        self._is_over = answer.terminated or answer.truncated
        return answer

    def begin(self, seed: int | None = None) -> AnswerByAgent:
        """Begin an episode, and give each agent's part of the answer."""
        return self.raw(self.reset(seed))

    def advance(self, chosen: Sequence[int]) -> AnswerByAgent:
        """Take the index of each agent's action, and give each agent's part of the answer."""
        return self.raw(self.step(self.packed(chosen)))

    def raw(self, answer: Answer) -> AnswerByAgent:
        """The latest answer, by agent."""
        observations, infos, reward, terminated, truncated = answer
        parts, masks = self.observed(observations, infos, terminated or truncated)
        acting = [part is not None for part in parts]
        for agent in self._done:
            acting[agent] = False
        return AnswerByAgent(parts, masks, acting, reward, terminated, truncated)

    def observed(
        self, observations: Any, infos: Any = None, is_over: bool = False
    ) -> tuple[list[Any], list[Mask | None]]:
        """Each agent's part of the observation, and its mask, as in an `AnswerByAgent`."""
        parts, masks = self._divided(observations, infos)
        bare = [part if type(part) is np.ndarray else without_mask(part) for part in parts]
        return bare, self._allowed(parts, masks, is_over)

    def named_observations(
        self, observations: Any, infos: Any = None
    ) -> tuple[NamedObservation, ...]:
        """What each agent is given, as text."""
        parts, masks = self._divided(observations, infos)
        texts = [ABSENT if part is NO_PART else self.name_of(part) for part in parts]
        return tuple(map(NamedObservation, texts, self._allowed(parts, masks, self._is_over)))

    @abc.abstractmethod
    def packed(self, chosen: Sequence[int]) -> Any:
        """The actions with these indices, as the environment takes them."""

    def unpacked(self, actions: Any, agent: int) -> int:
        """The index of one agent's action, among actions as the environment takes them."""
        try:
            return self.actions[agent].index[key_of(np.ravel(self._part(actions, agent)))]
        except (LookupError, TypeError):
            raise InputError(
                f"the policy gave {actions!r:.200}, which has no action of agent "
                f"{self.agents[agent]!r}; give each agent one from its action space"
            ) from None

    def _part(self, actions: Any, agent: int) -> Any:
        return actions[self.agents[agent]]

    @abc.abstractmethod
    def _step(self, actions: Any) -> Answer: ...

    @abc.abstractmethod
    def _divided(self, observations: Any, infos: Any) -> tuple[Sequence[Any], Sequence[Any]]:
        """Each agent's part of the observation and its mask, both as the environment gave them."""

    @abc.abstractmethod
    def _observation_spaces(self) -> Sequence[Any]: ...

    def _allowed(
        self, parts: Sequence[Any], masks: Sequence[Any], is_over: bool
    ) -> list[Mask | None]:
        """An agent with no allowed action waits for its turn. Gymnasium then samples its first."""
        allowed = list(map(Actions.allowed, self.actions, masks))
        waiting = []
        absent = 0
        for agent, mask in enumerate(allowed):
            if parts[agent] is NO_PART:
                allowed[agent] = self.actions[agent].only_first
                absent += 1
            elif mask is not None and True not in mask:
                waiting.append(agent)
        if not waiting:
            return allowed
        is_stuck = len(waiting) + absent == len(allowed)
        if is_stuck and not is_over:
            raise InputError(
                f"the action mask of agent {self.agents[waiting[0]]!r} allows no action at the "
                f"observation {parts[waiting[0]]!r:.80}, though the episode goes on and no other "
                "agent can act; allow an action there, such as waiting, or end the episode"
            )
        for agent in waiting:
            allowed[agent] = None if is_stuck else self.actions[agent].only_first
        return allowed

    def _stepped(self, actions: Any) -> tuple[Any, ...]:
        answer = self.env.step(actions)
        if not isinstance(answer, tuple | list) or len(answer) != 5:
            raise InputError(
                "the environment's step must return (observations, reward, terminated, truncated, "
                f"info); got {answer!r:.80}"
            )
        return tuple(answer)

    def _team_reward(self, rewards: Sequence[Any]) -> float:
        """An agent that has left counts with 0, or the mean would pay poor earners to leave."""
        return sum(map(float, rewards)) / (1 if self._sums else max(len(rewards), len(self.agents)))


def distinct_observation_names(named_observations: Sequence[NamedObservation]) -> list[str]:
    """The name of each. It holds the mask only where the observation alone does not tell that."""
    uses = Counter(named.text for named in named_observations)
    return [named.in_full() if uses[named.text] > 1 else named.text for named in named_observations]


def mask_in(holder: Any, default: Any = None) -> Any:
    """The action mask in an observation or an info."""
    if holder is None or type(holder) is np.ndarray:  # a test for `Mapping` is slow
        return default
    return holder.get(MASK, default) if isinstance(holder, (dict, Mapping)) else default


def without_mask(part: Any) -> Any:
    """An agent's part of an observation without the masks in it, or None if it has no part."""
    if type(part) is Masked:
        return without_mask(part.part)
    if isinstance(part, (tuple, list)):
        return tuple(map(without_mask, part))
    if isinstance(part, (dict, Mapping)):
        return {key: without_mask(value) for key, value in part.items() if key != MASK}
    return None if part is NO_PART else part


def space_without_mask(space: spaces.Space[Any]) -> spaces.Space[Any]:
    """The space of what `without_mask` gives."""
    if isinstance(space, spaces.Tuple):
        return spaces.Tuple(map(space_without_mask, space))
    if isinstance(space, spaces.Dict):
        kept = [
            (key, space_without_mask(subspace)) for key, subspace in space.items() if key != MASK
        ]
        return spaces.Dict(kept)
    return space
