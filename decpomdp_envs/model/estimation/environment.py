"""A model's parts from an environment of the user's own."""

import functools
import logging
import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol

import numpy as np

from decpomdp_envs import limits
from decpomdp_envs.errors import ModelError
from decpomdp_envs.foreign.actions import joint_mask
from decpomdp_envs.foreign.env import Answer, ForeignEnv, Sight, sight_names
from decpomdp_envs.foreign.keys import key_of, text_of
from decpomdp_envs.model.estimation import markov, time_limit
from decpomdp_envs.model.estimation.counts import Arrival, Counts
from decpomdp_envs.model.estimation.exploration import DEFAULT_BUDGET, explored
from decpomdp_envs.model.estimation.frequencies import frequencies, note_unexplored
from decpomdp_envs.model.estimation.pooling import pooled
from decpomdp_envs.model.tabular.numbering import JointNumbering, Numbering
from decpomdp_envs.model.tabular.parts import Parts
from decpomdp_envs.sparse import Bools

StateKey = Callable[[Any], Any]

_REPLAYED, _MOST_REPLAYED = 0.01, 100  # the share of the budget that is played twice, and its limit
_note = logging.getLogger("decpomdp_envs").warning


class Policy(Protocol):
    """A team's policy, in the indices of its actions."""

    def reset(self) -> None:
        """Begin an episode."""

    def __call__(self, sights: Sequence[Sight]) -> Sequence[int]:
        """Each agent's action."""


class Sampler:
    """Gathers samples of the environment that `DecPOMDP.from_env` takes."""

    def __init__(
        self,
        foreign: ForeignEnv,
        state: StateKey | None,
        discount: float,
        rng: np.random.Generator,
    ) -> None:
        self._sizes = list(map(len, foreign.actions))
        limits.require_model_size(1, self._sizes, [1])
        if state is not None and not callable(state):
            raise ModelError(f"state must be a function of the environment; got {state!r:.80}")
        self._foreign, self._state = foreign, state or foreign.own_state
        self._discount, self._rng, self._replayed = discount, rng, 0
        self._source = _Episodes(foreign, self._state)
        self._counts = Counts(math.prod(self._sizes))

    @property
    def spent(self) -> int:
        """The calls of `reset` and `step` so far."""
        return len(self._counts.trail) + 2 * self._replayed

    def explore(self, budget: int | None, share: float = 1.0) -> None:
        """Begin by spending a share of the budget on all that can be reached."""
        seed, whole = int(self._rng.integers(2**31)), budget or DEFAULT_BUDGET
        self._replayed = min(int(_REPLAYED * whole), _MOST_REPLAYED)
        _note_unless_seeded(self._foreign, self._state, seed, self._replayed)
        withheld = 2 * self._replayed + int((1 - share) * whole)
        with self._foreign.seeded(seed):
            self._counts = explored(
                self._source, self._counts.actions, budget, self._discount, self._rng, withheld
            )

    def run(self, policy: Policy, calls: int, decisions: int | float) -> list[float]:
        """Spend that many calls on a policy's episodes. Gives the returns of those that ended."""
        source, counts, returns = self._source, self._counts, []
        end = len(counts.trail) + calls
        with self._foreign.seeded(int(self._rng.integers(2**31))):
            while len(counts.trail) < end:
                counts.begin(here := source.reset())
                policy.reset()
                total = 0.0
                for decision in range(end - len(counts.trail)):
                    action = int(np.ravel_multi_index(tuple(policy(source.sights)), self._sizes))
                    counts.add(here.state, action, here := source.step(action))
                    total += self._discount**decision * here.reward
                    if here.terminated or here.truncated or decision + 1 >= decisions:
                        returns.append(total)
                        break
        return returns

    def note(self) -> None:
        """Say what was assumed, and what the samples lack."""
        counts, sampled = self._counts, self._counts.outcomes()
        if self._foreign.assumption:
            _note(
                "Note: it is assumed that %s. Give split=True to confirm a split, or split=False "
                "to let every agent see everything; for any other reading, wrap the environment to "
                "give a Tuple with each agent's observation.",
                self._foreign.assumption,
            )
        if (is_forced := time_limit.forced_ends(counts, sampled)).any():
            _note(
                "Note: the environment terminates after %d steps, and the state's key does not "
                "count them. The model has no such limit, so plan for a horizon of at most that.",
                counts.longest,
            )
        markov.warn_unless_markov(counts, sampled, is_forced)
        note_unexplored(counts, self.spent)

    def parts(self, *, pools: bool = False) -> Parts:
        """The estimate so far. If it `pools`, actions that seem alike share their samples."""
        source, counts, foreign = self._source, self._counts, self._foreign
        found = time_limit.without_time_limit(counts, counts.outcomes())
        if pools and found.pair.size:
            found = pooled(found, counts.allowed[: counts.states], self._sizes)
        sights = [sorted(own.ordered, key=_in_order) for own in source.seen.own]
        seen = JointNumbering(sights, len(self._sizes))
        for joint in source.seen:
            seen.number(joint)
        states = _distinct(list(map(text_of, source.states.ordered)))
        tables = frequencies(counts, found, states, seen, True)
        masks = [
            [own.mask or [True] * size for own in [*listed, Sight("", None)]]
            for listed, size in zip(sights, self._sizes, strict=True)
        ]
        names = (tables.states, foreign.action_names, list(map(sight_names, sights)))
        numbers = (tables.entries, tables.start, tables.terminal, masks)
        return Parts._make((*names, *numbers, {}, foreign.agents, tables.samples))


