"""The `act` function through which a trained policy is read, and running one as a policy."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import gymnasium
import numpy as np
from gymnasium.vector import VectorEnv

from decpomdp_envs import InputError
from decpomdp_envs.controllers.agent_rules import SUM_TOLERANCE
from decpomdp_envs.envs.episode import progress_of
from decpomdp_envs.envs.episodes import Episodes
from decpomdp_envs.envs.gym import AgentEnv
from decpomdp_envs.envs.setup import Setup
from decpomdp_envs.foreign.env import ForeignEnv
from decpomdp_envs.foreign.gym import is_team
from decpomdp_envs.foreign.reading import is_maker, read
from decpomdp_envs.model.names import agent_names
from decpomdp_envs.seeding import Stream, generator
from decpomdp_envs.sparse import Bools, Floats, Ints
from planners.evaluation.monte_carlo import is_foreign
from planners.learning.advice import Advice
from planners.learning.hidden import as_array, snapshot, value_key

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


class ActTeacher:
    """An `act` function as a `Teacher`. Each agent has its own hidden state and random stream.

    An adapter's `act` has a method `for_team(observations, masks, hidden)`, which answers for all
    agents in one forward pass, with their probabilities, scores and next hidden states.
    """

    def __init__(self, foreign: ForeignEnv, act: Act, seed: int | None) -> None:
        self._foreign = foreign
        self._act = act
        self._names = _names_for_act(foreign)
        self._rngs = [generator(seed, Stream.POLICY, agent) for agent in range(len(self._names))]
        self.reset()

    def reset(self) -> None:
        """Begin an episode."""
        self._hidden: list[Any] = [None] * len(self._names)

    def advise(self, observations: Any, infos: Any) -> list[Advice | None]:
        """Return advice for each agent, or None for an absent one, and move on one step."""
        parts, masks = self._foreign.observed(observations, infos)
        present = [agent for agent, part in enumerate(parts) if part is not None]
        inputs = [self._input(agent, observations, parts[agent]) for agent in present]
        answers = self._answers(present, inputs, [masks[agent] for agent in present])
        advice: list[Advice | None] = [None] * len(parts)
        for agent, (probabilities, scores, hidden) in zip(present, answers, strict=True):
            self._hidden[agent] = hidden
            action = int(drawn(probabilities, self._rngs[agent].random()))
            advice[agent] = Advice(action, probabilities, scores)
        return advice

    def override(self, actions: Sequence[int]) -> None:
        """Do nothing, since `act` learns of its actions only through its observations."""

    def _input(self, agent: int, observations: Any, part: Any) -> Any:
        """Return the agent's observation with any mask in it, which a network may read too."""
        foreign = self._foreign
        is_gymnasium = isinstance(foreign.env, gymnasium.Env)
        if is_gymnasium and not is_team(foreign.env):
            return observations
        is_tuple = isinstance(observations, tuple | list) and len(observations) == len(self._names)
        if foreign.split is not False and (is_tuple or not is_gymnasium):
            return observations[foreign.agents[agent]]
        return part

    def _answers(self, agents: list[int], inputs: list[Any], masks: list[Any]) -> list[Any]:
        hidden = [self._hidden[agent] for agent in agents]
        if hasattr(self._act, "for_team") and agents:
            return self._act.for_team(inputs, masks, hidden)
        answers = []
        for agent, observation, state in zip(agents, inputs, hidden, strict=True):
            actions = len(self._foreign.actions[agent])
            probabilities, state = ask(self._act, self._names[agent], observation, state, actions)
            answers.append((probabilities, None, state))
        return answers


def _names_for_act(foreign: ForeignEnv) -> Sequence[Any]:
    """Return PettingZoo's names, or else those that our own environments give."""
    if not isinstance(foreign.env, gymnasium.Env):
        return foreign.agents
    core = foreign.env.unwrapped
    if isinstance(core, AgentEnv):
        return [progress_of(core).setup.agents[core.agent]]
    return agent_names(len(foreign.agents))


def drawn(probabilities: Floats, uniforms: Any) -> Any:
    """Return the action that a uniform number selects, for one distribution or a row of each."""
    totals = probabilities.cumsum(axis=-1)
    return (totals <= uniforms * totals[..., -1:]).sum(axis=-1)


class ActPolicy:
    """An `act` function as a policy for `simulate` and `distil`.

    In a `batch_env`, the adapters' networks make one forward pass for each decision. Your own `act`
    does so if it has an attribute `for_batch(observations, hidden, is_first)`, which returns
    `(probabilities, hidden)`. Observations and probabilities have an array for each agent, with a
    row for each copy; `hidden` is None at first, and `is_first` flags the copies that begin an
    episode. Without that attribute, `act` is called once for each distinct pair of an observation
    and a hidden state.

    Args:
        env: The environment that the policy will run in: any view but `aec_env`, or one of your
            own. There `act` gets each agent's raw observation, under its PettingZoo name or else
            as `agent_0`, `agent_1` and so on.
        act: `act(agent, observation, hidden) -> (probabilities, hidden)`, as for `extract`.
        seed: Each agent draws its actions from its own stream of it.
        split: As for `DecPOMDP.from_env`, in an environment of your own.
    """

    def __init__(
        self, env: Any, act: Act, seed: int | None = 0, *, split: bool | None = None
    ) -> None:
        self.act = act
        self.takes_infos = is_foreign(env, act)
        if is_maker(env) or (self.takes_infos and isinstance(env, VectorEnv)):
            raise InputError(
                "ActPolicy needs the one environment of your own that it will run in, not a "
                "vector environment or a function that makes one"
            )
        self._runner: Any = (
            _InForeignEnv(read(env, split=split), act, seed)
            if self.takes_infos
            else _InView(env, act, seed)
        )

    def reset(self) -> None:
        """Begin an episode, or one in every copy: forget the hidden states."""
        self._runner.reset()

    def __call__(self, observations: Any, infos: Any = None) -> Any:
        """Draw an action for each agent, in the form that the environment takes.

        `infos` is needed only where an environment of your own gives its action masks in them.
        """
        return self._runner.actions(observations, infos)


