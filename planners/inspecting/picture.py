"""Graphs as SVG or PNG pictures, drawn with Matplotlib. Lengths are in points, downwards.

The labels of a box's arrows stand side by side below it, and the arrows leave from them. So labels
never overlap, however the arrows cross.
"""

import contextlib
import dataclasses
import io
import itertools
import textwrap
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

from rich.cells import cell_len

from decpomdp_envs.errors import InputError, TooLargeError
from planners.inspecting.graph import Graph, GraphBox, Row

MAX_GRAPHS = 8
MAX_ROWS = 40
MAX_BOXES = 40  # in one row
MAX_ARROWS = 600  # in one graph
_LETTER = 5.4  # the width of a letter
_LINE = 11.0  # the height of a line
_MARGIN = 20.0
_STEM = 12.0  # the length of the line from a box to a label
FILLS = ("#dbe9f6", "#fde3c8", "#d9f0d3", "#ead9f2", "#fbf3bf", "#f9d7dc", "#d3f0ee", "#e8e0d5")
INK = "#1f2933"
FAINT = "#616e7c"
_BAND = "#f3f5f7"  # behind rows that repeat
_STYLE: Any = {
    "text.parse_math": False,
    "text.usetex": False,
    "font.size": 9,
    "svg.fonttype": "none",
    "svg.hashsalt": "controller",
}
_LEGEND = (
    "Read downwards: take the action in the box, then follow the arrow for what you observe.",
    "A percentage says how often the agent is in that box.",
)


class _Text(NamedTuple):
    """Text that is wrapped and cut to size, with the room that it needs."""

    text: str
    width: float
    height: float

    @classmethod
    def of(cls, lines: list[str]) -> "_Text":
        lines = lines if len(lines) <= 8 else [*lines[:7], f"and {len(lines) - 7} more"]
        wrapped = (textwrap.wrap(line, 32, max_lines=3, placeholder="...") for line in lines)
        lines = list(itertools.chain.from_iterable(wrapped))
        width = _LETTER * max(map(cell_len, lines), default=0) + 8
        return cls("\n".join(lines), width, _LINE * len(lines))


class _Cell:
    """A box with the labels of its arrows. The layout sets `x` and `y`, the box's centre."""

    def __init__(self, box: GraphBox) -> None:
        self.box = box
        self.body = _Text.of(box.lines())
        self.x, self.y = 0.0, 0.0
        self.labels = {
            target: _Text.of(text.split("\n")) for target, text in sorted(box.arrows.items())
        }
        self.span = sum(label.width for label in self.labels.values())
        self.width = max(self.body.width + 8, self.span) + 16
        self.half = self.body.height / 2 + 4.5  # of the box's height
        tallest_label = max((label.height for label in self.labels.values()), default=0)
        self.below = self.half + _STEM + tallest_label  # the room that it needs under its centre


class _Panel:
    """A graph that is cut to size and laid out, from `left` to `right`."""

    def __init__(self, graph: Graph, left: float) -> None:
        self.title = graph.title
        self.rows = _fitting_rows(graph)
        self.left = left
        self.is_cut = len(self.rows) < len(graph.rows)
        self.cells = [[_Cell(box) for box in row.boxes] for row in self.rows]
        gutter = _LETTER * max(len(row.label) for row in self.rows) + 14
        widths = [sum(cell.width for cell in cells) for cells in self.cells]
        width = max(*widths, 7 * len(self.title))
        self.middle = left + gutter + width / 2
        self.right = left + gutter + width
        self.bottom = 34.0
        for cells, row_width in zip(self.cells, widths, strict=True):
            spare = min((width - row_width) / len(cells), 50)
            x = self.middle - (row_width + spare * len(cells)) / 2
            y = self.bottom + max(cell.half for cell in cells)
            for cell in cells:
                cell.x, cell.y = x + (cell.width + spare) / 2, y
                x = x + cell.width + spare
            arrows = sum(len(cell.labels) for cell in cells)
            self.bottom = y + max(cell.below for cell in cells) + min(16 + 4 * arrows, 130)


@contextlib.contextmanager
def page(width: float, height: float, kind: str) -> Iterator[tuple[Any, io.BytesIO]]:
    """Yield a figure, and the "svg" or "png" file that holds them once the block has ended."""
    try:
        import matplotlib
        from matplotlib.figure import Figure
    except ImportError:
        raise InputError(
            "pictures need Matplotlib; run pip install 'decpomdp-envs[plots]'. A graph can also "
            "be written as a .dot file"
        ) from None
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(figsize=(width / 72, height / 72))
        file = io.BytesIO()
        resolution = min(144, 72 * 6000 / (width * height) ** 0.5, 4e6 / width)
        yield figure, file
        undated = {"Date": None} if kind == "svg" else None
        figure.savefig(file, format=kind, dpi=resolution, facecolor="white", metadata=undated)


