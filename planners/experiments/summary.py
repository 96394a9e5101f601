"""A sweep's tables: one row a run, and the mean and deviation over seeds."""

import dataclasses
import math
import statistics
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from planners.experiments.run_files import RunOutcome, caveats
from planners.experiments.suite import Run, Suite
from planners.experiments.tables import Cell, Figure, ReportTable

Outcomes = Mapping[str, RunOutcome]


class Spread(NamedTuple):
    """A mean over seeds, with the sample's standard deviation where there are two or more."""

    mean: float
    deviation: float | None


@dataclasses.dataclass
class SeedGroup:
    """The runs that differ only in their seed. `run` is the first of them."""

    run: Run
    planned: int = 0
    failed: int = 0
    done: list[RunOutcome] = dataclasses.field(default_factory=list)

    @property
    def stderr(self) -> float | None:
        """The standard error that sampling gives the mean value: 0 if exact, None if unknown."""
        errors = [outcome.stderr for outcome in self.done if outcome.stderr is not None]
        is_known = errors and len(errors) == len(self.done)
        return math.hypot(*errors) / len(errors) if is_known else None

    def spread(self, field: str, unit: float = 1.0) -> Spread | None:
        """The mean and deviation of a field of `RunOutcome`, or None if no run has it."""
        known = (getattr(outcome, field) for outcome in self.done)
        sample = [value / unit for value in known if value is not None]
        if not sample:
            return None
        return Spread(statistics.mean(sample), statistics.stdev(sample) if sample[1:] else None)


class SuiteReport(NamedTuple):
    """What a suite's report shows in the terminal, and the files that it wrote."""

    text: str
    files: list[Path]


def groups_of(suite: Suite, outcomes: Outcomes) -> list[SeedGroup]:
    """The suite's runs, gathered over seeds, in the suite's order."""
    groups: dict[object, SeedGroup] = {}
    for run in suite.runs:
        group = groups.setdefault((*_place(run), run.choice.name), SeedGroup(run))
        group.planned += 1
        if run.key in outcomes and outcomes[run.key].done:
            group.done.append(outcomes[run.key])
        elif run.key in outcomes:
            group.failed += 1
    return list(groups.values())


def write_summary(suite: Suite, outcomes: Outcomes, folder: Path) -> SuiteReport:
    """Write the tables that every sweep has."""
    groups = groups_of(suite, outcomes)
    values = values_table(groups)
    files = [
        *runs_table(suite, outcomes).write(folder, "runs", "csv"),
        *statistics_table(groups).write(folder, "summary", "csv"),
        *values.write(folder, "summary", "md", "tex"),
    ]
    return SuiteReport(values.plain(), files)


def runs_table(suite: Suite, outcomes: Outcomes) -> ReportTable:
    """One row for each run that has a file, at full precision."""
    measured = ("value", "seconds", "peak_memory_bytes", "allocated_bytes", "stopped")
    metrics = dict.fromkeys(name for outcome in outcomes.values() for name in outcome.metrics)
    extras = {key: _occasional_cells(outcome) for key, outcome in outcomes.items()}
    occasional = dict.fromkeys(column for cells in extras.values() for column in cells)
    rows: list[list[Cell]] = []
    for run in suite.runs:
        if (outcome := outcomes.get(run.key)) is not None:
            figures = [getattr(outcome, name) if outcome.done else None for name in measured]
            sizes = "x".join(map(str, outcome.controller_memory))
            accuracy: list[Cell] = [None, None]
            if outcome.done:
                accuracy = [outcome.stderr, "yes" if outcome.estimated else "no"]
            asked = [*_place(run), run.choice.name, run.seed]
            key = Figure(run.key)  # programs look it up, so it is never marked as text
            rows.append([*asked, outcome.status, *figures, sizes, outcome.error, key, *accuracy])
            for name in metrics:
                rows[-1] += [outcome.metrics.get(name), outcome.metric_stderr.get(name)]
            rows[-1] += map(extras[run.key].get, occasional)
    header = ["model", "horizon", "memory", "planner", "seed", "status", *measured]
    header += ["controller_memory", "error", "key", "stderr", "estimated"]
    header += [f"{kind}:{name}" for name in metrics for kind in ("metric", "metric_stderr")]
    return ReportTable([*header, *occasional], rows)


def _occasional_cells(outcome: RunOutcome) -> dict[str, Cell]:
    """By column, what only some runs have: prices, and the figures on each model of a list."""
    cells: dict[str, Cell] = {"still_gaining": "yes"} if outcome.still_gaining else {}
    cells |= {f"price_estimate:{metric}": price for metric, price in outcome.prices.items()}
    for column, figures in (("value", outcome.values), ("stderr", outcome.stderr_by_model)):
        cells |= {f"model{number}:{column}": figure for number, figure in enumerate(figures)}
    by_kind = {"metric": outcome.metrics_by_model, "metric_stderr": outcome.metric_stderr_by_model}
    for kind, by_model in by_kind.items():
        for number, totals in enumerate(by_model):
            cells |= {f"model{number}:{kind}:{metric}": total for metric, total in totals.items()}
    return cells


def statistics_table(groups: Sequence[SeedGroup]) -> ReportTable:
    """One row for each group, at full precision."""
    fields = ("value", "seconds", "peak_memory_bytes", "allocated_bytes")
    rows: list[list[Cell]] = []
    for group in groups:
        counts = (group.planned, len(group.done), group.failed)
        best = max((outcome.value for outcome in group.done), default=None)
        spreads: list[Cell] = []
        for field in fields:
            spreads += group.spread(field) or (None, None)
        rows.append(
            [*_place(group.run), group.run.choice.name, *counts, best, *spreads, group.stderr]
        )
    header = ["model", "horizon", "memory", "planner", "seeds", "done", "failed", "value_best"]
    header += [f"{name}_{part}" for name in fields for part in ("mean", "std")]
    return ReportTable([*header, "value_stderr"], rows)


def values_table(groups: Sequence[SeedGroup]) -> ReportTable:
    """The values for people: a row for each task that has begun, and a column for each planner."""
    planners = list(dict.fromkeys(group.run.choice.name for group in groups))
    cells: dict[tuple[Cell, ...], dict[str, Cell]] = {}
    for group in groups:
        if group.done or group.failed:
            cells.setdefault(_place(group.run), {})[group.run.choice.name] = _value(group)
    rows = [[*place, *map(row.get, planners)] for place, row in cells.items()]
    return ReportTable(["model", "horizon", "memory", *planners], rows)


def _place(run: Run) -> tuple[Cell, ...]:
    return run.model_name, run.horizon, run.memory_label


def _value(group: SeedGroup) -> Cell:
    spread = group.spread("value")
    if spread is None:
        return "failed"
    form = ".3f" if spread.mean == 0 or 0.1 <= abs(spread.mean) < 1e9 else ".3g"
    deviation = "" if spread.deviation is None else format(spread.deviation, form)
    partial = f"{len(group.done)} of {group.planned}" if len(group.done) < group.planned else ""
    label = caveats(group.done, group.stderr)
    gaining = "still gaining" if any(outcome.still_gaining for outcome in group.done) else ""
    remark = "; ".join(filter(None, (partial, label, gaining)))
    return Figure(format(spread.mean, form), deviation, remark)
