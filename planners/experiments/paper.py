"""The tables of the RS-CPI paper, rerun, with published and measured values side by side."""

import dataclasses
import itertools
import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from decpomdp_envs import __version__, load
from decpomdp_envs.files import write_text
from decpomdp_envs.loading import as_tabular
from planners.experiments.run_files import RunOutcome
from planners.experiments.suite import PlannerChoice, Run, Suite
from planners.experiments.summary import Outcomes, SuiteReport, write_summary
from planners.experiments.tables import Cell, Figure, ReportTable
from planners.published.figures import (
    ABLATIONS,
    PAPER,
    Reference,
    published_ablations,
    published_values,
)
from planners.published.lookup import best_of, best_published

TIME_LIMIT = 30.0
SEED = 0
RESTARTS = 5  # the paper reports the best of five seeds
AUTO = PlannerChoice("auto", "auto")
TEMPERATURES = (1, 2, 3, 10, 30, 100)  # over the range of the model's rewards
STEP_SIZES = (0.3, 0.45, 0.6, 0.8)
_GRIDS = {
    ABLATIONS["neither"]: ((0,), (1,)),
    ABLATIONS["risk_seeking_only"]: (TEMPERATURES, (1,)),
    ABLATIONS["cpi_only"]: ((0,), STEP_SIZES),
    ABLATIONS["rs_cpi"]: (TEMPERATURES, STEP_SIZES),
}

_Key = tuple[str, int | float, Any, str]  # model, horizon, memory, planner
_Measured = dict[_Key, RunOutcome]


class _Section(NamedTuple):
    stem: str
    title: str
    method: str
    table: ReportTable


def rscpi_figures() -> list[Reference]:
    """The paper's own values. Where two of its tables disagree, the higher."""
    cells: dict[object, list[Reference]] = {}
    for row in published_values():
        if row.memory is not None:
            cells.setdefault((row.model, row.horizon, row.memory), []).append(row)
    return [max(rows, key=lambda row: row.value) for rows in cells.values()]


def comparison_figures() -> list[Reference]:
    """The paper's values that are in its comparison with other planners, Table 1."""
    listed = {(row.model, row.horizon, row.memory) for row in _table(1)}
    return [row for row in rscpi_figures() if (row.model, row.horizon, row.memory) in listed]


def variants(method: str, model: str) -> list[PlannerChoice]:
    """The settings of `rscpi` from which one column of the ablations picks."""
    spread = float(np.ptp(as_tabular(model).expected_reward))
    return [
        PlannerChoice(
            method,
            "rscpi",
            {
                "temperatures": float(f"{temperature / spread:.3g}"),
                "step_sizes": step,
                "restarts": RESTARTS,
            },
        )
        for temperature, step in itertools.product(*_GRIDS[method])
    ]


def paper_suite() -> Suite:
    """`auto` on the comparison and memory tables, and `rscpi` on the ablations."""
    cells = [(row, row.memory, AUTO) for row in rscpi_figures()]
    cells += [(row, None, AUTO) for row in comparison_figures()]
    for row in published_ablations():
        cells += [(row, row.memory, choice) for choice in variants(row.method, row.model)]
    models = {row.model: load(row.model) for row, _, _ in cells}
    runs = (
        Run(row.model, models[row.model].digest, row.horizon, memory, choice, SEED, TIME_LIMIT)
        for row, memory, choice in cells
    )
    return Suite("paper", models, tuple(runs))


def write_paper(suite: Suite, outcomes: Outcomes, folder: Path) -> SuiteReport:
    """Write each of the three tables in every format, and all of them as one page."""
    finished = [(run, outcomes[run.key]) for run in suite.runs if run.key in outcomes]
    # Of a grid's runs the best comes last, and so is the one that is kept.
    finished.sort(key=_value_or_lowest)
    measured = {
        (run.model_name, run.horizon, run.memory, run.choice.name): outcome
        for run, outcome in finished
    }
    sections = [_comparison(measured), _memory(measured), _ablations(measured)]
    limit = suite.runs[0].time_limit
    page = (
        f"# The RS-CPI paper, rerun\n\nPublished values are from {PAPER}, unless another method is "
        f"named. Measured values are exact, from decpomdp-envs {__version__} with seed {SEED} and "
        + ("no time limit.\n" if limit is None else f"a time limit of {limit:g} s a run.\n")
    )
    named = dataclasses.replace(suite, runs=tuple(map(_with_settings_named, suite.runs)))
    files = write_summary(named, outcomes, folder).files
    for section in sections:
        page += f"\n## {section.title}\n\n{section.method}\n\n{section.table.markdown()}"
        files += section.table.write(folder, section.stem, "csv", "md", "tex")
    write_text(folder / "paper.md", page)
    shown = (
        f"{section.title}\n{section.table.plain()}" for section in sections if section.table.rows
    )
    return SuiteReport("\n".join(shown), [*files, folder / "paper.md"])


