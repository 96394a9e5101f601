"""Graphs as SVG or PNG pictures, drawn with Matplotlib. Lengths are in points."""

import io
import itertools
import textwrap
import warnings
from typing import Any, NamedTuple

from decpomdp_envs.errors import InputError, TooLargeError
from planners.inspecting.graph import Box, Graph, Row

MAX_ROWS, MAX_BOXES, MAX_ARROWS = 40, 40, 1500  # boxes in one row, arrows in one graph
_LETTER, _LINE, _MARGIN = 5.6, 11.0, 20.0
_FILLS = ("#dbe9f6", "#fde3c8", "#d9f0d3", "#ead9f2", "#fbf3bf", "#f9d7dc", "#d3f0ee", "#e8e0d5")
_INK, _FAINT, _BAND = "#1f2933", "#616e7c", "#f3f5f7"
_STYLE: Any = {
    "text.parse_math": False,
    "text.usetex": False,
    "font.size": 9,
    "svg.fonttype": "none",
    "svg.hashsalt": "controller",
}


class _Panel(NamedTuple):
    """A graph that is cut to size, and where its parts go."""

    graph: Graph
    is_cut: bool
    gutter: float  # for the rows' labels
    column: float
    width: float
    levels: list[float]  # of the rows, downwards

    def centre(self, level: int, place: int) -> tuple[float, float]:
        count = len(self.graph.rows[level].boxes)
        spread = min((self.width - self.gutter) / count, 1.6 * self.column)
        middle = (self.gutter + self.width) / 2
        return middle + (place - (count - 1) / 2) * spread, self.levels[level]


def to_picture(graphs: list[Graph], kind: str) -> tuple[bytes, bool]:
    """The bytes of an "svg" or "png" file, and whether it leaves out later rows."""
    try:
        import matplotlib
        from matplotlib.figure import Figure
    except ImportError:
        raise InputError(
            "pictures need Matplotlib; run pip install 'decpomdp-envs[plots]', or write a .dot file"
        ) from None
    panels = [_laid_out(graph) for graph in graphs]
    *lefts, width = itertools.accumulate((own.width + _MARGIN for own in panels), initial=_MARGIN)
    width, height = max(width, 400), max(own.levels[-1] for own in panels) + 85
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(figsize=(width / 72, height / 72))
        axes = figure.add_axes((0, 0, 1, 1), xlim=(0, width), ylim=(height, 0))
        axes.set_axis_off()
        for left, panel in zip(lefts, panels, strict=True):
            _draw(axes, panel, left)
        axes.text(_MARGIN, height - 8, _legend(graphs), color=_FAINT, fontsize=8, va="bottom")
        file, resolution = io.BytesIO(), min(144, 72 * 12_000 / max(width, height))
        undated = {"Date": None} if kind == "svg" else None
        figure.savefig(file, format=kind, dpi=resolution, facecolor="white", metadata=undated)
    return file.getvalue(), any(panel.is_cut for panel in panels)


def _legend(graphs: list[Graph]) -> str:
    text = "Read downwards: take the action in the box, then follow the arrow for what you observe."
    if graphs[0].rows[1].boxes[0].frequency is None:
        return text
    return f"{text}\nA percentage says how often the agent is in that box."


def _laid_out(graph: Graph) -> _Panel:
    rows: list[Row] = []
    arrows = 0
    for row in graph.rows[:MAX_ROWS]:
        if len(row.boxes) > MAX_BOXES or arrows > MAX_ARROWS:
            break
        rows.append(row)
        arrows += sum(len(box.arrows) for box in row.boxes)
    if len(rows) < 2:
        raise TooLargeError(
            f"{graph.title} has over {MAX_BOXES} choices at the first stage, too many to draw; "
            "write a .dot file instead"
        )
    boxes = [box for row in rows for box in row.boxes]
    texts = [*(_shown(box.lines()) for box in boxes), *(t for row in rows for t in _labels(row))]
    column = _LETTER * max(len(line) for text in texts for line in text.split("\n")) + 34
    gutter = _LETTER * max(len(row.label) for row in rows) + 10
    columns = max(max(len(row.boxes), 0.62 * len(_labels(row)) / _tiers(row)) for row in rows)
    gaps = [
        52 + _tiers(row) * _LINE * max((text.count("\n") + 1.3 for text in _labels(row)), default=0)
        for row in rows[:-1]
    ]
    levels = list(itertools.accumulate(gaps, initial=52.0))
    width = max(gutter + column * columns, 7 * len(graph.title))
    return _Panel(
        Graph(graph.title, rows), len(rows) < len(graph.rows), gutter, column, width, levels
    )


