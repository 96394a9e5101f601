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
    sampler, first = _Sampler(simulator, samples), defaultdict[Any, Counter[Any]](Counter)
    for _ in range(samples):
        state, seen = simulator.begin()
        simulator.frontier.arrive(state, seen)
        first[simulator.states.ordered[state]][seen] += 1
    # Rounds of doubling size find out early, and cheaply, that the states have no end.
    for halvings in reversed(range(samples.bit_length())):
        sampler.draw_up_to(samples >> halvings)
    start = {state: own.total() / samples for state, own in first.items()}
    sights = {
        state: {seen: n / own.total() for seen, n in own.items()} for state, own in first.items()
    }
    observed = sights if simulator.has_first_observations else None
    return rules.parts(
        start,
        sampler.frequencies,
        simulator.actions,
        states,
        observations,
        observed,
        simulator.conditions,
    )


class _Sampler:
    """Counts what follows each joint action in each state met so far."""

    def __init__(self, simulator: UsersSimulator, samples: int) -> None:
        self._simulator, self._samples, self._states = simulator, samples, simulator.states
        self._frontier, self._actions = simulator.frontier, simulator.frontier.joint_actions
        self._counts: dict[tuple[int, Any], dict[tuple[int, Any, float], int]] = {}
        self._outcomes, self._steps, self._progress = 0, 0, BuildProgress()
        self._require_affordable()

    def draw_up_to(self, total: int) -> None:
        for state, action in self._frontier:  # grows as new states are met
            self._require_affordable()
            counts = self._counts.setdefault((state, self._actions[action]), {})
            self._outcomes -= len(counts)
            if self._progress.is_due():
                needed = len(self._states) * len(self._actions) * self._samples
                self._progress.note(f"{self._steps:,} of at least {needed:,} simulator steps")
            self._steps += (missing := total - sum(counts.values()))
            for _ in range(missing):
                following, seen, reward = outcome = self._simulator.draw(state, action)
                counts[outcome] = counts.get(outcome, 0) + 1
                if self._frontier.has_masks and is_list(seen):
                    self._frontier.arrive(following, seen)
                if self._outcomes + len(counts) > limits.MAX_SAMPLED_OUTCOMES:
                    last = (self._states.ordered[following], seen, reward)
                    raise TooLargeError(
                        f"the simulator gave more than {limits.MAX_SAMPLED_OUTCOMES:,} "
                        f"different outcomes, which is the limit (the last was {last!r}); "
                        "bound its states, and round any continuous reward or observation"
                    )
            self._outcomes += len(counts)

    def frequencies(
        self, state: Any, action: tuple[Any, ...]
    ) -> Iterator[tuple[float, Any, Any, float]]:
        for (following, seen, reward), count in self._counts[self._states[state], action].items():
            yield count / self._samples, self._states.ordered[following], seen, reward

    def _require_affordable(self) -> None:
        states = max(len(self._states), 1)
        if states * len(self._actions) * self._samples > limits.MAX_SIMULATOR_STEPS:
            raise TooLargeError(
                f"{self._samples:,} samples for each of {len(self._actions):,} joint actions in "
                f"{states:,} or more states is above the limit of {limits.MAX_SIMULATOR_STEPS:,} "
                "steps; bound whatever keeps growing, take fewer samples, or give a budget"
            )
