"""Tables as CSV, Markdown and LaTeX. Whatever a name holds, it stays text."""

import dataclasses
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from decpomdp_envs.files import write_text
from decpomdp_envs.spreadsheets import csv_text, spreadsheet_text
from decpomdp_envs.text import printable


class Figure(NamedTuple):
    """A number as it is to be printed, perhaps with its deviation and a remark."""

    digits: str
    deviation: str = ""
    remark: str = ""

    def shown(self, escape: Callable[[str], str], latex: bool) -> str:
        """The figure as plain text, or in LaTeX's maths mode, where a minus is no hyphen."""
        sign = r" \pm " if latex else " ± "
        number = self.digits + (sign + self.deviation if self.deviation else "")
        remark = f" ({escape(self.remark)})" if self.remark else ""
        return (f"${number}$" if latex else number) + remark


Cell = str | int | float | Figure | None

_LATEX = {
    **{mark: "\\" + mark for mark in "&%$#_{}"},
    **{mark: f"{{{mark}}}" for mark in "[]*"},  # they would be read as arguments of the `\\` before
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "|": r"\textbar{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
}
_MARKDOWN = {
    **{mark: "\\" + mark for mark in "\\`*_[]{}|"},
    **{"&": "&amp;", "<": "&lt;", ">": "&gt;", "~": "&#126;", "$": "&#36;"},
}


@dataclasses.dataclass(frozen=True)
class ReportTable:
    """Rows under a header. A `str` is text, None is an empty cell, and the rest are numbers."""

    header: Sequence[str]
    rows: Sequence[Sequence[Cell]]

    def csv(self) -> str:
        """Text that a spreadsheet would run or change gets a leading apostrophe."""
        return csv_text(self._cells(spreadsheet_text))

    def markdown(self) -> str:
        """A pipe table with aligned columns."""
        header, *rows = self._aligned(self._cells(markdown_text))
        rule = [
            "-" * (len(title) - 1) + (":" if numeric else "-")
            for title, numeric in zip(header, self._numeric(), strict=True)
        ]
        return "".join(f"| {' | '.join(row)} |\n" for row in (header, rule, *rows))

    def latex(self) -> str:
        """A `tabular` that needs no package."""
        header, *rows = (" & ".join(row) + r" \\" for row in self._cells(_latex_text, latex=True))
        columns = "".join("r" if numeric else "l" for numeric in self._numeric())
        lines = [rf"\begin{{tabular}}{{{columns}}}", r"\hline", header, r"\hline", *rows]
        return "\n".join([*lines, r"\hline", r"\end{tabular}", ""])

    def plain(self) -> str:
        """Aligned columns for a terminal."""
        rows = self._aligned(self._cells(printable))
        return "".join("  ".join(row).rstrip() + "\n" for row in rows)

    def write(self, folder: Path, stem: str, *suffixes: str) -> list[Path]:
        """Write the table in the formats named ("csv", "md", "tex"), and return the paths."""
        formats = {"csv": self.csv, "md": self.markdown, "tex": self.latex}
        paths = [folder / f"{stem}.{suffix}" for suffix in suffixes]
        for path, suffix in zip(paths, suffixes, strict=True):
            write_text(path, formats[suffix]())
        return paths

    def _cells(self, escape: Callable[[str], str], latex: bool = False) -> list[list[str]]:
        def shown(cell: Cell) -> str:
            if isinstance(cell, Figure):
                return cell.shown(escape, latex)
            if isinstance(cell, str):
                return escape(cell)
            return "" if cell is None else str(cell)

        return [[shown(cell) for cell in row] for row in (self.header, *self.rows)]

    def _numeric(self) -> list[bool]:
        return [
            any(isinstance(row[column], int | float | Figure) for row in self.rows)
            for column in range(len(self.header))
        ]

    def _aligned(self, rows: list[list[str]]) -> list[list[str]]:
        widths = [max(3, *map(len, column)) for column in zip(*rows, strict=True)]
        layout = list(zip(widths, self._numeric(), strict=True))
        return [
            [
                cell.rjust(width) if numeric else cell.ljust(width)
                for cell, (width, numeric) in zip(row, layout, strict=True)
            ]
            for row in rows
        ]


def markdown_text(text: str) -> str:
    """`text` as Markdown that shows it literally."""
    return printable(text).translate(str.maketrans(_MARKDOWN))


def _latex_text(text: str) -> str:
    return printable(text).translate(str.maketrans(_LATEX))
