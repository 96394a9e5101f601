"""Pictures of the maintenance benchmarks: a tile for each component, with its crew's action."""

import math
from collections.abc import Sequence

from decpomdp_envs.benchmarks import fatigue as cracks
from decpomdp_envs.benchmarks import k_out_of_n
from decpomdp_envs.rendering.canvas import (
    BLUE,
    FLOOR,
    GOLD,
    GREEN,
    INK,
    PAPER,
    RED,
    WOOD,
    Canvas,
    Colour,
    Picture,
)
from decpomdp_envs.rendering.moment import Moment
from decpomdp_envs.rendering.team_scenes import tiled

_ORANGE: Colour = (238, 140, 32)
_STEEL: Colour = (176, 186, 196)


def k_out_of_4(moment: Moment) -> Picture:
    """Cogs that are green if good, orange if damaged and black if failed."""
    return _cogs(moment, (GREEN, _ORANGE, INK))


def k_out_of_5(moment: Moment) -> Picture:
    """Cogs that are green if good, yellow if worn, orange if damaged and black if failed."""
    return _cogs(moment, (GREEN, GOLD, _ORANGE, INK))


def fatigue(moment: Moment) -> Picture:
    """Plates with a crack from the top, red once failed, above a bar that grows with their age."""
    tiles = []
    sizes = cracks.bin_edges()
    for index, (crack, age) in enumerate(zip(moment.state[::2], moment.state[1::2], strict=True)):
        tile = Canvas(1, 1.75)
        tile.box((0.5, 0.6), 0.76, 1, RED if crack == cracks.FAILED else _STEEL)
        depth = 0.03 + 0.97 * math.sqrt(sizes[crack] / sizes[-1])
        tile.polygon([(0.43, 0.1), (0.57, 0.1), (0.5, 0.1 + depth)], INK)
        tile.box((0.5, 1.2), 0.76, 0.08, FLOOR)
        length = 0.76 * age / cracks.OLDEST
        if length:
            tile.box((0.12 + length / 2, 1.2), length, 0.08, WOOD)
        _mark_action(tile, 1.5, _action(moment, index, cracks.ACTIONS))
        tiles.append(tile)
    return tiled(tiles)


def _cogs(moment: Moment, colours: Sequence[Colour]) -> Picture:
    tiles = []
    for index, condition in enumerate(moment.state):
        tile = Canvas(1, 1.5)
        tile.disc((0.5, 0.5), 0.31, colours[condition])
        for angle in (math.tau * tooth / 8 for tooth in range(8)):
            centre = (0.5 + 0.33 * math.cos(angle), 0.5 + 0.33 * math.sin(angle))
            tile.disc(centre, 0.08, colours[condition])
        tile.disc((0.5, 0.5), 0.11, PAPER)
        _mark_action(tile, 1.2, _action(moment, index, k_out_of_n.ACTIONS))
        tiles.append(tile)
    return tiled(tiles)


def _action(moment: Moment, crew: int, names: Sequence[str]) -> str:
    """A user's model with the same variables may have further actions, which get no mark."""
    if moment.actions and moment.actions[crew] < len(names):
        return names[moment.actions[crew]]
    return "wait"


def _mark_action(tile: Canvas, y: float, action: str) -> None:
    """A ring for an inspection, and a cross for a repair or a replacement."""
    if action == "inspect":
        tile.disc((0.5, y), 0.17, BLUE)
        tile.disc((0.5, y), 0.11, PAPER)
    elif action != "wait":
        tile.box((0.5, y), 0.34, 0.1, BLUE)
        tile.box((0.5, y), 0.1, 0.34, BLUE)
