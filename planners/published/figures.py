"""The published figures and their sources, read from the tables beside this file."""

import csv
import dataclasses
import functools
import json
import math
from importlib import resources
from typing import Literal, cast

FigureKind = Literal["optimal", "lower", "upper"]

PAPER = "Sinha, Geist and Mahajan 2026"
ABLATIONS = {
    "neither": "neither",
    "risk_seeking_only": "risk-seeking only",
    "cpi_only": "CPI only",
    "rs_cpi": "RS-CPI",
}


@dataclasses.dataclass(frozen=True)
class Reference:
    """A published value. It was rounded or cut, so compare with it at its own precision.

    Attributes:
        value: The figure as printed.
        kind: "optimal" if it is proven, "lower" if a planner reached it, "upper" for a bound.
        source: Where it was published.
        method: The planner that gave it.
        decimals: How many decimals were printed.
        model: The name of the built-in model that it is for.
        horizon: The number of decisions, or `math.inf`.
        discount: The discount.
        memory: The memory size of each agent, where the method has one.
        params: The parameters of the built-in, where they are not its defaults.
        half_width: Half the width of the published 95% interval, if the source gives one.
        caveat: What to keep in mind when comparing with this figure, if anything.
    """

    value: float
    kind: FigureKind
    source: str
    method: str
    decimals: int
    model: str
    horizon: int | float
    discount: float
    memory: int | None
    params: dict[str, int | str] = dataclasses.field(default_factory=dict, hash=False)
    half_width: float | None = None
    caveat: str = ""

    def is_reached_by(self, value: float) -> bool:
        """Whether `value`, rounded to the printed decimals, is at least this figure."""
        return value >= self.value - 0.5 * 10.0**-self.decimals

    def is_exceeded_by(self, value: float) -> bool:
        """Whether `value` is higher than any number that could have been printed so."""
        return value >= self.value + 10.0**-self.decimals

    def __str__(self) -> str:
        error = "" if self.half_width is None else f" ± {self.half_width:g}"
        return f"{self.value:.{self.decimals}f}{error}"


@functools.cache
def published_values() -> tuple[Reference, ...]:
    """Every published value: proven optima, values that planners reached, and upper bounds."""
    return _references("values.tsv")


@functools.cache
def published_team_values() -> tuple[Reference, ...]:
    """Every published value for the factored built-ins."""
    return _references("teams.tsv")


def _references(table: str) -> tuple[Reference, ...]:
    return tuple(
        Reference(
            value=float(row["value"]),
            kind=cast(FigureKind, row["kind"]),
            source=row["source"],
            method=row["method"],
            decimals=decimals_of(row["value"]),
            model=row["model"],
            horizon=math.inf if row["horizon"] == "inf" else int(row["horizon"]),
            discount=float(row["discount"]),
            memory=None if row["memory"] == "-" else int(row["memory"]),
            params=json.loads(row.get("params", "{}")),
        )
        for row in _rows(table)
    )


@functools.cache
def published_ablations() -> tuple[Reference, ...]:
    """The ablations of the RS-CPI paper. Each `method` is one of the values of `ABLATIONS`."""
    return tuple(
        Reference(
            value=float(row[column]),
            kind="lower",
            source=f"{PAPER}, Table 2",
            method=method,
            decimals=decimals_of(row[column]),
            model=row["model"],
            horizon=int(row["horizon"]),
            discount=1.0,
            memory=int(row["memory"]),
        )
        for row in _rows("ablations.tsv")
        for column, method in ABLATIONS.items()
    )


def _rows(name: str) -> list[dict[str, str]]:
    text = resources.files("planners.published").joinpath(name).read_text(encoding="utf-8")
    return list(csv.DictReader(text.splitlines(), delimiter="\t"))


def decimals_of(figure: str) -> int:
    """How many decimals a printed figure has."""
    return len(figure.partition(".")[2])
