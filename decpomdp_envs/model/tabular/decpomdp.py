"""The model object that environments and planners share."""

from __future__ import annotations

import dataclasses
import hashlib
import json
import math
from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from decpomdp_envs.errors import ModelError, checked_discount, is_whole, whole_number
from decpomdp_envs.model import estimation
from decpomdp_envs.model.names import CountOrNames, Names, is_list
from decpomdp_envs.model.protocols import Simulator, action_counts, observation_counts
from decpomdp_envs.model.tabular import arrays, rules
from decpomdp_envs.model.tabular.parts import Parts
from decpomdp_envs.model.tabular.simulator import TabularSimulator
from decpomdp_envs.model.tabular.tables import FirstTable, OutcomeTable, first_table, outcome_table
from decpomdp_envs.seeding import Stream, generator
from decpomdp_envs.sparse import Floats, frozen


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class DecPOMDP:
    """A team of agents with one reward, each seeing only its own observations.

    A model is immutable. Get one from `load`, `from_arrays`, `from_rules` or `from_simulator`.
    Joint actions and joint observations are numbered with the last agent varying fastest.

    Attributes:
        states: The names of the states.
        actions: For each agent, the names of its actions.
        observations: For each agent, the names of its observations, without `start`.
        discount: The factor by which each stage's reward counts less than the one before.
        samples: None for an exact model. For an estimate made by `from_simulator`, the number of
            samples behind the start and behind each pair of state and joint action.
    """

    states: Names
    actions: tuple[Names, ...]
    observations: tuple[Names, ...]
    discount: float
    _outcomes: OutcomeTable
    _first: FirstTable
    samples: int | None = None

    @classmethod
    def _from_parts(cls, parts: Parts, discount: float, samples: int | None = None) -> DecPOMDP:
        """Validate `parts`. Every way to build a model ends here."""
        states, actions, observations = parts.names()
        return cls(
            states,
            actions,
            observations,
            checked_discount(discount),
            outcome_table(parts.entries, states, actions, observations),
            first_table(parts.start, len(states), tuple(map(len, observations))),
            samples,
        )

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
        """
        parts = arrays.parts(T, O, R, start, actions, observations, states, first_observations)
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
        """
        parts = rules.parts(start, step, actions, states, observations, first_observations)
        return cls._from_parts(parts, discount)

    @classmethod
    def from_simulator(
        cls,
        reset: estimation.Reset,
        step: estimation.Step,
        *,
        actions: Sequence[CountOrNames],
        samples: int = 1000,
        seed: int | None = 0,
        discount: float = 1.0,
        states: Sequence[Hashable] | None = None,
        observations: Sequence[CountOrNames] | None = None,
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
        """
        samples, discount = whole_number(samples, "samples"), checked_discount(discount)
        rng = generator(seed, Stream.SIMULATOR)
        parts = estimation.parts(reset, step, actions, states, observations, samples, rng)
        return cls._from_parts(parts, discount, samples)

    @property
    def num_agents(self) -> int:
        """The number of agents."""
        return len(self.actions)

    @cached_property
    def start(self) -> Floats:
        """The probability of each first state."""
        first = self._first
        return frozen(np.bincount(first.state, first.probability, len(self.states)), float)

    @cached_property
    def expected_reward(self) -> Floats:
        """The mean reward, `[joint action, state]`."""
        table = self._outcomes
        firsts = table.row_start[:-1]
        means = np.add.reduceat(table.probability * table.reward, firsts)
        lowest = np.minimum.reduceat(table.reward, firsts)
        highest = np.maximum.reduceat(table.reward, firsts)
        # Clipping undoes rounding, so a reward that is certain reads back exactly.
        return frozen(np.clip(means, lowest, highest).reshape(-1, len(self.states)), float)

    @cached_property
    def digest(self) -> str:
        """A SHA-256 of the model's names, discount and exact numbers."""
        header = json.dumps([self.states, self.actions, self.observations, self.discount])
        digest = hashlib.sha256(header.encode())
        for array in (*self._outcomes, *self._first):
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
        own = np.unravel_index(table.observation[span], observation_counts(self))
        return list(
            zip(
                table.probability[span].tolist(),
                table.next_state[span].tolist(),
                zip(*(column.tolist() for column in own), strict=True),
                table.reward[span].tolist(),
                strict=True,
            )
        )

    def _with_discount(self, discount: float) -> DecPOMDP:
        return dataclasses.replace(self, discount=checked_discount(discount))

    def _simulator(self) -> Simulator:
        return TabularSimulator(self)

    @property
    def _has_first_observations(self) -> tuple[bool, ...]:
        return tuple((self._first.observations[0] < observation_counts(self)).tolist())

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
        for array in (*self._outcomes, *self._first):
            array.flags.writeable = False

    def __deepcopy__(self, memo: dict[int, Any]) -> DecPOMDP:
        return self

    def __repr__(self) -> str:
        estimate = f", estimated from {self.samples} samples" if self.samples else ""
        return (
            f"DecPOMDP(agents={self.num_agents}, states={len(self.states)}, "
            f"actions={action_counts(self)}, observations={observation_counts(self)}, "
            f"discount={self.discount:g}{estimate})"
        )


def _checked_index(index: Any, count: int, what: str) -> int:
    if not is_whole(index) or not 0 <= index < count:
        raise ModelError(f"{what} must be an index from 0 to {count - 1}; got {index!r}")
    return int(index)
