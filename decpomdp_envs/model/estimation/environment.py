"""A model's parts from an environment of the user's own."""

import contextlib
import functools
import logging
import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol

import numpy as np

from decpomdp_envs import limits
from decpomdp_envs.errors import ModelError, TooLargeError
from decpomdp_envs.foreign.actions import joint_mask
from decpomdp_envs.foreign.env import (
    Answer,
    ForeignEnv,
    NamedObservation,
    distinct_observation_names,
)
from decpomdp_envs.foreign.keys import key_of, text_of
from decpomdp_envs.model.estimation import last_step, long_episodes, markov, time_limit
from decpomdp_envs.model.estimation.counts import Arrival, Counts, SampledOutcomes
from decpomdp_envs.model.estimation.exploration import DEFAULT_BUDGET, explore
from decpomdp_envs.model.estimation.frequencies import frequencies, note_unexplored
from decpomdp_envs.model.estimation.pooling import pooled
from decpomdp_envs.model.tabular.numbering import JointNumbering, Numbering
from decpomdp_envs.model.tabular.parts import Parts
from decpomdp_envs.sparse import Bools

StateKey = Callable[[Any], Any]

_REPLAYED = 0.01  # the share of the budget that is played twice, to see whether seeds work
_MOST_REPLAYED = 100  # calls
_LASTING = 0.25  # the largest share of exploring that goes to episodes as long as the time limit
_note = logging.getLogger("decpomdp_envs").warning


class SamplingPolicy(Protocol):
    """A team's policy, in the indices of its actions."""

    def reset(self) -> None:
        """Begin an episode."""

    def __call__(self, named_observations: Sequence[NamedObservation]) -> Sequence[int]:
        """Each agent's action."""


class TablesDoNotFit(TooLargeError):
    """An environment has too many states or observations for a tabular model.

    Attributes:
        samples: The calls of `reset` and `step` that were spent before that was clear.
    """

    def __init__(self, message: str, samples: int) -> None:
        super().__init__(message)
        self.samples = samples

    def __reduce__(self) -> tuple[type, tuple[str, int]]:
        return type(self), (str(self), self.samples)


class Sampler:
    """Gathers samples of the environment that `DecPOMDP.from_env` takes.

    Its methods raise `TablesDoNotFit` once the samples show that.
    """

    def __init__(
        self,
        foreign: ForeignEnv,
        state: StateKey | None,
        discount: float,
        rng: np.random.Generator,
    ) -> None:
        self._sizes = list(map(len, foreign.actions))
        if state is not None and not callable(state):
            raise ModelError(f"state must be a function of the environment; got {state!r:.80}")
        self._foreign = foreign
        self._declared = time_limit.declared_limit(foreign.env)
        self._discount = discount
        self._rng = rng
        self._source = _EnvironmentEpisodes(foreign, state or foreign.state_key)
        self._replays = _EnvironmentEpisodes(foreign, state or foreign.state_key)
        with self._refusing_large_tables():
            limits.require_model_size(1, self._sizes, [1])
        self._counts = Counts(math.prod(self._sizes))

    @property
    def spent(self) -> int:
        """The calls of `reset` and `step` so far."""
        return self._source.calls + self._replays.calls

    @property
    def step_limit(self) -> int | None:
        """The most steps that the environment allows an episode, as far as is known."""
        return time_limit.step_limit(self._counts, self._declared)

    def explore(self, budget: int | None, share: float = 1.0) -> None:
        """Begin by spending a share of the budget on all that can be reached."""
        seed = int(self._rng.integers(2**31))
        whole = budget or DEFAULT_BUDGET
        replayed = min(int(_REPLAYED * whole), _MOST_REPLAYED)
        withheld = 2 * replayed + int((1 - share) * whole)
        reserve = int(_LASTING * (whole - withheld))
        counts = self._counts
        add_samples = functools.partial(
            explore, self._source, counts, budget, self._discount, self._rng
        )
        with self._refusing_large_tables():
            _note_unless_seeded(self._foreign, self._replays, seed, replayed)
            with self._foreign.seeded(seed):
                add_samples(withheld + reserve)
                wants_more = len(counts.trail) >= whole - withheld - reserve
                long_episodes.sample(self._source, counts, self._declared, reserve, self._rng)
                if wants_more and len(counts.trail) < whole - withheld:
                    add_samples(withheld)

    def run(self, policy: SamplingPolicy, calls: int, decisions: int | float) -> list[float]:
        """Spend that many calls on a policy's episodes. Gives the returns of those that ended."""
        source = self._source
        counts = self._counts
        returns = []
        end = len(counts.trail) + calls
        with self._refusing_large_tables(), self._foreign.seeded(int(self._rng.integers(2**31))):
            while len(counts.trail) < end:
                here = source.reset()
                counts.begin(here)
                policy.reset()
                total = 0.0
                for decision in range(end - len(counts.trail)):
                    action = int(
                        np.ravel_multi_index(tuple(policy(source.named_observations)), self._sizes)
                    )
                    arrival = source.step(action)
                    counts.add(here.state, action, arrival)
                    here = arrival
                    total += self._discount**decision * here.reward
                    if here.terminated or here.truncated or decision + 1 >= decisions:
                        returns.append(total)
                        break
        return returns

    def parts(self, *, pools: bool = False) -> Parts:
        """The estimate so far. If it `pools`, actions that seem alike share their samples."""
        with self._refusing_large_tables():
            return self._parts(*self._tallied(pools))

    def final_parts(self, *, pools: bool = False) -> Parts:
        """The estimate, with a test of its key. A note says what it lacks."""
        with self._refusing_large_tables():
            counts, found, states = self._tallied(pools)
            parts = self._parts(counts, found, states)
        note_unexplored(counts, self.spent)
        if past := markov.what_else_matters(self._counts, parts.step_limit):
            markov.warn_the_caller(
                f"the state's key is not Markov: what follows a state and an action also depends "
                f"on {past}. Values on this model may be wrong; give a `state` function whose "
                "key holds all that decides the future"
            )
        return parts._replace(markov=past is None)

    def _tallied(self, pools: bool) -> tuple[Counts, SampledOutcomes, list[str]]:
        """The counts, the outcomes and the states' names. These have a clock if they need one."""
        counts = self._counts
        states = _distinct(list(map(text_of, self._source.states.ordered)))

        def shared(found: SampledOutcomes) -> SampledOutcomes:
            allowed = counts.allowed[: counts.states]
            return pooled(found, allowed, self._sizes) if pools and found.pair.size else found

        limit = self.step_limit
        if limit is not None:
            before, last = last_step.before_and_at(counts, limit)
            if last_step.pays_differently(before, last):
                return last_step.with_clock(counts, shared(before), shared(last), states, limit)
        return counts, shared(time_limit.without_time_limit(counts, counts.outcomes())), states

    def _parts(self, counts: Counts, found: SampledOutcomes, states: list[str]) -> Parts:
        observations_by_agent = [
            sorted(met.ordered, key=_in_order) for met in self._source.observation_numbers.by_agent
        ]
        observation_numbers = JointNumbering(observations_by_agent, len(self._sizes))
        for joint in self._source.observation_numbers:
            observation_numbers.number(joint)
        tables = frequencies(counts, found, states, observation_numbers, True)
        limits.require_model_size(
            len(tables.states), self._sizes, list(map(len, observations_by_agent))
        )
        limits.require_entries(np.size(tables.entries[0]))
        masks = [
            [
                named.mask or [True] * size
                for named in [*named_observations, NamedObservation("", None)]
            ]
            for named_observations, size in zip(observations_by_agent, self._sizes, strict=True)
        ]
        return Parts(
            tables.states,
            self._foreign.action_names,
            list(map(distinct_observation_names, observations_by_agent)),
            tables.entries,
            tables.start,
            tables.terminal,
            masks,
            agents=self._foreign.agents,
            row_samples=tables.samples,
            step_limit=self.step_limit,
        )

    @contextlib.contextmanager
    def _refusing_large_tables(self) -> Iterator[None]:
        try:
            yield
        except TooLargeError as error:
            raise TablesDoNotFit(str(error), self.spent) from None


