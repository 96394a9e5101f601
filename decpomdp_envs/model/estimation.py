"""A model's parts from a simulator, by sampling every state and joint action that it reaches."""

from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import numpy as np

from decpomdp_envs import limits
from decpomdp_envs.errors import ModelError, TooLargeError, finite_number
from decpomdp_envs.model.names import CountOrNames, counts_by_agent, is_list
from decpomdp_envs.model.progress import BuildProgress
from decpomdp_envs.model.tabular import rules
from decpomdp_envs.model.tabular.frontier import Conditions, Frontier
from decpomdp_envs.model.tabular.numbering import Numbering
from decpomdp_envs.model.tabular.parts import Parts

Reset = Callable[[np.random.Generator], Any]
Step = Callable[[Any, tuple[Any, ...], np.random.Generator], tuple[Any, Sequence[Any], float]]


def parts(
    reset: Reset,
    step: Step,
    actions: Sequence[CountOrNames],
    states: Sequence[Hashable] | None,
    observations: Sequence[CountOrNames] | None,
    samples: int,
    rng: np.random.Generator,
    conditions: Conditions,
) -> Parts:
    """Sample the simulator that `DecPOMDP.from_simulator` takes, and list the frequencies."""
    limits.require_model_size(1, counts_by_agent(actions, "actions"), [1])
    if not (callable(reset) and callable(step)):
        raise ModelError("reset and step must be functions: reset(rng), step(state, actions, rng)")
    sampler = _Sampler(step, actions, states, samples, rng, conditions)
    first = Counter(sampler.first_state(reset(rng)) for _ in range(samples))
    # Rounds of doubling size find out early, and cheaply, that the states have no end.
    for halvings in reversed(range(samples.bit_length())):
        sampler.draw_up_to(samples >> halvings)
    start = {sampler.states.ordered[state]: count / samples for state, count in first.items()}
    return rules.parts(start, sampler.frequencies, actions, states, observations, None, conditions)


class _Sampler:
    """Counts what follows each joint action in each state met so far."""

    def __init__(
        self,
        step: Step,
        actions: Sequence[CountOrNames],
        states: Sequence[Hashable] | None,
        samples: int,
        rng: np.random.Generator,
        conditions: Conditions,
    ) -> None:
        self.states = Numbering(states, "states", limits.MAX_STATES)
        self._step, self._samples, self._rng = step, samples, rng
        self._frontier = Frontier(conditions, actions, self.states)
        self._actions = self._frontier.joint_actions
        self._counts: dict[tuple[int, Any], dict[tuple[int, Any, float], int]] = {}
        self._outcomes, self._steps, self._progress = 0, 0, BuildProgress()
        self._require_affordable()

    def first_state(self, state: Any) -> int:
        try:
            number = self.states[state]
        except TypeError as error:
            raise ModelError(
                f"reset returned {state!r}; a state must be hashable, so use tuples, not lists"
            ) from error
        self._frontier.arrive(number, None)
        return number

    def draw_up_to(self, total: int) -> None:
        for index, number in self._frontier:  # grows as new states are met
            self._require_affordable()
            state, action = self.states.ordered[index], self._actions[number]
            counts = self._counts.setdefault((index, action), {})
            self._outcomes -= len(counts)
            if self._progress.is_due():
                needed = len(self.states) * len(self._actions) * self._samples
                self._progress.note(f"{self._steps:,} of at least {needed:,} simulator steps")
            self._steps += (missing := total - sum(counts.values()))
            for _ in range(missing):
                outcome = self._draw(state, action, counts)
                if self._outcomes + len(counts) > limits.MAX_SAMPLED_OUTCOMES:
                    raise TooLargeError(
                        f"the simulator gave more than {limits.MAX_SAMPLED_OUTCOMES:,} "
                        f"different outcomes, which is the limit (the last was {outcome!r}); "
                        "bound its states, and round any continuous reward or observation"
                    )
            self._outcomes += len(counts)

    def frequencies(
        self, state: Any, action: tuple[Any, ...]
    ) -> Iterator[tuple[float, Any, Any, float]]:
        for (following, seen, reward), count in self._counts[self.states[state], action].items():
            yield count / self._samples, self.states.ordered[following], seen, reward

    def _draw(self, state: Any, action: tuple[Any, ...], counts: dict[Any, int]) -> Any:
        outcome = self._step(state, action, self._rng)
        try:
            following, seen, reward = outcome
            if type(seen) is not tuple and is_list(seen):
                seen = tuple(seen)
            key = self.states[following], seen, reward
            if key not in counts:
                finite_number(reward + 0, "the reward")
            counts[key] = counts.get(key, 0) + 1
        except TooLargeError:
            raise
        except (TypeError, ValueError) as error:
            raise ModelError(
                f"step({state!r}, {action!r}, rng) returned {outcome!r} ({error}); it must return "
                "(next_state, observations, reward), with hashable states and observations"
            ) from error
        if self._frontier.has_masks and is_list(seen):
            self._frontier.arrive(key[0], seen)
        return outcome

    def _require_affordable(self) -> None:
        states = max(len(self.states), 1)
        if states * len(self._actions) * self._samples > limits.MAX_SIMULATOR_STEPS:
            raise TooLargeError(
                f"{self._samples:,} samples for each of {len(self._actions):,} joint actions in "
                f"{states:,} or more states is above the limit of {limits.MAX_SIMULATOR_STEPS:,} "
                "steps; bound whatever keeps growing, or take fewer samples"
            )
