"""Taking the speed measurements, part by part, and laying them out."""

import importlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from decpomdp_envs import InputError
from decpomdp_envs.errors import suggestion
from planners.experiments.speed.timing import Measurement
from planners.experiments.tables import Cell, Figure, ReportTable

PARTS = ("kernel", "loading", "environments")
YARDSTICK = (
    "The dense baseline is a fixed yardstick, not a rival: on Dec-Tiger most of its time is "
    "einsum overhead, and hand-written matrix products are about 8 times faster than it."
)

Measured = tuple[str, Measurement]  # with the name of its part


def take_measurements(parts: Sequence[str], files: Sequence[Path]) -> Iterator[Measured]:
    """Measure the named parts, or all of them. `files` are further models to measure on."""
    for part in parts:
        if part not in PARTS:
            hint = suggestion(part, PARTS) or f"; use one of {', '.join(PARTS)}"
            raise InputError(f"there is no part named {part!r}{hint}")
    for file in files:
        if not file.is_file():
            raise InputError(f"there is no model file {file}; check the path")
    for part in dict.fromkeys(parts or PARTS):
        module = importlib.import_module(f"planners.experiments.speed.{part}")
        for measurement in module.measure(list(files)):
            yield part, measurement


def remarks(measured: Sequence[Measured]) -> list[str]:
    """What must be said wherever these ratios are shown."""
    return [YARDSTICK] if any(part == "kernel" for part, _ in measured) else []


def speed_table(measured: Sequence[Measured]) -> ReportTable:
    """A row for each ratio, with its two figures and its target."""
    rows: list[list[Cell]] = []
    for part, measurement in measured:
        figures = [
            _figure(value)
            for value in (measurement.numerator, measurement.denominator, measurement.ratio)
        ]
        bounds = (("at least", measurement.at_least), ("at most", measurement.at_most))
        target = " and ".join(f"{word} {bound:g}" for word, bound in bounds if bound is not None)
        met = {True: "yes", False: "NO", None: None}[_met(measurement)]
        rows.append(
            [part, measurement.what, *figures[:2], measurement.unit, figures[2], target, met]
        )
    return ReportTable(
        ["part", "ratio of", "first", "second", "unit", "ratio", "target", "met"], rows
    )


def speed_fields(measured: Sequence[Measured]) -> dict[str, Any]:
    """The measurements as plain JSON data."""
    rows = [
        {
            "part": part,
            **measurement._asdict(),
            "ratio": measurement.ratio,
            "met": _met(measurement),
        }
        for part, measurement in measured
    ]
    all_met = all(measurement.met for _, measurement in measured)
    return {"measurements": rows, "met": all_met, "notes": remarks(measured)}


def _met(measurement: Measurement) -> bool | None:
    has_target = measurement.at_least is not None or measurement.at_most is not None
    return bool(measurement.met) if has_target else None


def _figure(value: float) -> Figure:
    return Figure(f"{value:,.0f}" if value >= 100 else f"{value:.3g}")
