"""A model's parts from a simulator, by sampling every state and joint action that it reaches."""

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

from decpomdp_envs import limits
from decpomdp_envs.errors import TooLargeError
from decpomdp_envs.model.estimation.simulator import UsersSimulator
from decpomdp_envs.model.names import CountOrNames, is_list
from decpomdp_envs.model.progress import BuildProgress
from decpomdp_envs.model.tabular import rules
from decpomdp_envs.model.tabular.parts import Parts


def parts(
    simulator: UsersSimulator,
    states: Sequence[Hashable] | None,
    observations: Sequence[CountOrNames] | None,
    samples: int,
) -> Parts:
    """Sample each pair equally often, and list the frequencies."""
    sampler = _Sampler(simulator, samples)
    first = defaultdict[Any, Counter[Any]](Counter)
    for _ in range(samples):
        state, observed = simulator.begin()
        simulator.frontier.arrive(state, observed)
        first[simulator.states.ordered[state]][observed] += 1
    # Rounds of doubling size find out early, and cheaply, that the states have no end.
    for halvings in reversed(range(samples.bit_length())):
        sampler.draw_up_to(samples >> halvings)
    start = {state: counts.total() / samples for state, counts in first.items()}
    first_observations = None
    if simulator.has_first_observations:
        first_observations = {state: _shares(counts) for state, counts in first.items()}
    return rules.parts(
        start,
        sampler.frequencies,
        simulator.actions,
        states,
        observations,
        first_observations,
        simulator.conditions,
    )


def _shares(counts: Counter[Any]) -> dict[Any, float]:
    total = counts.total()
    return {value: count / total for value, count in counts.items()}


class _Sampler:
    """Counts what follows each joint action in each state met so far."""

    def __init__(self, simulator: UsersSimulator, samples: int) -> None:
        self._simulator = simulator
        self._samples = samples
        self._states = simulator.states
        self._frontier = simulator.frontier
        self._actions = simulator.frontier.joint_actions
        self._counts: dict[tuple[int, Any], dict[tuple[int, Any, float], int]] = {}
        self._outcomes = 0
        self._steps = 0
        self._progress = BuildProgress()
        self._require_affordable()

    def draw_up_to(self, total: int) -> None:
        for state, action in self._frontier:  # grows as new states are met
            self._require_affordable()
            counts = self._counts.setdefault((state, self._actions[action]), {})
            self._outcomes -= len(counts)
            if self._progress.is_due():
                needed = len(self._states) * len(self._actions) * self._samples
                self._progress.note(f"{self._steps:,} of at least {needed:,} simulator steps")
            missing = total - sum(counts.values())
            self._steps += missing
            for _ in range(missing):
                outcome = self._simulator.draw(state, action)
                next_state, observations, reward = outcome
                counts[outcome] = counts.get(outcome, 0) + 1
                if self._frontier.has_masks and is_list(observations):
                    self._frontier.arrive(next_state, observations)
                if self._outcomes + len(counts) > limits.MAX_SAMPLED_OUTCOMES:
                    last = (self._states.ordered[next_state], observations, reward)
                    raise TooLargeError(
                        f"the simulator gave more than {limits.MAX_SAMPLED_OUTCOMES:,} "
                        f"different outcomes, which is the limit (the last was {last!r}); "
                        "bound its states, and round any continuous reward or observation"
                    )
            self._outcomes += len(counts)

    def frequencies(
        self, state: Any, action: tuple[Any, ...]
    ) -> Iterator[tuple[float, Any, Any, float]]:
        for (next_state, observations, reward), count in self._counts[
            self._states[state], action
        ].items():
            yield count / self._samples, self._states.ordered[next_state], observations, reward

    def _require_affordable(self) -> None:
        states = max(len(self._states), 1)
        if states * len(self._actions) * self._samples > limits.MAX_SIMULATOR_STEPS:
            raise TooLargeError(
                f"{self._samples:,} samples for each of {len(self._actions):,} joint actions in "
                f"{states:,} or more states is above the limit of {limits.MAX_SIMULATOR_STEPS:,} "
                "steps; bound whatever keeps growing, take fewer samples, or give a budget"
            )
