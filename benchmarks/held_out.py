"""Ten tasks with a known optimum, which had no part in the design of the search.

They were written before it, and first run after it was finished. Tune nothing on them.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

import decpomdp_envs as dp

Task = tuple[dp.DecPOMDP, int, float]  # a model, its horizon and its optimum
BITS = list(itertools.product((0, 1), repeat=2))


def staged(
    horizon: int, actions: Sequence[int], step: Callable[..., Iterable[Any]], first: Any = None
) -> dp.DecPOMDP:
    """A model whose `step(stage, state, actions)` yields outcomes as `from_rules` takes them."""

    def timed(state: Any, chosen: tuple[int, ...]) -> Iterable[Any]:
        if state == "end":
            return [(1, state, ("-",) * len(actions), 0)]
        stage, situation = state
        return [
            (chance, (stage + 1, after) if stage + 1 < horizon else "end", seen, paid)
            for chance, after, seen, paid in step(stage, situation, chosen)
        ]

    return dp.DecPOMDP.from_rules({(0, first): 1}, timed, actions=actions)


def count_modulo_3() -> Task:
    """Each sees 9 bits, and the answers must add up to the number of ones, modulo 3."""

    def step(stage: int, total: int, chosen: Any) -> Any:
        if stage < 9:
            return [(1 / 4, (total + sum(bits)) % 3, bits, 0) for bits in BITS]
        return [(1, 0, ("-", "-"), sum(chosen) % 3 == total)]

    return staged(10, [3, 3], step, 0), 10, 1


def count_ones() -> Task:
    """Each sees 8 bits, and both must name how many of their own were ones."""

    def step(stage: int, counts: Any, chosen: Any) -> Any:
        if stage < 8:
            return [(1 / 4, (counts[0] + a, counts[1] + b), (a, b), 0) for a, b in BITS]
        return [(1, 0, ("-", "-"), chosen == counts)]

    return staged(9, [9, 9], step, (0, 0)), 9, 1


def word_relay() -> Task:
    """One of six cues must pass through a second agent to a third, who names it later."""

    def step(stage: int, cue: int, chosen: Any) -> Any:
        if stage == 0:
            return [(1 / 6, drawn, (drawn, "-", "-"), 0) for drawn in range(6)]
        seen = ("-", chosen[0] if stage == 1 else "-", chosen[1] if stage == 2 else "-")
        return [(1, cue, seen, stage == 5 and chosen[2] == cue)]

    return staged(6, [6, 6, 6], step), 6, 1


def bit_relay() -> Task:
    """One of four cues passes on as two bits, which the second agent must hold before it sends."""

    def step(stage: int, cue: int, chosen: Any) -> Any:
        if stage == 0:
            return [(1 / 4, drawn, (drawn, "-", "-"), 0) for drawn in range(4)]
        seen = ("-", chosen[0] if stage in (1, 2) else "-", chosen[1] if stage in (4, 5) else "-")
        return [(1, cue, seen, stage == 6 and chosen[2] == cue)]

    return staged(7, [2, 2, 4], step), 7, 1


def _channel(cues: int, uses: int, heard: Callable[[int], Any]) -> dp.DecPOMDP:
    def step(stage: int, cue: int, chosen: Any) -> Any:
        if stage == 0:
            return [(1 / cues, drawn, (drawn, "-"), 0) for drawn in range(cues)]
        if stage <= uses:
            return [(chance, cue, ("-", signal), 0) for chance, signal in heard(chosen[0])]
        return [(1, cue, ("-", "-"), chosen[1] == cue)]

    return staged(uses + 2, [2, cues], step)


def flipping_channel() -> Task:
    """One bit over seven uses of a channel that flips a fifth. Repeating it is best."""
    best = sum(math.comb(7, flips) * 0.2**flips * 0.8 ** (7 - flips) for flips in range(4))
    return _channel(2, 7, lambda bit: [(0.8, bit), (0.2, 1 - bit)]), 9, best


def erasing_channel() -> Task:
    """Four cues over four uses of a channel that erases a quarter. Every code is tried."""
    best = max(
        sum(
            0.75 ** kept.bit_count()
            * 0.25 ** (4 - kept.bit_count())
            * len({w & kept for w in code})
            for kept in range(16)
        )
        for code in itertools.combinations(range(16), 4)
    )
    return _channel(4, 4, lambda bit: [(0.75, bit), (0.25, "?")]), 6, best / 4


def round_robin() -> Task:
    """A step pays if exactly one of three sends, and it was not one of the last two to do so."""

    def step(stage: int, recent: Any, chosen: Any) -> Any:
        sender = int(np.argmax(chosen))
        if sum(chosen) != 1:
            return [(1, recent, ("-",) * 3, 0)]
        return [(1, (*recent[-1:], sender), ("-",) * 3, sender not in recent)]

    return staged(15, [2, 2, 2], step, ()), 15, 15


def dealt_turns() -> Task:
    """Three agents are each told their rank once, and must send in that order for nine steps."""

    def step(stage: int, ranks: Any, chosen: Any) -> Any:
        if stage == 0:
            return [(1 / 6, order, order, 0) for order in itertools.permutations(range(3))]
        is_right = ranks and chosen == tuple(int(rank == stage % 3) for rank in ranks)
        return [(1, ranks if is_right else None, ("-",) * 3, bool(is_right) and stage == 9)]

    return staged(10, [2, 2, 2], step), 10, 1


def larger_number() -> Task:
    """Each has a number below 4 and sends two bits. Both must say whether the first is larger."""

    def step(stage: int, numbers: Any, chosen: Any) -> Any:
        if stage == 0:
            return [(1 / 16, hands, hands, 0) for hands in itertools.product(range(4), repeat=2)]
        if stage < 3:
            return [(1, numbers, chosen[::-1], 0)]
        return [(1, numbers, ("-", "-"), chosen == (numbers[0] > numbers[1],) * 2)]

    return staged(4, [2, 2], step), 4, 1


def reversal() -> Task:
    """Each sees three bits, and both must play their own back in reverse, with no mistake."""

    def step(stage: int, shown: Any, chosen: Any) -> Any:
        if stage < 3:
            return [(1 / 4, (*shown, bits), bits, 0) for bits in BITS]
        is_right = shown is not None and chosen == shown[-1]
        return [(1, shown[:-1] if is_right else None, ("-", "-"), is_right and stage == 5)]

    return staged(6, [2, 2], step, ()), 6, 1


TASKS = (
    *(count_modulo_3, count_ones, word_relay, bit_relay, flipping_channel, erasing_channel),
    *(round_robin, dealt_turns, larger_number, reversal),
)
