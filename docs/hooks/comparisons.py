"""The tables of a benchmark's page that set the best published values beside ours.

`measured.tsv` repeats our values from the results pages, and names the page that has each.
"""

import csv
import json
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import planners
from planners.experiments.tables import markdown_text
from planners.published.applications import (
    published_application_baselines,
    published_application_values,
)
from planners.published.figures import Reference, published_team_values, published_values
from planners.published.lookup import best_of

_NOT_MEASURED = "not measured"


class Comparison(NamedTuple):
    lead: str  # the sentences above the table
    header: str
    rows: list[list[Any]]


def measured() -> list[dict[str, str]]:
    """Our values. `page` is relative to the docs, and `stderr` is "-" where none is given."""
    with Path(__file__).with_name("measured.tsv").open(encoding="utf-8") as file:
        return list(csv.DictReader(file, delimiter="\t", quoting=csv.QUOTE_NONE))


def comparisons(name: str, horizon: int) -> Iterator[Comparison]:
    """Yield a table for each discount at which `name` has figures. A game's is for `horizon`."""
    figures = [figure for figure in published_application_values() if figure.model == name]
    if figures:
        yield _application(figures)
        return
    figures = _best_figures(name) or list(filter(None, [planners.reference(name, horizon)]))
    for discount in sorted({figure.discount for figure in figures}, reverse=True):
        yield _by_horizon([figure for figure in figures if figure.discount == discount])


def _best_figures(name: str) -> list[Reference]:
    tasks: dict[tuple[Any, ...], list[Reference]] = {}
    for figure in (*published_values(), *published_team_values()):
        if figure.model == name:
            task = (*figure.params.values(), figure.horizon, figure.discount)
            tasks.setdefault(task, []).append(figure)
    return list(filter(None, (best_of(tasks[task]) for task in sorted(tasks))))


def _by_horizon(figures: list[Reference]) -> Comparison:
    first = figures[0]
    rows = [
        [
            *figure.params.values(),
            "infinite" if figure.horizon == math.inf else figure.horizon,
            f"{figure} (optimal)" if figure.kind == "optimal" else f"{figure}",
            _ours(figure),
            markdown_text(figure.source),
        ]
        for figure in figures
    ]
    header = [*_parameter_titles(first), "Horizon:", "Best published:", "Ours:", "Source"]
    lead = f"These are the values of `{first.model}` {_discounting(first)}."
    return Comparison(lead, "|".join(header), rows)


def _application(figures: list[Reference]) -> Comparison:
    first = figures[0]
    columns = {"Best published": [str(figure) for figure in figures]}
    ours = [_ours(figure) for figure in figures]
    if set(ours) != {_NOT_MEASURED}:
        columns["Ours"] = ours
    for baseline in published_application_baselines():  # in the order of `figures`
        if baseline.model == first.model:
            title = baseline.method[0].upper() + baseline.method[1:]
            columns.setdefault(title, []).append(str(baseline))
    rows = [
        [*(str(value).lower() for value in figure.params.values()), *cells]
        for figure, *cells in zip(figures, *columns.values(), strict=True)
    ]
    has_errors = any(figure.half_width for figure in figures)
    errors = ", with the half-width of its 95% interval" if has_errors else ""
    lead = (
        f"These scores are for {first.horizon} steps {_discounting(first)} ({first.source}). "
        f'"Best published" is {first.method}{errors}. {markdown_text(first.caveat)}'
    )
    header = [*_parameter_titles(first), *(f"{title}:" for title in columns)]
    return Comparison(lead, "|".join(header), rows)


def _discounting(figure: Reference) -> str:
    return "without a discount" if figure.discount == 1 else f"at discount {figure.discount:g}"


def _parameter_titles(figure: Reference) -> list[str]:
    return [f"`{key}`:" for key in figure.params]


def _ours(figure: Reference) -> str:
    """Our measured value, or else what a results page says of a whole group of tasks."""
    task = (figure.model, figure.params, figure.horizon, figure.discount)
    for row in measured():
        params = json.loads(row["params"])
        if (row["model"], params, float(row["horizon"]), float(row["discount"])) == task:
            error = "" if row["stderr"] == "-" else f" ± {row['stderr']}"
            return f"[{row['value']}{error}](../{row['page']})"
    if figure in published_team_values() and figure.kind == "optimal":
        return "[within 2%](../team-results.md#known-optima)"
    if figure in published_values() and figure.discount == 1:
        return "[reaches it](../results.md#every-published-value)"
    if figure.method == "analysis":
        return "[reaches it](../results.md#memory-and-signalling)"
    return _NOT_MEASURED
