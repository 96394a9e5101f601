"""Filled shapes on an RGB array. It is NumPy alone, so pictures need no extra."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

Colour = tuple[int, int, int]
Point = tuple[float, float]
Picture = NDArray[np.uint8]

PAPER: Colour = (250, 249, 245)
INK: Colour = (45, 45, 50)
FLOOR: Colour = (229, 227, 220)
WOOD: Colour = (176, 128, 78)
DARK_WOOD: Colour = (122, 84, 48)
GOLD: Colour = (240, 200, 60)
BLUE: Colour = (0, 114, 178)
GREEN: Colour = (110, 180, 120)
RED: Colour = (205, 60, 50)
_PIXELS_PER_UNIT = 96


class Canvas:
    """A picture measured in units, with x to the right and y downwards."""

    def __init__(self, width: float, height: float) -> None:
        columns, rows = round(width * _PIXELS_PER_UNIT), round(height * _PIXELS_PER_UNIT)
        self._x = (np.arange(columns)[None, :] + 0.5) / _PIXELS_PER_UNIT
        self._y = (np.arange(rows)[:, None] + 0.5) / _PIXELS_PER_UNIT
        self.pixels: Picture = np.full((rows, columns, 3), PAPER, dtype=np.uint8)

    def box(self, centre: Point, width: float, height: float, colour: Colour) -> None:
        """Fill a rectangle."""
        across = abs(self._x - centre[0]) - width / 2
        down = abs(self._y - centre[1]) - height / 2
        self._fill(np.maximum(across, down), colour)

    def disc(self, centre: Point, radius: float, colour: Colour) -> None:
        """Fill a circle."""
        self._fill(np.hypot(self._x - centre[0], self._y - centre[1]) - radius, colour)

    def polygon(self, corners: Sequence[Point], colour: Colour) -> None:
        """Fill a convex polygon whose corners run clockwise."""
        edges = zip(corners, [*corners[1:], corners[0]], strict=True)
        beyond = [
            ((self._x - x) * (to_y - y) - (self._y - y) * (to_x - x)) / np.hypot(to_x - x, to_y - y)
            for (x, y), (to_x, to_y) in edges
        ]
        self._fill(np.max(beyond, axis=0), colour)

    def arrow(self, centre: Point, direction: Point, size: float, colour: Colour) -> None:
        """Fill a triangle that points along the unit vector `direction`."""
        (x, y) = centre
        across = size * direction[0]
        down = size * direction[1]
        corners = [
            (x + ahead * across - aside * down, y + ahead * down + aside * across)
            for ahead, aside in ((1, 0), (-0.6, 0.75), (-0.6, -0.75))
        ]
        self.polygon(corners, colour)

    def _fill(self, distance_outside: NDArray[np.float64], colour: Colour) -> None:
        touched = distance_outside < 0.5 / _PIXELS_PER_UNIT
        cover = np.minimum(0.5 - distance_outside[touched] * _PIXELS_PER_UNIT, 1)[:, None]
        self.pixels[touched] = np.rint(self.pixels[touched] * (1 - cover) + cover * colour)
