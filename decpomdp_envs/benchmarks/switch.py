"""Switch, of Koul's ma-gym: two agents must pass each other through a narrow corridor."""

from typing import NamedTuple

from decpomdp_envs.benchmarks.chance import Outcomes
from decpomdp_envs.model.tabular.decpomdp import DecPOMDP

Cell = tuple[int, int]

MOVES = {"down": (1, 0), "left": (0, -1), "up": (-1, 0), "right": (0, 1), "stay": (0, 0)}
CELLS = {
    (row, column): f"r{row}c{column}"
    for row in range(3)
    for column in range(7)
    if row == 1 or column not in (2, 3, 4)
}
STARTS = ((0, 1), (0, 5))
GOALS = ((0, 6), (0, 0))


class Places(NamedTuple):
    """Each agent's row and column."""

    cells: tuple[Cell, ...]

    def __str__(self) -> str:
        return "_".join(CELLS[cell] for cell in self.cells)


def switch() -> DecPOMDP:
    """Each pays 0.1 a step, earns 5 instead on arriving, and then stays put for nothing."""

    def step(state: Places, actions: tuple[str, ...]) -> Outcomes:
        cells = list(state.cells)
        reward = 0.0
        for agent, ((row, column), action) in enumerate(zip(state.cells, actions, strict=True)):
            if cells[agent] != GOALS[agent]:
                target = (row + MOVES[action][0], column + MOVES[action][1])
                cells[agent] = target if target in CELLS and target not in cells else cells[agent]
                reward += 5 if cells[agent] == GOALS[agent] else -0.1
        yield 1, Places(tuple(cells)), tuple(CELLS[cell] for cell in cells), reward

    return DecPOMDP.from_rules(
        {Places(STARTS): 1},
        step,
        actions=[list(MOVES)] * 2,
        observations=[list(CELLS.values())] * 2,
    )
