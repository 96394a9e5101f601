"""A model's parts from a PettingZoo or Gymnasium environment."""

import functools
import logging
import math
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from decpomdp_envs import limits
from decpomdp_envs.errors import ModelError
from decpomdp_envs.foreign.actions import joint_mask
from decpomdp_envs.foreign.env import Answer, ForeignEnv, Sight
from decpomdp_envs.foreign.keys import key_of, text_of
from decpomdp_envs.model.estimation import markov, time_limit
from decpomdp_envs.model.estimation.counts import Arrival
from decpomdp_envs.model.estimation.exploration import DEFAULT_BUDGET, explored
from decpomdp_envs.model.estimation.frequencies import frequencies, note_unexplored
from decpomdp_envs.model.tabular.numbering import JointNumbering, Numbering
from decpomdp_envs.model.tabular.parts import Parts
from decpomdp_envs.sparse import Bools

StateKey = Callable[[Any], Any]

_REPLAYED, _MOST_REPLAYED = 0.01, 100  # the share of the budget that is played twice, and its limit
_note = logging.getLogger("decpomdp_envs").warning


def parts(
    foreign: ForeignEnv,
    state: StateKey | None,
    budget: int | None,
    discount: float,
    rng: np.random.Generator,
) -> tuple[Parts, int]:
    """Explore the environment that `DecPOMDP.from_env` takes. Also returns the samples spent."""
    sizes = list(map(len, foreign.actions))
    limits.require_model_size(1, sizes, [1])
    if state is not None and not callable(state):
        raise ModelError(f"state must be a function of the environment; got {state!r:.80}")
    state, seed = state or _own_state, int(rng.integers(2**31))
    replayed = min(int(_REPLAYED * (budget or DEFAULT_BUDGET)), _MOST_REPLAYED)
    _note_unless_seeded(foreign, state, seed, replayed)
    with foreign.seeded(seed):
        source = _Episodes(foreign, state)
        counts = explored(source, math.prod(sizes), budget, discount, rng, 2 * replayed)
    samples, sampled = len(counts.trail) + 2 * replayed, counts.outcomes()
    if foreign.assumption:
        _note(
            "Note: it is assumed that %s. Give split=True to confirm a split, or split=False to "
            "let every agent see everything; for any other reading, wrap the environment to give "
            "a Tuple with each agent's observation.",
            foreign.assumption,
        )
    if (is_forced := time_limit.forced_ends(counts, sampled)).any():
        _note(
            "Note: the environment terminates after %d steps, and the state's key does not count "
            "them. The model has no such limit, so plan for a horizon of at most that.",
            counts.longest,
        )
    markov.warn_unless_markov(counts, sampled, is_forced)
    note_unexplored(counts, samples)
    found = time_limit.without_time_limit(counts, sampled)
    sights = [sorted(own.ordered, key=_in_order) for own in source.seen.own]
    seen = JointNumbering(sights, len(sizes))
    for joint in source.seen:
        seen.number(joint)
    tables = frequencies(
        counts, found, _distinct(list(map(text_of, source.states.ordered))), seen, True
    )
    masks = [
        [own.mask or [True] * size for own in [*listed, Sight("", None)]]
        for listed, size in zip(sights, sizes, strict=True)
    ]
    names = (tables.states, foreign.action_names, list(map(_names, sights)))
    return Parts(*names, tables.entries, tables.start, tables.terminal, masks), samples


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
            self._foreign.step(self._foreign.packed(self._chosen(action), self._sights))
        )

    def _arrival(self, answer: Answer) -> Arrival:
        self._sights = self._foreign.sights(answer.observations, answer.infos)
        key = key_of(self._state(self._foreign.env))
        try:
            state = self.states[key]
        except TypeError as error:
            raise ModelError(
                f"the state's key is {key!r:.80}; build it from numbers, text, tuples and arrays"
            ) from error
        allowed = self._allowed(tuple(own.mask for own in self._sights))
        return Arrival(state, self.seen[self._sights], allowed, *answer[2:])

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


def _own_state(env: Any) -> Any:
    try:
        return (env if hasattr(env, "state") else env.unwrapped).state()
    except (AttributeError, NotImplementedError, TypeError) as error:
        raise ModelError(
            "this environment has no method state(); give from_env a function that returns a key "
            "for its hidden state, such as state=lambda env: env.unwrapped.s"
        ) from error


def _in_order(sight: Sight) -> tuple[int, str]:
    return len(sight.text), sight.in_full()


def _names(sights: list[Sight]) -> list[str]:
    """A mask is part of a name only where the observation alone does not tell it."""
    uses = Counter(own.text for own in sights)
    return [own.in_full() if uses[own.text] > 1 else own.text for own in sights]


def _distinct(names: list[str]) -> list[str]:
    uses = Counter(names)
    return [f"{name} #{k}" if uses[name] > 1 else name for k, name in enumerate(names)]
