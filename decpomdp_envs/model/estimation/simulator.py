"""A user's `reset` and `step` functions, checked, and sampled within a budget."""

import functools
import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from decpomdp_envs import limits
from decpomdp_envs.errors import ModelError, TooLargeError, finite_number
from decpomdp_envs.foreign.actions import joint_mask
from decpomdp_envs.model.estimation.counts import Arrival, Counts
from decpomdp_envs.model.estimation.exploration import explore
from decpomdp_envs.model.estimation.frequencies import frequencies, note_unexplored
from decpomdp_envs.model.estimation.unexplored import pessimistic_metric
from decpomdp_envs.model.names import CountOrNames, counts_by_agent, is_list
from decpomdp_envs.model.tabular import metrics, rules
from decpomdp_envs.model.tabular.frontier import Conditions, Frontier
from decpomdp_envs.model.tabular.numbering import JointNumbering, Numbering
from decpomdp_envs.model.tabular.parts import Parts
from decpomdp_envs.sparse import Bools

Reset = Callable[[np.random.Generator], Any]
Step = Callable[[Any, tuple[Any, ...], np.random.Generator], tuple[Any, Sequence[Any], float]]


class UsersSimulator:
    """The arguments of `DecPOMDP.from_simulator`. It numbers the states that it meets."""

    def __init__(
        self,
        reset: Reset,
        step: Step,
        actions: Sequence[CountOrNames],
        states: Sequence[Hashable] | None,
        first_observations: rules.FirstObservations | bool | None,
        conditions: Conditions,
        rng: np.random.Generator,
    ) -> None:
        limits.require_model_size(1, counts_by_agent(actions, "actions"), [1])
        if not (callable(reset) and callable(step)):
            raise ModelError(
                "reset and step must be functions: reset(rng), step(state, actions, rng)"
            )
        self._reset = reset
        self._step = step
        self._first = first_observations
        self.rng = rng
        self.actions = actions
        self.conditions = conditions
        self.states = Numbering(states, "states", limits.MAX_STATES)
        self.frontier = Frontier(conditions, actions, self.states)
        self.has_first_observations = (
            first_observations is not None and first_observations is not False
        )

    def begin(self) -> tuple[int, tuple[Any, ...] | None]:
        """A first state's number, and the first observations if there are any."""
        state = self._reset(self.rng)
        observations = None
        if self._first is True:
            if not (is_list(state) and len(state) == 2 and is_list(state[1])):
                raise ModelError(
                    f"reset returned {state!r}; with first_observations=True it must return "
                    "(state, observations)"
                )
            observations = tuple(state[1])
            state = state[0]
        try:
            number = self.states[state]
        except TypeError as error:
            raise ModelError(
                f"reset returned {state!r}; a state must be hashable, so use tuples, not lists"
            ) from error
        if isinstance(self._first, Mapping) or callable(self._first):
            options, probabilities = rules.observed_first(self._first, state)
            observations = options[self.rng.choice(len(options), p=probabilities)]
        return number, observations

    def draw(self, state: int, action: int) -> tuple[int, Any, float]:
        """The next state's number, the observations and the reward."""
        given = (self.states.ordered[state], self.frontier.joint_actions[action])
        outcome = self._step(*given, self.rng)
        try:
            next_state, observations, reward = outcome
            if type(observations) is not tuple and is_list(observations):
                observations = tuple(observations)
            hash((observations, reward))
            if type(reward) not in (int, float) or not math.isfinite(reward):
                finite_number(reward + 0, "the reward")
            return self.states[next_state], observations, reward
        except TooLargeError:
            raise
        except (TypeError, ValueError, OverflowError) as error:
            raise ModelError(
                f"step({given[0]!r}, {given[1]!r}, rng) returned {outcome!r} ({error}); it must "
                "return (next_state, observations, reward), with hashable states and observations"
            ) from error


def parts(
    simulator: UsersSimulator,
    observations: Sequence[CountOrNames] | None,
    budget: int,
    discount: float,
) -> tuple[Parts, int]:
    """Spend the budget as `from_env` does. Also returns the samples spent."""
    source = _SimulatorEpisodes(simulator, observations)
    states = simulator.states
    joint = simulator.frontier.joint_actions
    conditions = simulator.conditions
    counts = Counts(len(joint))
    explore(source, counts, budget, discount, simulator.rng)
    note_unexplored(counts, len(counts.trail))
    if not counts.samples.any():
        raise ModelError(
            "no step was sampled; raise the budget, and check that no first state is terminal"
        )
    has_first = simulator.has_first_observations
    tables = frequencies(
        counts, counts.outcomes(), states.names(), source.observation_numbers, has_first
    )
    bare = conditions._replace(metrics=None)
    ends, allowed, _ = rules.tabulated(
        bare, simulator.actions, states, source.observation_numbers, tables.sampled, not has_first
    )
    tables.terminal[: len(states)] = ends or False
    all_states = [*states.ordered, *tables.states[len(states) :]]
    from_rule = metrics.from_rule
    if conditions.metrics and counts.untried.any():
        from_rule = pessimistic_metric
        tables.terminal[-1] = False  # the costs of the unexplored state go on
    columns = {
        name: from_rule(name, rule, all_states, joint, tables.sampled)
        for name, rule in (conditions.metrics or {}).items()
    }
    estimate = Parts(
        tables.states,
        simulator.actions,
        [numbering.names() for numbering in source.observation_numbers.by_agent],
        tables.entries,
        tables.start,
        tables.terminal,
        allowed,
        columns,
        row_samples=tables.samples,
    )
    return estimate, len(counts.trail)


class _SimulatorEpisodes:
    """The simulator as a `EpisodeSource`."""

    def __init__(
        self, simulator: UsersSimulator, observations: Sequence[CountOrNames] | None
    ) -> None:
        self._simulator = simulator
        self._state = 0
        self.observation_numbers = JointNumbering(observations, len(simulator.actions))
        self._allowed = functools.cache(self._joint_mask)

    def reset(self) -> Arrival:
        return self._arrival(*self._simulator.begin())

    def step(self, action: int) -> Arrival:
        return self._arrival(*self._simulator.draw(self._state, action))

    def _arrival(self, state: int, observations: Any, reward: float = 0.0) -> Arrival:
        self._state = state
        simulator = self._simulator
        ends = simulator.conditions.ends_in(simulator.states.ordered[state])
        number = 0 if observations is None else self.observation_numbers.number(observations)
        allowed = self._allowed(observations) if simulator.frontier.has_masks and not ends else None
        return Arrival(state, number, allowed, float(reward), ends)

    def _joint_mask(self, observations: Any) -> Bools:
        observations = observations or ["start"] * len(self._simulator.actions)
        mask_of = self._simulator.frontier.mask
        return joint_mask(
            [mask_of(agent, observation) for agent, observation in enumerate(observations)]
        )