@contextlib.contextmanager
def drawing(width: float, height: float, kind: str) -> Iterator[tuple[Any, io.BytesIO]]:
    """Like `page`, with bare axes that fill it."""
    with page(width, height, kind) as (figure, file):
        axes = figure.add_axes((0, 0, 1, 1), xlim=(0, width), ylim=(height, 0))
        axes.set_axis_off()
        yield axes, file


def to_picture(graphs: list[Graph], kind: str) -> tuple[bytes, bool]:
    """The bytes of an "svg" or "png" file, and whether it leaves out later rows or graphs."""
    panels: list[_Panel] = []
    for graph in graphs[:MAX_GRAPHS]:
        panels.append(_Panel(graph, panels[-1].right + 2 * _MARGIN if panels else _MARGIN))
    width = max(panels[-1].right + _MARGIN, 400)
    height = max(panel.bottom for panel in panels) + 30
    has_frequencies = graphs[0].rows[1].boxes[0].frequency is not None
    legend = "\n".join(_LEGEND if has_frequencies else _LEGEND[:1])
    with drawing(width, height, kind) as (axes, file):
        for panel in panels:
            _draw_panel(axes, panel)
        axes.text(_MARGIN, height - 8, legend, color=FAINT, fontsize=8, va="bottom")
    return file.getvalue(), len(panels) < len(graphs) or any(panel.is_cut for panel in panels)


def _fitting_rows(graph: Graph) -> list[Row]:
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
    last = [dataclasses.replace(box, arrows={}) for box in rows[-1].boxes]
    return [*rows[:-1], rows[-1]._replace(boxes=last)]


def _draw_panel(axes: Any, panel: _Panel) -> None:
    axes.text(panel.middle, 22, panel.title, ha="center", weight="bold", fontsize=11, color=INK)
    for row, cells, below in itertools.zip_longest(panel.rows, panel.cells, panel.cells[1:]):
        y = cells[0].y
        axes.text(panel.left, y, row.label, va="center", color=FAINT)
        if row.rounds > 1:
            bottom = below[0].y if below and row.boxes[0].jump is None else y + 16
            edges = (panel.left - 8, panel.right + 8)
            axes.fill_between(edges, y - 21, bottom, color=_BAND, linewidth=0, zorder=0)
        for cell in cells:
            _draw_box(axes, cell)
            _draw_arrows(axes, cell, below)
    if panel.is_cut:
        note = "the rest is not drawn"
        axes.text(panel.middle, panel.bottom - 10, note, ha="center", color=FAINT, style="italic")


def _draw_box(axes: Any, cell: _Cell) -> None:
    frame = {"boxstyle": "round,pad=0.45", "fc": "white", "ec": FAINT, "lw": 0.8, "ls": "--"}
    if cell.box.action is not None:
        frame |= {"fc": FILLS[cell.box.action % len(FILLS)], "ls": "-"}
    axes.text(cell.x, cell.y, cell.body.text, ha="center", va="center", color=INK, bbox=frame)


def _draw_arrows(axes: Any, cell: _Cell, targets: list[_Cell]) -> None:
    line = {"color": FAINT, "lw": 0.8}
    arrow = {**line, "arrowstyle": "-|>", "shrinkA": 0, "shrinkB": 0}
    left, top = cell.x - cell.span / 2, cell.y + cell.half
    for place, label in cell.labels.items():
        target = targets[place]
        x = left + label.width / 2
        left += label.width
        start = (cell.x, top)
        if label.text:
            axes.plot((_towards(cell, x), x), (top, top + _STEM - 2), **line)
            axes.text(x, top + _STEM, label.text, ha="center", va="top", fontsize=8, color=INK)
            start = (x, top + _STEM + label.height)
        end = (_towards(target, start[0]), target.y - target.half)
        axes.annotate("", end, start, arrowprops=arrow, zorder=1)


def _towards(cell: _Cell, x: float) -> float:
    """The place on a box's edge for a line to or from `x`."""
    reach = 0.35 * cell.body.width
    return cell.x + max(min(0.25 * (x - cell.x), reach), -reach)