class _Episodes:
    """The environment as a `Source`."""

    def __init__(self, foreign: ForeignEnv, state: StateKey) -> None:
        self._foreign, self._state = foreign, state
        self._sizes = list(map(len, foreign.actions))
        self.states = Numbering(None, "states", limits.MAX_STATES)
        self.seen = JointNumbering(None, len(self._sizes))
        self._allowed = functools.cache(self._joint_mask)
        self._chosen = functools.cache(
            lambda joint: list(map(int, np.unravel_index(joint, self._sizes)))
        )

    def reset(self) -> Arrival:
        return self._arrival(self._foreign.reset())

    def step(self, action: int) -> Arrival:
        return self._arrival(
            self._foreign.step(self._foreign.packed(self._chosen(action), self.sights))
        )

    def _arrival(self, answer: Answer) -> Arrival:
        self.sights = self._foreign.sights(answer.observations, answer.infos)
        key = key_of(self._state(self._foreign.state_holder))
        try:
            state = self.states[key]
        except TypeError as error:
            raise ModelError(
                f"the state's key is {key!r:.80}; build it from numbers, text, tuples and arrays"
            ) from error
        allowed = self._allowed(tuple(own.mask for own in self.sights))
        return Arrival(state, self.seen[self.sights], allowed, *answer[2:])

    def _joint_mask(self, masks: tuple[Any, ...]) -> Bools | None:
        if not any(masks):
            return None
        return joint_mask(
            [own or [True] * size for own, size in zip(masks, self._sizes, strict=True)]
        )


def _note_unless_seeded(foreign: ForeignEnv, state: StateKey, seed: int, calls: int) -> None:
    """Make the same random calls twice, and compare the answers."""
    source, actions = _Episodes(foreign, state), math.prod(map(len, foreign.actions))

    def played() -> Iterator[tuple[int, int, float]]:
        rng, last = np.random.default_rng(seed), None
        with foreign.seeded(seed):
            for _ in range(calls):
                if last is None or last.terminated or last.truncated:
                    last = source.reset()
                else:
                    allowed = actions if last.allowed is None else np.flatnonzero(last.allowed)
                    last = source.step(int(rng.choice(allowed)))
                yield last.state, last.seen, last.reward

    if list(played()) != list(played()):
        _note(
            "Note: the environment does not repeat its episodes for the same seeds, so `seed` may "
            "not fix the model. Let its reset(seed=...) seed every generator that it draws from."
        )


def _in_order(sight: Sight) -> tuple[int, str]:
    return len(sight.text), sight.in_full()


def _distinct(names: list[str]) -> list[str]:
    uses = Counter(names)
    return [f"{name} #{k}" if uses[name] > 1 else name for k, name in enumerate(names)]
