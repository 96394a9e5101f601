"""Ten times the input must take at most 15 times as long.

    python -m benchmarks.growth

Each ratio compares two sizes within one run, by the least processor time of several turns.
"""

import functools
import sys
import time
import timeit
from collections.abc import Callable, Iterator

import decpomdp_envs as dp
from benchmarks.checks import Check, report

MOST_RATIO = 15
TURNS = 5

Work = Callable[[], object]


def counter(modulus: int) -> Work:
    """`from_rule`, for agents that count their decisions and open a door when the count wraps."""
    model = dp.load("dectiger")

    def act(agent: int, stage: int, seen: object, memory: int | None) -> str:
        return "open-left" if memory == 0 else "listen"

    def remember(agent: int, stage: int, seen: object, memory: int | None, action: object) -> int:
        return ((memory or 0) + 1) % modulus

    return functools.partial(dp.Controller.from_rule, model, act, remember)


def ring(agents: int) -> Work:
    """`communicating`, where each agent sets and sees a switch, and tells its neighbour."""
    builder = dp.FactoredBuilder()
    for k in range(agents):
        switch = f"switch{k}"
        agent = f"agent{k}"
        builder.state(switch, 2, 0)
        builder.agent(agent, 2, 2)
        builder.transition(switch, [agent], lambda action: action)
        builder.observation(agent, [f"{switch}'"], lambda position: position)
        builder.reward([switch], lambda position: position)
    links = [(k, (k + 1) % agents) for k in range(agents)]
    return functools.partial(dp.communicating, builder.build(), links=links)


def growth(what: str, work_of: Callable[[int], Work], size: int) -> Check:
    timers = [timeit.Timer(work_of(count), timer=time.process_time) for count in (size, 10 * size)]
    # The sizes take turns, and each turn does as much, so that a busy spell slows both alike.
    turns = [(timers[0].timeit(10) / 10, timers[1].timeit(1)) for _ in range(TURNS)]
    small, large = map(min, zip(*turns, strict=True))
    line = (
        f"{what}: {small:.3f} s for {size:,} and {large:.3f} s for {10 * size:,}, "
        f"{large / small:.1f} times as long (at most {MOST_RATIO})"
    )
    return line, large <= MOST_RATIO * small


def checks() -> Iterator[Check]:
    yield growth("from_rule, a counter's modulus", counter, 125)
    yield growth("communicating, agents on a ring", ring, 400)


if __name__ == "__main__":
    sys.exit(report(checks()))
