"""Meeting in a grid: 2x2 (Bernstein, Hansen and Zilberstein, 2005) and 3x3 (Amato et al., 2009)."""

import itertools
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

from decpomdp_envs.benchmarks.chance import Draw, Outcomes, together
from decpomdp_envs.model.tabular.decpomdp import DecPOMDP

MOVES = {"up": (-1, 0), "down": (1, 0), "left": (0, -1), "right": (0, 1), "stay": (0, 0)}


class Cells(NamedTuple):
    """Where the agents are. Cells are numbered row by row from the top left."""

    first: int
    second: int

    def __str__(self) -> str:
        return f"c{self.first}_c{self.second}"


def small() -> DecPOMDP:
    """Two agents that sense only their column are paid for arriving in the same cell."""
    return _grid(
        side=2,
        start=Cells(1, 2),
        actions=list(MOVES),
        observation_in=["nnnnnynnn", "nnnynnnnn"] * 2,
        met=lambda _, after: after.first == after.second,
    )


def corners() -> DecPOMDP:
    """Two agents that sense their cell are paid for being together in one of two corners."""
    return _grid(
        side=3,
        start=Cells(2, 6),
        actions=[f"act{index}" for index in range(len(MOVES))],
        observation_in=[f"obs{cell}" for cell in range(9)],
        met=lambda before, _: before in ((0, 0), (8, 8)),
    )


def _grid(
    side: int,
    start: Cells,
    actions: Sequence[str],
    observation_in: Sequence[str],
    met: Callable[[Cells, Cells], bool],
) -> DecPOMDP:
    cells = range(side * side)
    arrivals = {
        (cell, action): _arrivals(side, cell, move)
        for cell in cells
        for action, move in zip(actions, MOVES, strict=True)
    }

    def step(state: Cells, chosen: tuple[str, ...]) -> Outcomes:
        for chance, (first, second) in together(
            map(arrivals.__getitem__, zip(state, chosen, strict=True))
        ):
            after = Cells(first, second)
            yield (
                chance,
                after,
                (observation_in[first], observation_in[second]),
                int(met(state, after)),
            )

    return DecPOMDP.from_rules(
        {start: 1.0},
        step,
        actions=[actions] * 2,
        states=list(itertools.starmap(Cells, itertools.product(cells, cells))),
        observations=[list(dict.fromkeys(observation_in))] * 2,
    )


def _arrivals(side: int, cell: int, chosen: str) -> Draw[int]:
    if chosen == "stay":
        return [(1.0, cell)]
    tenths: Counter[int] = Counter()
    for move, (down, right) in MOVES.items():
        row, column = cell // side + down, cell % side + right
        inside = 0 <= row < side and 0 <= column < side
        tenths[row * side + column if inside else cell] += 6 if move == chosen else 1
    return [(count / 10, reached) for reached, count in tenths.items()]