def _labels(row: Row) -> list[str]:
    return [_shown(text.split("\n")) for box in row.boxes for text in box.arrows.values() if text]


def _tiers(row: Row) -> int:
    """At how many heights the labels of a row's arrows stand."""
    return min(1 + len(_labels(row)) // 4, 4)


def _shown(lines: list[str]) -> str:
    lines = lines if len(lines) <= 8 else [*lines[:7], f"and {len(lines) - 7} more"]
    wrapped = (textwrap.wrap(line, 32, max_lines=3, placeholder="...") for line in lines)
    return "\n".join(itertools.chain.from_iterable(wrapped))


def _draw(axes: Any, panel: _Panel, left: float) -> None:
    rows, middle = panel.graph.rows, left + (panel.gutter + panel.width) / 2
    axes.text(middle, 22, panel.graph.title, ha="center", weight="bold", fontsize=11, color=_INK)
    halves = [
        [_box(axes, box, panel.centre(level, place), left) for place, box in enumerate(row.boxes)]
        for level, row in enumerate(rows)
    ]
    for level, row in enumerate(rows):
        axes.text(left, panel.levels[level], row.label, va="center", color=_FAINT)
        if row.rounds > 1:
            continues = row.boxes[0].jump is None and level + 1 < len(rows)
            bottom = panel.levels[level + 1] if continues else panel.levels[level] + 16
            edges = (left - 8, left + panel.width)
            axes.fill_between(edges, panel.levels[level] - 21, bottom, color=_BAND, lw=0, zorder=0)
        if level + 1 < len(rows):
            _arrows(axes, panel, level, left, halves)
    if panel.is_cut:
        note = "the rest is not drawn"
        axes.text(middle, panel.levels[-1] + 34, note, ha="center", color=_FAINT, style="italic")


def _box(axes: Any, box: Box, centre: tuple[float, float], left: float) -> float:
    """Draw a box, and return half its height."""
    frame = {"boxstyle": "round,pad=0.45", "fc": "white", "ec": _FAINT, "lw": 0.8, "ls": "--"}
    if box.action is not None:
        frame |= {"fc": _FILLS[box.action % len(_FILLS)], "ls": "-"}
    text = _shown(box.lines())
    axes.text(left + centre[0], centre[1], text, ha="center", va="center", color=_INK, bbox=frame)
    return 4.5 + _LINE * (text.count("\n") + 1) / 2


def _arrows(axes: Any, panel: _Panel, level: int, left: float, halves: list[list[float]]) -> None:
    """Draw the arrows from one row, each label where it is farthest from those before."""
    row, taken = panel.graph.rows[level], list[tuple[float, float]]()
    line = {"arrowstyle": "-|>", "color": _FAINT, "lw": 0.8, "shrinkA": 0, "shrinkB": 0}
    ground = {"boxstyle": "round,pad=0.12", "fc": _BAND if row.rounds > 1 else "white", "lw": 0}
    steps = 2 * _tiers(row) - 1
    shares = sorted(
        (0.22 + 0.5 * (k + 0.5) / steps for k in range(steps)), key=lambda s: abs(s - 0.45)
    )
    for place, box in enumerate(row.boxes):
        for target, label in box.arrows.items():
            (x0, y0), (x1, y1) = panel.centre(level, place), panel.centre(level + 1, target)
            lean = max(min(0.12 * (x1 - x0), 14), -14)
            x0, y0 = left + x0 + lean, y0 + halves[level][place]
            x1, y1 = left + x1 - lean, y1 - halves[level + 1][target]
            axes.annotate("", (x1, y1), (x0, y0), arrowprops=line, zorder=1)
            if text := _shown(label.split("\n")):
                spots = [(x0 + share * (x1 - x0), y0 + share * (y1 - y0)) for share in shares]
                taken.append(max(spots, key=lambda spot: _room(spot, text, taken)))
                style = {"ha": "center", "va": "center", "fontsize": 8, "color": _INK, "zorder": 2}
                axes.text(*taken[-1], text, bbox=ground, **style)


def _room(spot: tuple[float, float], text: str, taken: list[tuple[float, float]]) -> float:
    """How clear of other labels `text` would be at `spot`; 1 is wholly clear."""
    lines = text.split("\n")
    wide, high = 0.85 * _LETTER * max(map(len, lines)) + 4, _LINE * len(lines)
    return min([1.0, *(max(abs(spot[0] - x) / wide, abs(spot[1] - y) / high) for x, y in taken)])