class _InForeignEnv(ActTeacher):
    """An `act` that follows its own advice."""

    def actions(self, observations: Any, infos: Any) -> Any:
        team = self.advise(observations, infos)
        return self._foreign.packed([advice.action if advice else 0 for advice in team])


class _HiddenStates(NamedTuple):
    """One agent's hidden states in all copies of a batch."""

    distinct: list[Any]  # the first is None, with which an episode begins
    places: Ints  # [copy]: where its state is in that list


class _InView:
    """An `act` in one of our environments."""

    def __init__(self, env: Any, act: Act, seed: int | None) -> None:
        self._progress = progress_of(env)
        self._act = act
        setup = self._progress.setup
        core = env.unwrapped
        self._learner = setup.agents[core.agent] if isinstance(core, AgentEnv) else None
        self._actions = dict(zip(setup.agents, setup.action_counts, strict=True))
        self._rngs = {
            name: generator(seed, Stream.POLICY, agent) for agent, name in enumerate(setup.agents)
        }
        self._for_batch = getattr(act, "for_batch", self._for_distinct_cases)
        self.reset()

    def reset(self) -> None:
        self._hidden: dict[str, Any] = {}
        self._batch_hidden: Any = None
        self._is_first = True

    def actions(self, observations: Any, infos: Any) -> Any:
        if isinstance(observations, Mapping):
            return {name: self._action(name, observations[name]) for name in observations}
        if self._learner is not None:
            return self._action(self._learner, observations)
        single_axes = 1 if self._progress.setup.encoding == "one-hot" else 0
        if np.ndim(observations[0]) > single_axes:
            return self._batch_actions(observations)
        return tuple(map(self._action, self._actions, observations))

    def _action(self, name: str, observation: Any) -> int:
        count = self._actions[name]
        hidden = self._hidden.get(name)
        probabilities, self._hidden[name] = ask(self._act, name, observation, hidden, count)
        return int(self._rngs[name].choice(count, p=probabilities))

    def _batch_actions(self, observations: Sequence[Any]) -> tuple[Ints, ...]:
        copies = len(observations[0])
        progress = self._progress
        is_first = np.full(copies, self._is_first)
        if isinstance(progress, Episodes) and progress.begun and progress.rewards.size == copies:
            is_first |= progress.stage == 0
        answers, self._batch_hidden = self._for_batch(observations, self._batch_hidden, is_first)
        self._is_first = False
        actions = []
        for (name, count), answer in zip(self._actions.items(), answers, strict=True):
            chances = as_array(answer).astype(float)
            is_valid = chances.shape == (copies, count) and chances.min() >= 0
            if not (is_valid and np.abs(chances.sum(axis=1) - 1).max() <= SUM_TOLERANCE):
                raise InputError(
                    f"for_batch must give {name} an array of shape {(copies, count)}, in which "
                    f"each row is a distribution over its actions; it gave {answer!r:.200}"
                )
            actions.append(drawn(chances, self._rngs[name].random((copies, 1))))
        return tuple(actions)

    def _for_distinct_cases(
        self, observations: Sequence[Any], hidden: Any, is_first: Bools
    ) -> tuple[list[Floats], Any]:
        """Stand in for `for_batch`, with one call of `act` for each distinct case."""
        if hidden is None:
            hidden = [_HiddenStates([None], np.zeros(is_first.size, int))] * len(observations)
        answers = []
        following = []
        for name, batch, states in zip(self._actions, observations, hidden, strict=True):
            states = states._replace(places=np.where(is_first, 0, states.places))
            probabilities, states = self._ask_distinct(name, batch, states)
            answers.append(probabilities)
            following.append(states)
        return answers, following

    def _ask_distinct(
        self, name: str, observations: Any, states: _HiddenStates
    ) -> tuple[Floats, _HiddenStates]:
        """Return one agent's probabilities `[copy, action]`, and its next hidden states."""
        rows = np.column_stack((states.places, observations)).astype(float, order="C")
        row_bytes = rows.view(f"V{rows.strides[0]}").ravel()
        _, examples, case_of_copy = np.unique(row_bytes, return_index=True, return_inverse=True)
        place_of: dict[Hashable, int] = {None: 0}
        distinct: dict[int, Any] = {0: None}
        answers = []
        places = []
        for copy in examples.tolist():
            hidden = states.distinct[states.places[copy]]
            observation = observations[copy].copy()
            probabilities, hidden = ask(self._act, name, observation, hidden, self._actions[name])
            place = place_of.setdefault(value_key(hidden), len(place_of))
            distinct[place] = hidden
            answers.append(probabilities)
            places.append(place)
        following = _HiddenStates(list(distinct.values()), np.array(places)[case_of_copy])
        return np.array(answers)[case_of_copy], following


def mask_reader(setup: Setup) -> Callable[[str, Any], Bools]:
    """A function from an agent's name and a batch of its encoded observations to its masks."""

    def masks(name: str, observations: Any) -> Bools:
        agent = setup.agents.index(name)
        encoded = np.asarray(observations)
        # A one-hot vector begins with the block of the observation, so its first 1 lies there.
        indices = encoded.argmax(axis=1) if encoded.ndim > 1 else encoded
        return setup.masks.offered(agent, indices)

    return masks
