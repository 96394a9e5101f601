"""`decpomdp diagnose`."""

import contextlib
import math
from pathlib import Path
from typing import Annotated, Any

import typer

import planners
from decpomdp_envs import Controller, InputError, TooLargeError
from decpomdp_envs.files import atomic_writer
from decpomdp_envs.loading import as_tabular
from planners.cli import arguments, output
from planners.experiments.tables import Cell, Figure, Table
from planners.runtime.objective import checked_objective, is_open_ended
from planners.runtime.value_scale import ValueScale

commands = typer.Typer()

_BOUND_SECONDS = 5.0
_SHADES = " ░▒▓█"


@commands.command()
def diagnose(
    source: arguments.Model,
    controller_files: Annotated[
        list[str], typer.Argument(metavar="CONTROLLER...", help="One controller file, or several.")
    ],
    horizon: arguments.OptionalHorizon = None,
    time_limit: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="Stop each search after this long.")
    ] = None,
    out: Annotated[
        str | None, typer.Option(metavar="FILE", help="Draw the cross-play matrix: .svg or .png.")
    ] = None,
    seed: arguments.Seed = 0,
    average: arguments.Average = False,
    discount: arguments.Discount = None,
    params: arguments.Params = None,
    as_json: arguments.Json = False,
) -> None:
    """Say why a controller falls short: a bad equilibrium, or too little memory or training."""
    from planners.diagnosis.report import diagnosed, verdict
    from planners.solving.optimism import reaches_untried

    if out is not None:
        output.require_file(out, (".svg", ".png"), "a picture", source, "model")
    model = as_tabular(arguments.load_model(source, discount, params))
    controllers, asked = (
        list(map(Controller.load, controller_files)),
        arguments.parse_optional_horizon(horizon),
    )
    objective = checked_objective([model], None, 0.0, average)
    decisions, *others = {objective.horizon_of(own, model, asked) for own in controllers}
    if others:
        raise InputError("the controllers are for different horizons; give one with --horizon")
    output.note_own_discount(model, discount)
    matrix = None
    if controllers[1:] or out is not None:
        matrix = planners.cross_play(
            model, controllers, horizon=decisions, average=average
        ).tolist()
    if matrix is not None and out is not None:
        _draw(matrix, controller_files, out, model.samples is not None)
    run: dict[str, Any] = {
        "horizon": decisions,
        "time_limit": time_limit,
        "seed": seed,
        "average": average,
    }
    planned = planners.solve(model, **run)
    upper, is_optimum = None, False
    if not (average or is_open_ended(model, decisions)):
        with contextlib.suppress(TooLargeError):
            upper = planners.bound(model, decisions, time_limit=time_limit or _BOUND_SECONDS).upper
            is_optimum = ValueScale.of(model, decisions).meets(planned.value, upper)
    reports = [
        {"file": name, **diagnosed(model, own, planned, **run)}
        for name, own in zip(controller_files, controllers, strict=True)
    ]
    is_optimum |= planned.optimal and not reaches_untried(model, decisions)
    for report in reports:
        report["verdict"] = verdict(report, is_optimum)
    fields = {"planner_value": planned.value, "upper": upper, "estimated": planned.estimated}
    if as_json:
        task = {"horizon": decisions, "discount": model.discount, **objective.keywords}
        output.print_json({"controllers": reports, "cross_play": matrix, **fields, **task})
    else:
        _print(reports, fields, matrix)


def _print(reports: list[dict[str, Any]], fields: dict[str, Any], matrix: Any) -> None:
    def shown(value: float | None) -> str:
        return "none" if value is None else output.value_text(value, 0.0, fields["estimated"])

    for report in reports:
        lines = {"controller": report["file"], "value": shown(report["value"])}
        for agent, own in enumerate(report["responses"]):
            proof = "proven" if own["proven"] else "not proven: it may be more"
            lines[f"agent {agent} alone gains"] = f"{shown(own['gain'])} ({proof})"
        lines |= {
            f"best with memory {size}": shown(own) for size, own in report["with_memory"].items()
        }
        lines["planner"] = shown(fields["planner_value"])
        lines["bound"] = shown(fields["upper"])
        output.print_fields(lines | {"diagnosis": report["verdict"]})
        print()
    if matrix is not None:
        values = [own for row in matrix for own in row if not math.isnan(own)]
        low, high = min(values, default=0), max(values, default=0)

        def cell(value: float) -> Cell:
            if math.isnan(value):
                return Figure("may never finish")
            shade = _SHADES[round((len(_SHADES) - 1) * (value - low) / (high - low or 1))]
            return Figure(f"{value:.4g} {shade * 2}")

        names, label = [own["file"] for own in reports], " (estimates)" * fields["estimated"]
        rows: list[list[Cell]] = [
            [name, *map(cell, row)] for name, row in zip(names, matrix, strict=True)
        ]
        print(f"Cross-play{label}: agent 0 of each row, with the others of each column")
        print(Table(["", *names], rows).plain(), end="")


def _draw(matrix: list[list[float]], names: list[str], out: str, estimated: bool) -> None:
    from planners.diagnosis.picture import matrix_picture

    picture = matrix_picture(matrix, names, Path(out).suffix.lower()[1:], estimated)
    with atomic_writer(out) as file:
        file.write(picture)
    output.note(f"Wrote {out}")
