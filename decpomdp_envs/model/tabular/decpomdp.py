"""The model object that environments and planners share."""

from __future__ import annotations

import dataclasses
import hashlib
import itertools
import json
import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from decpomdp_envs.errors import ModelError, checked_discount, is_whole, whole_number
from decpomdp_envs.foreign.reading import read
from decpomdp_envs.model.estimation import environment, simulator, uniform
from decpomdp_envs.model.estimation.unexplored import has_unexplored, pessimistic_metric
from decpomdp_envs.model.masks import Masks
from decpomdp_envs.model.names import CountOrNames, Names, agent_names, is_list
from decpomdp_envs.model.protocols import Simulator, action_counts, observation_counts
from decpomdp_envs.model.tabular import arrays, rules
from decpomdp_envs.model.tabular.frontier import Conditions
from decpomdp_envs.model.tabular.metrics import Rule, columns, from_rule, named
from decpomdp_envs.model.tabular.parts import Parts
from decpomdp_envs.model.tabular.simulator import TabularSimulator
from decpomdp_envs.model.tabular.tables import (
    FirstTable,
    OutcomeTable,
    mean_rewards,
)
from decpomdp_envs.model.tabular.validation import checked_fields
from decpomdp_envs.seeding import Stream, generator
from decpomdp_envs.sparse import Bools, Floats, Ints, frozen


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class DecPOMDP:
    """A team of agents with one reward, each seeing only its own observations.

    A model is immutable. Get one from `load`, `from_arrays`, `from_rules`, `from_simulator` or
    `from_env`.
    Joint actions and joint observations are numbered with the last agent varying fastest.

    Attributes:
        states: The names of the states.
        actions: For each agent, the names of its actions.
        observations: For each agent, the names of its observations, without `start`.
        discount: The factor by which each stage's reward counts less than the one before.
        samples: None for an exact model. For an estimate, the number of samples behind the start
            and behind each pair of state and joint action; or, if it had a budget, in all.
        terminal: For each state, whether arriving there ends the episode; or None if none does.
        allowed: For each agent, its action mask `[observation, action]`, with a last row for
            `start`; or None if no action is ever forbidden.
        step_limit: The most steps that an episode has in the environment behind an estimate, or
            None. Wherever the model is given a longer horizon, the limit takes its place.
        markov: False if the samples behind an estimate showed that the state's key leaves out
            something that decides the future. Values and bounds on the model may then be wrong.
    """

    states: Names
    actions: tuple[Names, ...]
    observations: tuple[Names, ...]
    discount: float
    _outcomes: OutcomeTable
    _first: FirstTable
    samples: int | None = None
    terminal: Bools | None = None
    allowed: Masks | None = None
    _metrics: tuple[tuple[str, Floats], ...] = ()  # each has a number for each outcome
    step_limit: int | None = dataclasses.field(default=None, kw_only=True)
    # These three describe the model, and are no part of its digest.
    markov: bool = dataclasses.field(default=True, kw_only=True)
    _agents: Names | None = None
    _row_samples: Ints | None = None  # of an estimate, for each row of the outcomes

    @classmethod
    def _from_parts(cls, parts: Parts, discount: float, samples: int | None = None) -> DecPOMDP:
        """Validate `parts`. Every way to build a model ends here."""
        return cls(**checked_fields(parts, discount, samples))

    @classmethod
    def from_arrays(
        cls,
        T: ArrayLike,
        O: ArrayLike,  # noqa: E741
        R: ArrayLike,
        start: ArrayLike,
        *,
        actions: Sequence[CountOrNames],
        observations: Sequence[CountOrNames],
        discount: float = 1.0,
        states: Sequence[Hashable] | None = None,
        first_observations: ArrayLike | None = None,
        terminal: ArrayLike | None = None,
        allowed: Sequence[ArrayLike] | None = None,
        metrics: Mapping[str, ArrayLike] | None = None,
    ) -> DecPOMDP:
        """Build a model from dense arrays, with axes in the order of a `.dpomdp` file.

        Args:
            T: Transition probabilities, `[joint action, state, next state]`.
            O: Observation probabilities, `[joint action, next state, joint observation]`. A row
                may be all zeros where no state leads to that next state under that action.
            R: Rewards, `[joint action, state]`, optionally followed by an axis for the next state
                and then one for the joint observation.
            start: The probability of each first state.
            actions: For each agent, a count or a list of names.
            observations: For each agent, a count or a list of names.
            discount: From 0 to 1.
            states: The states' names, if they have any.
            first_observations: `[state, joint observation]`: for each first state, what the
                agents observe before their first decision. Without it they observe `start`.
            terminal: `[state]`, true where arriving ends the episode. The step into such a state
                pays, and its own rows are ignored.
            allowed: For each agent, `[observation, action]`, true where it may take the action.
                The last row is for `start`.
            metrics: Further numbers to report or to limit, by name, each shaped like `R`.
        """
        parts = arrays.parts(
            T,
            O,
            R,
            start,
            actions,
            observations,
            states,
            first_observations,
            terminal,
            allowed,
            metrics,
        )
        return cls._from_parts(parts, discount)

    @classmethod
    def from_rules(
        cls,
        start: Mapping[Any, float],
        step: rules.Step,
        *,
        actions: Sequence[CountOrNames],
        discount: float = 1.0,
        states: Sequence[Hashable] | None = None,
        observations: Sequence[CountOrNames] | None = None,
        first_observations: rules.FirstObservations | None = None,
        terminal: Callable[[Any], bool] | None = None,
        allowed: Callable[[int, Any], Iterable[Any]] | None = None,
        metrics: Mapping[str, Rule] | None = None,
    ) -> DecPOMDP:
        """Build a model by exploring every state that its rules can reach.

        States and observations are any hashable values, and are named by `str`.

        Args:
            start: The probability of each first state.
            step: `step(state, actions)` yields `(probability, next_state, observations, reward)`.
                `actions` is a tuple of names (of indices, for an agent given as a count).
            actions: For each agent, a list of names or a count.
            discount: From 0 to 1.
            states: All states. It fixes their order, and keeps those that cannot be reached.
            observations: For each agent, all its observations, to the same effect.
            first_observations: A mapping or a function from each first state to
                `{observations: probability}`. Without it the agents first observe `start`.
            terminal: `terminal(state)` says whether arriving there ends the episode. `step` is not
                called for such a state.
            allowed: `allowed(agent, observation)` lists the actions that the agent with that
                number may take. At the first decision the observation may be `"start"`. `step`
                is not called with an action that is always forbidden in that state.
            metrics: Further numbers to report or to limit. Each name has a function
                `f(state, actions, next_state)`.
        """
        conditions = Conditions(terminal, allowed, metrics).checked()
        parts = rules.parts(
            start, step, actions, states, observations, first_observations, conditions
        )
        return cls._from_parts(parts, discount)

    @classmethod
    def from_simulator(
        cls,
        reset: simulator.Reset,
        step: simulator.Step,
        *,
        actions: Sequence[CountOrNames],
        samples: int = 1000,
        seed: int | None = 0,
        discount: float = 1.0,
        states: Sequence[Hashable] | None = None,
        observations: Sequence[CountOrNames] | None = None,
        terminal: Callable[[Any], bool] | None = None,
        allowed: Callable[[int, Any], Iterable[Any]] | None = None,
        metrics: Mapping[str, Rule] | None = None,
        first_observations: rules.FirstObservations | bool | None = None,
        budget: int | None = None,
    ) -> DecPOMDP:
        """Estimate a model by sampling every joint action in every state that is met.

        Probabilities are the frequencies seen, so an outcome much rarer than `1 / samples` is
        likely to be missing. The result's `samples` says that it is an estimate.

        Args:
            reset: `reset(rng)` returns a first state, which is any hashable value.
            step: `step(state, actions, rng)` returns `(next_state, observations, reward)`.
                `actions` is as for `from_rules`, and `rng` is a NumPy generator.
            actions: For each agent, a list of names or a count.
            samples: The calls of `reset`, and of `step` for each state and joint action.
            seed: The same seed gives the same model, if all chance comes from `rng`.
            discount: From 0 to 1.
            states: All states. It fixes their order, and keeps those that are never met.
            observations: For each agent, all its observations, to the same effect.
            terminal: As for `from_rules`.
            allowed: As for `from_rules`.
            metrics: As for `from_rules`.
            first_observations: True if `reset` returns `(state, observations)`. A mapping or a
                function serves as for `from_rules`.
            budget: The most calls of `reset` and `step` in all. They are then spent as `from_env`
                spends them, and `samples` is not used.
        """
        samples = whole_number(samples, "samples")
        discount = checked_discount(discount)
        rng = generator(seed, Stream.SIMULATOR)
        conditions = Conditions(terminal, allowed, metrics).checked()
        given = simulator.UsersSimulator(
            reset, step, actions, states, first_observations, conditions, rng
        )
        if budget is None:
            parts = uniform.parts(given, states, observations, samples)
        else:
            parts, samples = simulator.parts(
                given, observations, whole_number(budget, "budget"), discount
            )
        return cls._from_parts(parts, discount, samples)

    @classmethod
    def from_env(
        cls,
        env: Any,
        state: environment.StateKey | None = None,
        team_reward: str = "mean",
        discount: float = 1.0,
        seed: int | None = 0,
        *,
        budget: int | None = None,
        split: bool | None = None,
    ) -> DecPOMDP:
        """Estimate a model of a PettingZoo parallel, Gymnasium or JaxMARL environment.

        It needs discrete actions, and finitely many states and observations. The observations of
        `reset`, early ends, action masks and a limit on the steps are kept. Reset the environment
        afterwards.

        Args:
            env: The environment, a function that makes one, or a Gymnasium vector environment, of
                which the first copy is played.
            state: `state(env)` returns a key for the hidden state: any hashable value, or arrays.
                It must hold all that decides the future. None reads `env.state()`. For JaxMARL,
                it gets the environment's state in place of `env`, and None reads all of that.
            team_reward: "mean" or "sum", of the rewards that the agents get in a step. The mean is
                over the whole team, in which an agent that has left gets 0.
            discount: From 0 to 1.
            seed: The same seed gives the same model. It seeds each reset, and for the time of
                the call also Python's and NumPy's global generators.
            budget: The most calls of `reset` and `step` in all. None means up to a million, and
                fewer once the estimate is close.
            split: True lets each agent see only its own part of the observation, and False lets
                all see everything. None splits where the environment is plainly a team with a
                part for each agent, and refuses to guess otherwise.
        """
        budget = None if budget is None else whole_number(budget, "budget")
        discount = checked_discount(discount)
        rng = generator(seed, Stream.SIMULATOR)
        sampler = environment.Sampler(read(env, team_reward, split), state, discount, rng)
        sampler.explore(budget)
        return cls._from_parts(sampler.final_parts(), discount, sampler.spent)

    def with_metrics(self, /, **metrics: Rule) -> DecPOMDP:
        """Return the model with more metrics. One that has an old one's name replaces it.

        Args:
            **metrics: Each is a function `f(state, actions, next_state)` of the states' names and
                a tuple of the actions' names, which returns a number.
        """
        joint = list(itertools.product(*self.actions))
        rules_by_name = named(metrics, "functions")
        terminal = self.terminal
        column_of = from_rule
        if rules_by_name and self._is_partly_explored:
            column_of = pessimistic_metric
            terminal = _without_the_last(terminal)
        new = {
            name: column_of(name, rule, self.states, joint) for name, rule in rules_by_name.items()
        }
        merged = dict(self._metrics) | dict(columns(new, self._outcomes, terminal))
        return dataclasses.replace(self, terminal=terminal, _metrics=tuple(merged.items()))

    @property
    def metrics(self) -> Names:
        """The names of the metrics."""
        return tuple(name for name, _ in self._metrics)

    @property
    def has_terminal_states(self) -> bool:
        """Whether an episode may end before its horizon."""
        return self.terminal is not None

    @property
    def num_agents(self) -> int:
        """The number of agents."""
        return len(self.actions)

    @cached_property
    def agents(self) -> Names:
        """The agents' declared names. If there are none, they are `agent_0` and so on."""
        return self._agents or tuple(agent_names(self.num_agents))

    @cached_property
    def start(self) -> Floats:
        """The probability of each first state."""
        first = self._first
        return frozen(np.bincount(first.state, first.probability, len(self.states)), float)

    @cached_property
    def expected_reward(self) -> Floats:
        """The mean reward, `[joint action, state]`."""
        return frozen(mean_rewards(self._outcomes).reshape(-1, len(self.states)), float)

    @cached_property
    def digest(self) -> str:
        """A SHA-256 of the model's names, discount, step limit and exact numbers."""
        header = json.dumps([self.states, self.actions, self.observations, self.discount])
        digest = hashlib.sha256(header.encode())
        if self.step_limit is not None:
            digest.update(json.dumps({"step_limit": self.step_limit}).encode())
        if optional := self._optional_arrays():
            digest.update(json.dumps([list(optional), self.metrics]).encode())
        for array in (*self._outcomes, *self._first, *optional.values()):
            digest.update(array.astype(array.dtype.newbyteorder("<"), copy=False).data)
        return digest.hexdigest()

    def outcomes(
        self, state: int, action: int | Sequence[int]
    ) -> list[tuple[float, int, tuple[int, ...], float]]:
        """List `(probability, next_state, observations, reward)` for a state and an action.

        Everything is an index. `action` is a joint action, or one action for each agent.
        """
        row = self._joint_action(action) * len(self.states)
        row += _checked_index(state, len(self.states), "the state")
        table = self._outcomes
        span = slice(table.row_start[row], table.row_start[row + 1])
        observations = np.unravel_index(table.observation[span], observation_counts(self))
        return list(
            zip(
                table.probability[span].tolist(),
                table.next_state[span].tolist(),
                zip(*(column.tolist() for column in observations), strict=True),
                table.reward[span].tolist(),
                strict=True,
            )
        )

    def _optional_arrays(self) -> dict[str, Any]:
        """The arrays of terminal states, masks and metrics that the model has, by name."""
        arrays: dict[str, Any] = {} if self.terminal is None else {"terminal": self.terminal}
        arrays |= {f"allowed_{agent}": mask for agent, mask in enumerate(self.allowed or ())}
        return arrays | {f"metric_{k}": values for k, (_, values) in enumerate(self._metrics)}

    def _weighted(self, reward: float, metrics: Mapping[str, float]) -> DecPOMDP:
        """The model whose reward is a weighted sum of this one's reward and metrics."""
        paid = reward * self._outcomes.reward
        for name, values in self._metrics:
            paid += metrics.get(name, 0.0) * values
        return self._with_rewards(paid)

    def _with_rewards(self, paid: Floats) -> DecPOMDP:
        table = self._outcomes._replace(reward=frozen(paid, float))
        return dataclasses.replace(self, _outcomes=table, _metrics=(), _row_samples=None)

    def _with_discount(self, discount: float) -> DecPOMDP:
        return dataclasses.replace(self, discount=checked_discount(discount))

    def _simulator(self) -> Simulator:
        metrics = [column for _, column in self._metrics]
        return TabularSimulator(
            self, len(self.states), self._first, self._outcomes, self.terminal, metrics
        )

    @property
    def _has_first_observations(self) -> tuple[bool, ...]:
        return tuple((self._first.observations[0] < observation_counts(self)).tolist())

    @property
    def _is_partly_explored(self) -> bool:
        return self.samples is not None and has_unexplored(self.states, self._outcomes)

    def _joint_action(self, action: Any) -> int:
        counts = action_counts(self)
        if not is_list(action):
            return _checked_index(action, math.prod(counts), "the joint action")
        if len(action) != len(counts):
            raise ModelError(f"give one action for each of {len(counts)} agents; got {action!r}")
        joint = 0
        for agent, count in enumerate(counts):
            joint = joint * count + _checked_index(action[agent], count, f"agent {agent}'s action")
        return joint

    def __eq__(self, other: object) -> bool:
        return isinstance(other, DecPOMDP) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def __setstate__(self, fields: dict[str, Any]) -> None:
        self.__dict__.update(fields)
        for array in (*self._outcomes, *self._first, *self._optional_arrays().values()):
            array.flags.writeable = False

    def __deepcopy__(self, memo: dict[int, Any]) -> DecPOMDP:
        return self

    def __repr__(self) -> str:
        estimate = f", estimated from {self.samples} samples" if self.samples else ""
        limit = f", step_limit={self.step_limit}" if self.step_limit else ""
        doubt = "" if self.markov else ", markov=False"
        return (
            f"DecPOMDP(agents={self.num_agents}, states={len(self.states)}, "
            f"actions={action_counts(self)}, observations={observation_counts(self)}, "
            f"discount={self.discount:g}{limit}{estimate}{doubt})"
        )


def _without_the_last(terminal: Bools | None) -> Bools | None:
    """The last state of a partly explored model stands for the unknown, whose costs go on."""
    if terminal is None or not terminal[:-1].any():
        return None
    return frozen([*terminal[:-1], False], bool)


def _checked_index(index: Any, count: int, what: str) -> int:
    if not is_whole(index) or not 0 <= index < count:
        raise ModelError(f"{what} must be an index from 0 to {count - 1}; got {index!r}")
    return int(index)
