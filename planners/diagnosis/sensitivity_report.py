"""What `sensitivity` returns, and its table."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from rich.cells import cell_len

from decpomdp_envs import InputError
from decpomdp_envs.files import PathLike, atomic_writer
from decpomdp_envs.text import printable
from planners.diagnosis.sensitivity_picture import Row, name_text, sensitivity_picture
from planners.runtime.objective import Objective
from planners.runtime.result import Result


class Sensitivity:
    """How a plan fares in each of several models. `print` shows it as a table.

    Attributes:
        rows: A dict for each model, with its `name`; the plan's `value`, `stderr` and `metrics`
            there; the value when it is `replanned` for that model; and the `regret`, which is the
            difference. `broken` has a sentence for each limit that the plan does not keep there,
            and the regret is then None. `replanned` is None if no plan was found that keeps the
            limits. The other standard errors are `metric_stderr`, `replanned_stderr` and
            `regret_stderr`. All are 0.0 for exact values.
        plans: For each model, the `Result` of planning for it alone, or None if that found no plan
            that keeps the limits.
    """

    def __init__(self, rows: list[Row], plans: list[Result | None], objective: Objective) -> None:
        self.rows = rows
        self.plans = plans
        self._objective = objective

    def plot(self, path: PathLike, *, xlabel: str = "model") -> None:
        """Draw the values, and up to four metrics with their limits, to an SVG or PNG file."""
        kind = Path(path).suffix.lower()[1:]
        if kind not in ("svg", "png"):
            raise InputError(f"cannot write the plot to {path}; end its name in .svg or .png")
        picture = sensitivity_picture(self.rows, self._metrics(), self._objective, xlabel, kind)
        with atomic_writer(path) as file:
            file.write(picture)

    def __repr__(self) -> str:
        metrics = self._metrics()
        table = [["model", "value", *map(printable, metrics), "replanned", "regret"]]
        table += [_cells(row, metrics) for row in self.rows]
        return "\n".join([*_aligned(table), *self._notes()])

    def _metrics(self) -> list[str]:
        """Those that any model has, with the limited ones first."""
        every = (metric for row in self.rows for metric in row["metrics"])
        return list(dict.fromkeys([*self._objective.constraints, *every]))

    def _notes(self) -> list[str]:
        notes = []
        for row, plan in zip(self.rows, self.plans, strict=True):
            place = f"In model {name_text(row['name'])}"
            notes += [f"{place}, {printable(excess)}." for excess in row["broken"]]
            if row["replanned"] is None:
                notes.append(f"{place}, no plan was found that keeps the limits.")
            elif plan is not None and plan.settings.get("still_gaining"):
                notes.append(f"{place}, the search was still gaining at its time limit.")
        if self._objective.risk:
            notes.append(f"Values are entropic, at risk {self._objective.risk:g}.")
        if self._objective.average:
            notes.append("All figures are per decision, in the long run.")
        if any(row["stderr"] != 0 for row in self.rows):
            notes.append("A figure with ± is an estimate, and its standard error follows.")
        return notes


def _cells(row: Row, metrics: Sequence[str]) -> list[str]:
    totals = [_figure(row["metrics"].get(name), row["metric_stderr"].get(name)) for name in metrics]
    return [
        name_text(row["name"]),
        _figure(row["value"], row["stderr"]),
        *totals,
        _figure(row["replanned"], row["replanned_stderr"], missing="none found"),
        _figure(row["regret"], row["regret_stderr"], missing="limit not kept"),
    ]


def _figure(amount: Any, stderr: Any, missing: str = "") -> str:
    """An exact figure has three decimals or three digits, and an estimate as many as its error."""
    if amount is None:
        return missing
    if math.isnan(stderr):
        return f"{_figure(amount, 0.0)} ± unknown"
    if 0 < stderr < math.inf:
        decimals = min(max(1 - math.floor(math.log10(stderr)), 0), 12)
        return f"{amount:.{decimals}f} ± {stderr:.{decimals}f}"
    return f"{amount:.3f}" if amount == 0 or 0.1 <= abs(amount) < 1e12 else f"{amount:#.3g}"


def _aligned(table: Sequence[Sequence[str]]) -> list[str]:
    """The names stand to the left of their column, and the figures to the right of theirs."""
    widths = [max(map(cell_len, column)) for column in zip(*table, strict=True)]
    lines = []
    for cells in table:
        gaps = [" " * (width - cell_len(cell)) for cell, width in zip(cells, widths, strict=True)]
        figures = [gap + cell for gap, cell in zip(gaps[1:], cells[1:], strict=True)]
        lines.append("  ".join([cells[0] + gaps[0], *figures]))
    return lines
