"""The one form in which an environment is read: agents, actions, and episodes with one reward."""

import abc
import contextlib
import random
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from decpomdp_envs.errors import InputError, ModelError
from decpomdp_envs.foreign.actions import Actions, Mask
from decpomdp_envs.foreign.keys import ObservationNames, key_of, text_of
from decpomdp_envs.model.names import Names

ABSENT = "absent"  # what an agent observes while it is not in the episode; it then has one action
MASK_MARK = " allowing "  # in a name, before a mask that the observation alone does not tell
MASK = "action_mask"


class Sight(NamedTuple):
    """What one agent is given before a decision."""

    text: str
    mask: Mask | None  # None if every action is allowed

    def in_full(self) -> str:
        """The name with the mask."""
        if self.mask is None:
            return self.text
        return self.text + MASK_MARK + " ".join(map(str, np.flatnonzero(self.mask)))


class Answer(NamedTuple):
    """What a reset or a step gives. Both flags may be set."""

    observations: Any
    infos: Any
    reward: float = 0.0
    terminated: bool = False
    truncated: bool = False


class ForeignEnv(abc.ABC):
    """What the readers of PettingZoo's and Gymnasium's interfaces share.

    Attributes:
        agents: The PettingZoo names, or else positions.
        actions: Those of each agent.
        name_of: Gives an observation's text.
        assumption: What had to be guessed about the observations so far, if anything.
    """

    def __init__(
        self, env: Any, agents: Sequence[Any], action_spaces: Sequence[Any], team_reward: str
    ) -> None:
        if team_reward not in ("mean", "sum"):
            raise InputError(f"team_reward must be 'mean' or 'sum'; got {team_reward!r}")
        self.env, self.agents, self._sums = env, list(agents), team_reward == "sum"
        self.actions = list(map(Actions, action_spaces, agents))
        self.name_of: Callable[[Any], str] = ObservationNames()
        self.assumption: str | None = None
        self._seeds = random.Random(0)

    @property
    def action_names(self) -> tuple[Names, ...]:
        """For each agent, the texts of its actions."""
        return tuple(tuple(text_of(key_of(value)) for value in own.values) for own in self.actions)

    @property
    def present(self) -> Sequence[Any]:
        """The agents that are in the episode now."""
        return self.agents

    @property
    def state_holder(self) -> Any:
        """What the function for the state's key is given."""
        return self.env

    def own_state(self, holder: Any) -> Any:
        """The state's key, if the user gives no function for it."""
        try:
            return (holder if hasattr(holder, "state") else holder.unwrapped).state()
        except (AttributeError, NotImplementedError, TypeError) as error:
            raise ModelError(
                "this environment has no method state(); give from_env a function that returns a "
                "key for its hidden state, such as state=lambda env: env.unwrapped.s"
            ) from error

    @contextlib.contextmanager
    def seeded(self, seed: int) -> Iterator[None]:
        """Fix the episodes of one block, also if they draw from the global generators."""
        python, numpy = random.getstate(), np.random.get_state()  # noqa: NPY002
        self._seeds = random.Random(seed)
        random.seed(seed + 1)  # not the stream of the seeds
        np.random.seed(seed % 2**32)  # noqa: NPY002
        try:
            yield
        finally:
            random.setstate(python)
            np.random.set_state(numpy)  # noqa: NPY002

    def reset(self) -> Answer:
        """Begin an episode. Each has a seed, since many environments take None for a random one."""
        answer = self.env.reset(seed=self._seeds.getrandbits(31))
        if not isinstance(answer, tuple) or len(answer) != 2:
            raise InputError(
                f"the environment's reset must return (observations, info); got {answer!r:.80}"
            )
        return Answer(*answer)

    @abc.abstractmethod
    def step(self, actions: Any) -> Answer:
        """Take actions in the environment's own form."""

    @abc.abstractmethod
    def packed(self, chosen: Sequence[int], sights: Sequence[Sight]) -> Any:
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
    def sights(self, observations: Any, infos: Any = None) -> tuple[Sight, ...]:
        """What each agent is given."""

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

    def _values(self, chosen: Sequence[int]) -> list[Any]:
        return [own.values[index] for own, index in zip(self.actions, chosen, strict=True)]

    def _sight(self, agent: int, observation: Any, mask: Any) -> Sight:
        return Sight(self.name_of(observation), self.actions[agent].allowed(mask))


def sight_names(sights: Sequence[Sight]) -> list[str]:
    """A mask is part of a name only where the observation alone does not tell it."""
    uses = Counter(own.text for own in sights)
    return [own.in_full() if uses[own.text] > 1 else own.text for own in sights]


def mask_in(holder: Any, default: Any = None) -> Any:
    """The action mask in an observation or an info."""
    return holder.get(MASK, default) if isinstance(holder, Mapping) else default