def _value_or_lowest(finished: tuple[Run, RunOutcome]) -> float:
    _, outcome = finished
    return outcome.value if outcome.done else -math.inf


def _with_settings_named(run: Run) -> Run:
    """A summary takes runs with one name for different seeds, so each setting needs its own."""
    options = run.choice.options
    if not options:
        return run
    name = f"{run.choice.name} ({options['temperatures']:g}, {options['step_sizes']:g})"
    return dataclasses.replace(run, choice=dataclasses.replace(run.choice, name=name))


def _comparison(measured: _Measured) -> _Section:
    rows: list[list[Cell]] = []
    for paper in comparison_figures():
        fixed = measured.get((paper.model, paper.horizon, paper.memory, AUTO.name))
        free = measured.get((paper.model, paper.horizon, None, AUTO.name))
        if fixed is None and free is None:
            continue
        peers = [_peer(paper, method) for method in ("FB-HSVI", "PF-MAA*")]
        best = best_published(paper.model, paper.horizon)
        chosen = max(free.controller_memory) if free and free.done else None
        rows.append(
            [
                *(paper.model, paper.horizon, *map(_published, (*peers, paper))),
                *(_value(fixed), _seconds_to(paper, fixed)),
                *(_published(best), _value(free), chosen, _seconds_to(best, free)),
            ]
        )
    header = [
        *("model", "horizon", "FB-HSVI", "PF-MAA*", "RS-CPI, memory 2"),
        *("auto, memory 2", "seconds to RS-CPI"),
        *("best published", "auto, any memory", "memory chosen", "seconds to best"),
    ]
    method = (
        "Table 1 of the paper. The seconds are those that `auto` took to reach the published "
        "value, to the decimals printed. Where the paper's tables disagree, the higher is shown."
    )
    return _Section("comparison", "Comparison", method, ReportTable(header, rows))


def _memory(measured: _Measured) -> _Section:
    tasks = {(row.model, row.horizon) for row in _table(3)}
    figures = [row for row in rscpi_figures() if (row.model, row.horizon) in tasks]
    figures.sort(key=lambda row: row.memory or 0)
    table = _side_by_side(
        ((row, f"memory {row.memory}", AUTO.name) for row in figures), "auto", measured
    )
    return _Section("memory", "Memory", "Table 3 of the paper, beside `auto`.", table)


def _ablations(measured: _Measured) -> _Section:
    table = _side_by_side(
        ((row, row.method, row.method) for row in published_ablations()), "rscpi", measured
    )
    method = (
        f"Table 2 of the paper, at memory 2, beside the best of {RESTARTS} restarts of `rscpi`. "
        "CPI only is `temperatures=0`, risk-seeking only is `step_sizes=1`, and neither is both. "
        f"Each cell is the best of a grid: the temperatures {TEMPERATURES} over the range of the "
        f"rewards, and the step sizes {STEP_SIZES}."
    )
    return _Section("ablations", "Ablations", method, table)


def _side_by_side(
    figures: Iterable[tuple[Reference, str, str]], ours: str, measured: _Measured
) -> ReportTable:
    """A row for each task, from each figure with its column's title and its planner's name."""
    header: dict[str, None] = {}
    cells: dict[tuple[str, int | float], dict[str, Cell]] = {}
    begun = set()
    for figure, title, planner in figures:
        task = (figure.model, figure.horizon)
        outcome = measured.get((*task, figure.memory, planner))
        pair = {f"{title}: paper": _published(figure), f"{title}: {ours}": _value(outcome)}
        header.update(dict.fromkeys(pair))
        cells.setdefault(task, {}).update(pair)
        if outcome is not None:
            begun.add(task)
    rows = [[*task, *map(row.get, header)] for task, row in cells.items() if task in begun]
    return ReportTable(["model", "horizon", *header], rows)


def _table(number: int) -> list[Reference]:
    return [row for row in published_values() if row.source.endswith(f"{PAPER}, Table {number}")]


def _peer(paper: Reference, method: str) -> Reference | None:
    task = (paper.model, paper.horizon, method)
    return best_of(row for row in _table(1) if (row.model, row.horizon, row.method) == task)


def _published(figure: Reference | None) -> Cell:
    return None if figure is None else Figure(str(figure))


def _value(outcome: RunOutcome | None) -> Cell:
    if outcome is None:
        return None
    return Figure(f"{outcome.value:.3f}") if outcome.done else "failed"


def _seconds_to(figure: Reference | None, outcome: RunOutcome | None) -> Cell:
    if figure is None or outcome is None or not outcome.done:
        return None
    times = (seconds for seconds, value in outcome.improvements if figure.is_reached_by(value))
    first = next(times, None)
    return "not reached" if first is None else Figure(f"{first:.2f}")
