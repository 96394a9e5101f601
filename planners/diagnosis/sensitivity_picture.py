"""A plan's value and metrics over a family of models, as a picture."""

import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from decpomdp_envs.sparse import Floats
from decpomdp_envs.text import printable
from planners.inspecting.picture import page
from planners.runtime.objective import Objective

Row = dict[str, Any]  # as `Sensitivity` describes it

_MOST_METRICS = 4
_MOST_TICKS = 30
_LONGEST_NAME = 24  # letters
_LETTERS_ACROSS = 70  # that fit side by side below the axes
_PLAN: dict[str, Any] = {"color": "#1f6fb2", "marker": "o", "zorder": 2.5}
_REPLANNED: dict[str, Any] = {"color": "#e08a1e", "marker": "s"}
_BROKEN = "#c62828"


def name_text(name: object) -> str:
    """A model's name for people. A float loses the digits that only rounding gave it."""
    return f"{name:.12g}" if isinstance(name, float) else printable(name)


def sensitivity_picture(
    rows: Sequence[Row], metrics: Sequence[str], objective: Objective, xlabel: str, kind: str
) -> bytes:
    """The bytes of an "svg" or "png" file. Lines join models whose names are numbers."""
    is_numeric = all(_is_number(row["name"]) for row in rows)
    if is_numeric:
        rows = sorted(rows, key=lambda row: row["name"])
    places = np.array([row["name"] for row in rows] if is_numeric else range(len(rows)), float)
    style = {"markersize": 5, "linestyle": "-" if is_numeric else "none"}
    metrics = metrics[:_MOST_METRICS]
    with page(480, 250 + 120 * len(metrics), kind) as (figure, file):
        figure.set_layout_engine("constrained")
        ratios = [2, *[1] * len(metrics)]
        panels = figure.subplots(len(ratios), sharex=True, squeeze=False, height_ratios=ratios)
        top, *others = panels[:, 0]
        _draw_values(top, places, rows, style)
        top.set_title(_value_title(rows, objective), loc="left")
        for axes, metric in zip(others, metrics, strict=True):
            _draw_metric(axes, places, rows, metric, objective, style)
        for axes in (top, *others):
            axes.grid(alpha=0.3)
        bottom = panels[-1, 0]
        _name_the_models(bottom, places, rows, is_numeric)
        bottom.set_xlabel(printable(xlabel))
    return file.getvalue()


def _draw_values(axes: Any, places: Floats, rows: Sequence[Row], style: dict[str, Any]) -> None:
    def column(key: str) -> Floats:
        return np.array([row[key] for row in rows], float)  # None becomes NaN, which is not drawn

    values = column("value")
    curves = [
        ("plan", values, column("stderr"), _PLAN),
        ("replanned", column("replanned"), column("replanned_stderr"), _REPLANNED),
    ]
    for label, means, errors, look in curves:
        axes.plot(places, means, label=label, **look, **style)
        axes.errorbar(places, means, errors, fmt="none", color=look["color"])
    band = {"colors": _REPLANNED["color"], "alpha": 0.3, "linewidth": 5, "zorder": 1}
    axes.vlines(places, values, values + column("regret"), label="regret", **band)
    is_broken = [bool(row["broken"]) for row in rows]
    if any(is_broken):
        cross = {"color": _BROKEN, "marker": "X", "s": 80, "zorder": 3}
        axes.scatter(places[is_broken], values[is_broken], label="limit not kept", **cross)
    axes.legend(frameon=False)


def _draw_metric(
    axes: Any,
    places: Floats,
    rows: Sequence[Row],
    metric: str,
    objective: Objective,
    style: dict[str, Any],
) -> None:
    totals = [row["metrics"].get(metric, math.nan) for row in rows]
    errors = [row["metric_stderr"].get(metric, math.nan) for row in rows]
    axes.errorbar(places, totals, errors, **_PLAN, **style)
    title = printable(metric)[:40]
    for limit in objective.limits:
        if limit.metric == metric:
            axes.axhline(limit.amount, color=_BROKEN, linestyle="--", linewidth=1)
            title += f", at {'least' if limit.is_lower else 'most'} {limit.amount:g}"
    axes.set_title(title, loc="left")
    axes.margins(y=0.15)


def _value_title(rows: Sequence[Row], objective: Objective) -> str:
    title = {
        "mean": "expected return",
        "entropic": f"entropic value at risk {objective.risk:g}",
        "average": "reward per decision",
    }[objective.measure]
    if any(math.isnan(row["stderr"]) for row in rows):
        return f"{title} (on estimated models)"
    is_sampled = any(row["stderr"] for row in rows)
    return f"{title} (estimates, with one standard error)" if is_sampled else title


def _name_the_models(axes: Any, places: Floats, rows: Sequence[Row], is_numeric: bool) -> None:
    labels = [name_text(row["name"]) for row in rows]
    if is_numeric:
        # Each model gets a tick if the labels have room, and otherwise Matplotlib chooses some.
        room = np.diff(places).min(initial=math.inf) * _LETTERS_ACROSS
        if room > np.ptp(places) * (max(map(len, labels)) + 1):
            axes.set_xticks(places, labels)
        return
    every = math.ceil(len(rows) / _MOST_TICKS)
    labels = list(map(_shortened, labels[::every]))
    is_crowded = len(labels) * (max(map(len, labels)) + 2) > _LETTERS_ACROSS
    slant = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if is_crowded else {}
    axes.set_xticks(places[::every], labels, **slant)
    axes.set_xlim(-0.5, len(rows) - 0.5)


def _shortened(label: str) -> str:
    """Names of files often differ only at one end, so both ends stay."""
    half = _LONGEST_NAME // 2
    return label if len(label) <= _LONGEST_NAME else f"{label[: half - 1]}…{label[-half:]}"


def _is_number(name: Any) -> bool:
    return isinstance(name, numbers.Real) and not isinstance(name, bool) and math.isfinite(name)
