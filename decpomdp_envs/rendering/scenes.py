"""Pictures of the benchmarks. Each reads the built-in's name for the state."""

import itertools
import re

from decpomdp_envs.rendering.canvas import (
    DARK_WOOD,
    FLOOR,
    GOLD,
    INK,
    PAPER,
    WOOD,
    Canvas,
    Colour,
    Picture,
    Point,
)
from decpomdp_envs.rendering.moment import Moment

_AGENTS: tuple[Colour, ...] = ((0, 114, 178), (204, 81, 137), (0, 138, 105), (110, 84, 170))
_GOAL: Colour = (188, 224, 190)
_ORANGE: Colour = (238, 140, 32)
_SAND: Colour = (232, 190, 156)
_HEADINGS = {"N": (0, -1), "E": (1, 0), "S": (0, 1), "W": (-1, 0)}


def dectiger(state: str, moment: Moment) -> Picture:
    """Two doors, with the tiger and the treasure. A listener points to what it heard."""
    canvas = Canvas(4, 3)
    for x, side in ((1, "left"), (3, "right")):
        canvas.box((x, 1.05), 1.4, 1.8, DARK_WOOD)
        canvas.box((x, 1.1), 1.2, 1.7, FLOOR)
        draw_inside = _tiger if state == f"tiger-{side}" else _treasure
        draw_inside(canvas, x, 1.15)
    count = len(moment.observations)
    radius = min(0.28, 1.6 / count)
    for agent, heard in enumerate(moment.observations):
        centre = (2 + (agent - (count - 1) / 2) * 2.4 * radius, 2.5)
        canvas.disc(centre, radius, _AGENTS[agent % len(_AGENTS)])
        if moment.actions and not any(moment.actions):
            canvas.arrow(centre, _HEADINGS["WE"[heard]], 0.6 * radius, PAPER)
    return canvas.pixels


def box_pushing(state: str, moment: Moment) -> Picture:
    """The goal row, the boxes, and the agents with their headings, until a box is delivered."""
    canvas = _board(4, 3, {(column, 0): _GOAL for column in range(4)})
    for x, width, colour, delivered_in in (
        (0.5, 0.66, WOOD, ("leftBoxAtGoal", "bothSmallAtGoal")),
        (2.0, 1.7, DARK_WOOD, ("largeBoxAtGoal",)),
        (3.5, 0.66, WOOD, ("rightBoxAtGoal", "bothSmallAtGoal")),
    ):
        canvas.box((x, 0.5 if state in delivered_in else 1.5), width, 0.66, colour)
    for agent, (column, heading) in enumerate(re.findall(r"(\d)([NESW])", state)):
        centre = (int(column) - 0.5, 2.5)
        canvas.disc(centre, 0.34, _AGENTS[agent])
        canvas.arrow(centre, _HEADINGS[heading], 0.21, PAPER)
    return canvas.pixels


def mars_rovers(state: str, moment: Moment) -> Picture:
    """Four sites, green once done: a bit marks those for drilling, and a rock the others."""
    *rovers, marks = state.split("_")
    done = {divmod(site, 2): _GOAL if mark == "d" else _SAND for site, mark in enumerate(marks)}
    canvas = _board(2, 2, done, cell=1.5)
    centres = [(0.75 + 1.5 * column, 0.75 + 1.5 * row) for column, row in done]
    for site, (x, y) in enumerate(centres):
        if site in (0, 3):
            canvas.box((x, y - 0.46), 0.12, 0.24, INK)
            canvas.arrow((x, y - 0.26), _HEADINGS["S"], 0.2, INK)
        else:
            rock = ((-0.26, -0.12), (-0.16, -0.42), (0.08, -0.5), (0.22, -0.34), (0.27, -0.12))
            canvas.polygon([(x + across, y + down) for across, down in rock], DARK_WOOD)
    for agent, rover in enumerate(rovers):
        x, y = centres[int(rover.removeprefix("at"))]
        x += 0.68 * agent - 0.34
        canvas.box((x, y + 0.3), 0.52, 0.28, _AGENTS[agent])
        for wheel in (-0.16, 0.16):
            canvas.disc((x + wheel, y + 0.47), 0.09, INK)
    return canvas.pixels


def grid_small(state: str, moment: Moment) -> Picture:
    """Two agents in a 2x2 grid."""
    return _meeting(_board(2, 2, {}, cell=1.5), 2, state)


def grid_corners(state: str, moment: Moment) -> Picture:
    """Two agents in a 3x3 grid, with the corners that pay in green."""
    return _meeting(_board(3, 3, {(0, 0): _GOAL, (2, 2): _GOAL}), 3, state)


def _meeting(canvas: Canvas, side: int, state: str) -> Picture:
    cell = 3 / side
    for agent, number in enumerate(re.findall(r"\d+", state)):
        row, column = divmod(int(number), side)
        centre = (cell * (column + 0.28 + 0.44 * agent), cell * (row + 0.5))
        canvas.disc(centre, 0.19 * cell, _AGENTS[agent])
    return canvas.pixels


def _board(
    columns: int, rows: int, colours: dict[tuple[int, int], Colour], cell: float = 1
) -> Canvas:
    canvas = Canvas(columns * cell, rows * cell)
    for column, row in itertools.product(range(columns), range(rows)):
        centre = (cell * (column + 0.5), cell * (row + 0.5))
        canvas.box(centre, cell - 0.06, cell - 0.06, colours.get((column, row), FLOOR))
    return canvas


def _tiger(canvas: Canvas, x: float, y: float) -> None:
    for side in (-1, 1):
        canvas.disc((x + 0.33 * side, y - 0.34), 0.15, _ORANGE)
        canvas.disc((x + 0.33 * side, y - 0.34), 0.08, INK)
    canvas.disc((x, y), 0.46, _ORANGE)
    for side in (-1, 1):
        canvas.disc((x + 0.1 * side, y + 0.22), 0.14, PAPER)
        canvas.disc((x + 0.17 * side, y - 0.07), 0.05, INK)
        for down in (0.0, 0.14):
            canvas.arrow((x + 0.39 * side, y + down), (-side, 0), 0.075, INK)
    for width, up in ((0.2, 0.38), (0.3, 0.3), (0.16, 0.22)):
        canvas.box((x, y - up), width, 0.035, INK)
    canvas.arrow((x, y + 0.11), _HEADINGS["S"], 0.09, INK)


def _treasure(canvas: Canvas, x: float, y: float) -> None:
    coins: list[Point] = [(0, -0.17), (-0.15, 0.08), (0.15, 0.08), (-0.3, 0.33), (0, 0.33)]
    for across, down in [*coins, (0.3, 0.33)]:
        canvas.disc((x + across, y + down), 0.17, WOOD)
        canvas.disc((x + across, y + down), 0.145, GOLD)
