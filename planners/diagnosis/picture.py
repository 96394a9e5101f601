"""The cross-play matrix as a picture."""

from collections.abc import Sequence

import numpy as np

from decpomdp_envs.text import printable
from planners.inspecting.picture import INK, drawing

_CELL = 46  # points
_LETTER = 5.6  # points
_LONGEST_NAME = 40  # letters


def matrix_picture(
    matrix: Sequence[Sequence[float]], names: Sequence[str], kind: str, estimated: bool
) -> bytes:
    """The bytes of an "svg" or "png" file. A darker cell has a higher value, and NaN none."""
    labels = [
        f"{number + 1}: {printable(name)[-_LONGEST_NAME:]}" for number, name in enumerate(names)
    ]
    left = 20 + _LETTER * max(map(len, labels))
    top = 50
    size = _CELL * len(names)
    values = np.ma.masked_invalid(matrix)
    shades = ((values - values.min()) / (values.ptp() or 1)).filled(np.nan)
    caveat = " (estimates)" if estimated else ""
    title = f"Cross-play{caveat}: agent 0 of a row, with the rest of a column"
    with drawing(max(left + size + 15, 360), top + size + 15, kind) as (axes, file):
        edges = _CELL * np.arange(len(names) + 1)
        axes.pcolormesh(left + edges, top + edges, shades, cmap="Blues", vmin=-0.1, vmax=1.1)
        axes.text(10, 18, title, color=INK)
        for number, (label, middle) in enumerate(zip(labels, edges + _CELL / 2, strict=False)):
            axes.text(left - 8, top + middle, label, ha="right", va="center", color=INK)
            axes.text(left + middle, top - 8, str(number + 1), ha="center", color=INK)
        for (row, column), shade in np.ndenumerate(shades):
            place = (left + (column + 0.5) * _CELL, top + (row + 0.5) * _CELL)
            ink = "white" if shade > 0.55 else INK
            text = "no end" if np.isnan(shade) else f"{matrix[row][column]:.4g}"
            axes.text(*place, text, ha="center", va="center", color=ink)
    return file.getvalue()
