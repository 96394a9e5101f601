"""The `act` function through which a trained policy is read, and running one as a policy."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from decpomdp_envs import InputError
from decpomdp_envs.controllers.agent_rules import SUM_TOLERANCE
from decpomdp_envs.envs.episode import progress_of
from decpomdp_envs.envs.setup import Setup
from decpomdp_envs.seeding import Stream, generator
from decpomdp_envs.sparse import Bools, Floats
from planners.learning.hidden import as_array, snapshot

Act = Callable[[str, Any, Any], tuple[Any, Any]]


def ask(act: Act, agent: str, observation: Any, hidden: Any, actions: int) -> tuple[Floats, Any]:
    """Call `act`, check its answer, and keep it from sharing arrays with any other call."""
    answer = act(agent, observation, snapshot(hidden))
    if not isinstance(answer, tuple | list) or len(answer) != 2:
        raise InputError(
            "act must return (probabilities, hidden), with None as hidden for a policy without "
            f"memory; for {agent} it returned {answer!r:.200}"
        )
    try:
        probabilities = as_array(answer[0]).astype(float)
    except (TypeError, ValueError):
        probabilities = np.empty(0)
    if probabilities.shape != (actions,):
        raise InputError(
            f"act must give {agent} a flat list of {actions} probabilities, one for each action "
            f"(one-hot for a greedy policy); it gave {answer[0]!r:.200}"
        )
    total = probabilities.sum()
    if not (probabilities.min() >= 0 and abs(total - 1) <= SUM_TOLERANCE):
        raise InputError(
            f"act gave {agent} the probabilities {probabilities.tolist()!r:.200}; they must be "
            "0 or more and sum to 1 (apply a softmax to logits)"
        )
    return probabilities / total, snapshot(answer[1])


class ActPolicy:
    """An `act` function as a policy for `simulate`, where it is too large to extract.

    Args:
        env: The `parallel_env` that the policy will run in.
        act: `act(agent, observation, hidden) -> (probabilities, hidden)`, as for `extract`.
        seed: Each agent draws its actions from its own stream of it.
    """

    def __init__(self, env: Any, act: Act, seed: int | None = 0) -> None:
        setup = progress_of(env).setup
        self._act = act
        self._actions = dict(zip(setup.agents, setup.action_counts, strict=True))
        self._rngs = {
            name: generator(seed, Stream.POLICY, agent) for agent, name in enumerate(setup.agents)
        }
        self._hidden: dict[str, Any] = {}

    def reset(self) -> None:
        """Begin an episode: forget the hidden states."""
        self._hidden = {}

    def __call__(self, observations: Mapping[str, Any]) -> dict[str, int]:
        """Draw an action for each agent."""
        actions = {}
        for name, observation in observations.items():
            count, hidden = self._actions[name], self._hidden.get(name)
            probabilities, self._hidden[name] = ask(self._act, name, observation, hidden, count)
            actions[name] = int(self._rngs[name].choice(count, p=probabilities))
        return actions


def mask_reader(setup: Setup) -> Callable[[str, Any], Bools]:
    """A function from an agent's name and its encoded observation to its action mask."""

    def mask(name: str, observation: Any) -> Bools:
        agent, seen = setup.agents.index(name), np.asarray(observation)
        index = seen.argmax() if seen.ndim else seen  # the first block comes first
        return setup.masks.offered(agent, int(index))

    return mask