class _EnvironmentEpisodes:
    """The environment as a `EpisodeSource`."""

    def __init__(self, foreign: ForeignEnv, state: StateKey) -> None:
        self._foreign = foreign
        self._state = state
        self._sizes = list(map(len, foreign.actions))
        self.calls = 0
        self.states = Numbering(None, "states", limits.MAX_STATES)
        self.observation_numbers = JointNumbering(None, len(self._sizes))
        self._allowed = functools.cache(self._joint_mask)
        self._chosen = functools.cache(
            lambda joint: list(map(int, np.unravel_index(joint, self._sizes)))
        )

    def reset(self) -> Arrival:
        return self._arrival(self._foreign.reset())

    def step(self, action: int) -> Arrival:
        return self._arrival(self._foreign.step(self._foreign.packed(self._chosen(action))))

    def _arrival(self, answer: Answer) -> Arrival:
        self.calls += 1
        self.named_observations = self._foreign.named_observations(
            answer.observations, answer.infos
        )
        key = key_of(self._state(self._foreign.state_holder))
        try:
            state = self.states[key]
        except TypeError as error:
            raise ModelError(
                f"the state's key is {key!r:.80}; build it from numbers, text, tuples and arrays"
            ) from error
        allowed = self._allowed(tuple(named.mask for named in self.named_observations))
        return Arrival(
            state, self.observation_numbers[self.named_observations], allowed, *answer[2:]
        )

    def _joint_mask(self, masks: tuple[Any, ...]) -> Bools | None:
        if not any(masks):
            return None
        return joint_mask(
            [mask or [True] * size for mask, size in zip(masks, self._sizes, strict=True)]
        )


def _note_unless_seeded(
    foreign: ForeignEnv, source: _EnvironmentEpisodes, seed: int, calls: int
) -> None:
    """Make the same random calls twice, and compare the answers."""
    actions = math.prod(map(len, foreign.actions))

    def played() -> Iterator[tuple[int, int, float]]:
        rng = np.random.default_rng(seed)
        last = None
        with foreign.seeded(seed):
            for _ in range(calls):
                if last is None or last.terminated or last.truncated:
                    last = source.reset()
                else:
                    allowed = actions if last.allowed is None else np.flatnonzero(last.allowed)
                    last = source.step(int(rng.choice(allowed)))
                yield last.state, last.observation, last.reward

    if list(played()) != list(played()):
        _note(
            "Note: the environment does not repeat its episodes for the same seeds, so `seed` may "
            "not fix the model. Let its reset(seed=...) seed every generator that it draws from."
        )


def _in_order(named: NamedObservation) -> tuple[int, str]:
    return len(named.text), named.in_full()


def _distinct(names: list[str]) -> list[str]:
    uses = Counter(names)
    return [f"{name} #{k}" if uses[name] > 1 else name for k, name in enumerate(names)]
