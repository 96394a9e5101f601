"""Plots of a sweep's means and deviations. They need Matplotlib, which is imported late."""

import importlib.util
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from decpomdp_envs.files import atomic_writer
from decpomdp_envs.text import printable
from planners.experiments.suite import Run, Suite
from planners.experiments.summary import Outcomes, SeedGroup, SuiteReport, groups_of, write_summary

MAX_MODELS = 12  # in one figure


class Quantity(NamedTuple):
    """A field of `RunOutcome` on a vertical axis."""

    field: str
    label: str
    unit: float = 1.0


class Panel(NamedTuple):
    """One pair of axes, with a line for each name that `line_of` gives."""

    title: str
    groups: Sequence[SeedGroup]
    across: str  # "horizon" or "memory"
    quantity: Quantity
    line_of: Callable[[Run], str]
    logarithmic: bool = False


VALUE = Quantity("value", "value")
SECONDS = Quantity("seconds", "time (s)")


def can_plot() -> bool:
    """Whether Matplotlib is installed."""
    return importlib.util.find_spec("matplotlib") is not None


def write_summary_and_plots(suite: Suite, outcomes: Outcomes, folder: Path) -> SuiteReport:
    """Write a sweep's tables, and its plots if Matplotlib is installed."""
    text, files = write_summary(suite, outcomes, folder)
    plots = _write_plots(groups_of(suite, outcomes), folder) if can_plot() else []
    return SuiteReport(text, files + plots)


def _write_plots(groups: Sequence[SeedGroup], folder: Path) -> list[Path]:
    """Plot value and time for each model, against the horizon or else the memory size."""
    by_model: dict[str, list[SeedGroup]] = {}
    for group in groups:
        if group.done:
            by_model.setdefault(group.run.model_name, []).append(group)
    rows = [_model_panels(name, model_groups) for name, model_groups in by_model.items()]
    files = []
    for page, first in enumerate(range(0, len(rows), MAX_MODELS)):
        stem = f"summary-{page}" if page else "summary"
        files += draw(rows[first : first + MAX_MODELS], folder, stem)
    return files


def draw(rows: Sequence[Sequence[Panel]], folder: Path, stem: str) -> list[Path]:
    """Draw a grid of panels, and write it as SVG and PDF."""
    import matplotlib
    from matplotlib.figure import Figure

    # Names are text: no `$` in one starts a formula.
    with matplotlib.rc_context({"text.parse_math": False, "text.usetex": False, "font.size": 9}):
        figure = Figure(figsize=(4.2 * len(rows[0]), 3.0 * len(rows)), layout="constrained")
        grid = figure.subplots(len(rows), len(rows[0]), squeeze=False)
        for row, all_axes in zip(rows, grid, strict=True):
            for panel, axes in zip(row, all_axes, strict=True):
                _draw_panel(axes, panel)
        paths = [folder / f"{stem}.{suffix}" for suffix in ("svg", "pdf")]
        for path in paths:
            with atomic_writer(path) as file:
                figure.savefig(file, format=path.suffix[1:])
    return paths


def _model_panels(name: str, groups: Sequence[SeedGroup]) -> list[Panel]:
    several_horizons = len({group.run.horizon for group in groups}) > 1
    several_sizes = len({group.run.memory for group in groups}) > 1

    def line_of(run: Run) -> str:
        both = several_horizons and several_sizes
        return f"{run.choice.name}, memory {run.memory_label}" if both else run.choice.name

    across = "memory" if several_sizes and not several_horizons else "horizon"
    value = VALUE
    if any(outcome.estimated for group in groups for outcome in group.done):
        error = f"up to {max(group.stderr or 0.0 for group in groups):.2g}"
        if any(group.done and group.stderr is None for group in groups):
            error = "unknown"
        value = VALUE._replace(label=f"estimated value (standard error {error})")
    return [Panel(name, groups, across, quantity, line_of) for quantity in (value, SECONDS)]


def _draw_panel(axes: Any, panel: Panel) -> None:
    positions = _positions(panel)
    lines: dict[str, list[tuple[float, float, float]]] = {}
    for group in panel.groups:
        if spread := group.spread(panel.quantity.field, panel.quantity.unit):
            point = (positions[_tick(group, panel)], spread.mean, spread.deviation or 0.0)
            lines.setdefault(printable(panel.line_of(group.run)), []).append(point)
    handles = []
    for index, points in enumerate(lines.values()):
        across, means, deviations = zip(*sorted(points), strict=True)
        style = {"marker": "osD^vP"[index % 6], "markersize": 4, "capsize": 3}
        handles.append(axes.errorbar(across, means, deviations, **style))
    if panel.logarithmic:
        axes.set(xscale="log", yscale="log")
        axes.minorticks_off()
        axes.yaxis.set_major_formatter("{x:g}")
    axes.set_xticks(list(positions.values()), list(positions))
    label = "memory size" if panel.across == "memory" else "horizon"
    axes.set(title=printable(panel.title), xlabel=label, ylabel=panel.quantity.label)
    axes.grid(alpha=0.3)
    if handles:
        axes.legend(handles, list(lines), fontsize=8)


def _tick(group: SeedGroup, panel: Panel) -> str:
    return group.run.memory_label if panel.across == "memory" else str(group.run.horizon)


def _positions(panel: Panel) -> dict[str, float]:
    """Numbers stand at their values. With "inf" or "auto" among them, all are evenly spaced."""
    ticks = list(dict.fromkeys(_tick(group, panel) for group in panel.groups))
    if all(tick.isdecimal() for tick in ticks):
        return {tick: int(tick) for tick in ticks}
    ticks.sort(key=lambda tick: int(tick) if tick.isdecimal() else math.inf)
    return {tick: index for index, tick in enumerate(ticks)}
