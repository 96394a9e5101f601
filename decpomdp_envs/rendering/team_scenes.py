"""Pictures of the factored benchmarks. Each is a grid of tiles, so it suits a team of any size."""

import math
from collections.abc import Sequence

import numpy as np

from decpomdp_envs.rendering.canvas import (
    BLUE,
    DARK_WOOD,
    FLOOR,
    GOLD,
    GREEN,
    INK,
    PAPER,
    WOOD,
    Canvas,
    Colour,
    Picture,
)
from decpomdp_envs.rendering.moment import Moment

_FIRE: Colour = (238, 110, 32)
_FEWEST_COLUMNS = 8


def fire_fighting(moment: Moment) -> Picture:
    """Houses with a flame for each level of fire, and below each the crews that went to it."""
    crews = [crew + action for crew, action in enumerate(moment.actions or ())]
    tiles = []
    for house, level in enumerate(moment.state):
        tile = Canvas(0.75, 1.25)
        tile.box((0.375, 0.72), 0.5, 0.36, WOOD)
        tile.polygon([(0.06, 0.55), (0.375, 0.3), (0.69, 0.55)], DARK_WOOD)
        for flame in range(level):
            tile.arrow((0.24 + 0.27 * flame, 0.32), (0, -1), 0.2, _FIRE)
            tile.arrow((0.24 + 0.27 * flame, 0.37), (0, -1), 0.1, GOLD)
        for crew in range(crews.count(house)):
            tile.disc((0.27 + 0.22 * crew, 1.06), 0.09, BLUE)
        tiles.append(tile)
    return tiled(tiles)


def aloha(moment: Moment) -> Picture:
    """Islands with their waiting packets, and a wave round those that sent."""
    tiles = []
    for island, backlog in enumerate(moment.state):
        tile = Canvas(0.75, 1.25)
        if moment.actions and moment.actions[island] == 0:
            for radius, colour in ((0.33, BLUE), (0.3, PAPER), (0.21, BLUE), (0.18, PAPER)):
                tile.disc((0.375, 0.38), radius, colour)
        tile.box((0.375, 0.62), 0.04, 0.48, INK)
        tile.disc((0.375, 0.38), 0.07, INK)
        tile.box((0.375, 0.88), 0.6, 0.1, GREEN)
        _slots(tile, 1.08, [backlog > 0, backlog > 1])
        tiles.append(tile)
    return tiled(tiles)


def wireless_access(moment: Moment) -> Picture:
    """Users, dark if they sent, with their two slots. The urgent one is on the left."""
    tiles = []
    for user, queue in enumerate(moment.state):
        tile = Canvas(0.75, 0.875)
        tile.disc((0.375, 0.32), 0.2, BLUE if moment.actions and moment.actions[user] else FLOOR)
        _slots(tile, 0.68, [queue >= 2, queue % 2 == 1])
        tiles.append(tile)
    return tiled(tiles)


def sysadmin(moment: Moment) -> Picture:
    """Machines that are green, yellow or black, with a full slot if loaded, and two if done."""
    tiles = []
    for status, load in zip(moment.state[::2], moment.state[1::2], strict=True):
        tile = Canvas(0.75, 1)
        tile.box((0.375, 0.38), 0.58, 0.5, FLOOR)
        tile.box((0.375, 0.38), 0.48, 0.4, (GREEN, GOLD, INK)[status])
        _slots(tile, 0.8, [load > 0, load > 1])
        tiles.append(tile)
    return tiled(tiles)


def _slots(tile: Canvas, y: float, full: Sequence[bool]) -> None:
    for slot, is_full in enumerate(full):
        tile.box((0.26 + 0.23 * slot, y), 0.18, 0.15, _FIRE if is_full else FLOOR)


def tiled(tiles: list[Canvas]) -> Picture:
    """Equal tiles in rows, of which there are more for a larger team."""
    columns = min(len(tiles), max(_FEWEST_COLUMNS, math.isqrt(2 * len(tiles))))
    blank = np.full_like(tiles[0].pixels, PAPER)
    pixels = [tile.pixels for tile in tiles] + [blank] * (-len(tiles) % columns)
    return np.vstack([np.hstack(pixels[k : k + columns]) for k in range(0, len(pixels), columns)])
