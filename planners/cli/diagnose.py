"""`decpomdp diagnose`."""

import contextlib
import math
from functools import partial
from typing import Annotated, Any

import typer

import planners
from decpomdp_envs import Controller, DecPOMDP, InputError, TooLargeError
from decpomdp_envs.controllers.controller import as_controller
from decpomdp_envs.loading import Model, as_tabular
from planners.cli import arguments, output, results
from planners.cli.constraint_flags import parse_constraints
from planners.experiments.tables import Cell, Figure, ReportTable
from planners.runtime.method import method_for
from planners.runtime.objective import checked_objective
from planners.runtime.result import NotKept, Result
from planners.runtime.support import refusal_of
from planners.runtime.task import is_estimate
from planners.runtime.value_scale import ValueScale

commands = typer.Typer()

_BOUND_SECONDS = 5.0
_LARGE_SECONDS = 10.0  # of each search on a large team, unless there is a time limit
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
    recurrent: Annotated[
        bool,
        typer.Option("--recurrent", help="The policies have more memory than their controllers."),
    ] = False,
    seed: arguments.Seed = 0,
    more_sources: Annotated[
        list[str] | None,
        typer.Option(
            "--model", metavar="MODEL", help="Another model, for the worst case; repeatable."
        ),
    ] = None,
    constraints: arguments.Constraints = None,
    risk: arguments.Risk = 0.0,
    average: arguments.Average = False,
    discount: arguments.Discount = None,
    params: arguments.Params = None,
    as_json: arguments.Json = False,
) -> None:
    """Say why a controller falls short: a bad equilibrium, its memory, or its training."""
    from planners.diagnosis.picture import matrix_picture
    from planners.diagnosis.report import diagnosed, verdict
    from planners.solving.optimism import reaches_untried

    if out is not None:
        output.require_file(out, output.PICTURE_SUFFIXES, "a picture", source, "model")
    models = arguments.load_models([source, *(more_sources or [])], discount, params)
    limits = parse_constraints(constraints)
    method = method_for(models[0], checked_objective(models, limits, risk, average))
    if method.has_tables:
        models = list(map(as_tabular, models))
    elif time_limit is None:
        time_limit = _LARGE_SECONDS
    model = models[0]
    objective = checked_objective(models, limits, risk, average)
    is_estimated = method.is_sampled or any(map(is_estimate, models))
    controllers = [as_controller(path, model) for path in controller_files]
    asked = arguments.parse_optional_horizon(horizon)
    decisions, *others = {objective.horizon_of(team, model, asked) for team in controllers}
    if others:
        raise InputError("the controllers are for different horizons; give one with --horizon")
    output.note_own_discount(model, discount)
    run: dict[str, Any] = {"horizon": decisions, "seed": seed}
    matrix = errors = None
    if controllers[1:] or out is not None:
        both = planners.cross_play(
            models, controllers, risk=risk, average=average, return_stderr=True, **run
        )
        matrix, errors = (array.tolist() for array in both)
    if out is not None:
        draw = partial(matrix_picture, matrix or [], controller_files, estimated=is_estimated)
        output.write_picture(out, draw)
    run["time_limit"] = time_limit
    planned = _planned(models, controllers, **objective.keywords, **run)
    upper = None
    is_optimum = False
    if refusal_of("bound", objective.needs_over(model, decisions)) is None:
        with contextlib.suppress(TooLargeError):
            upper = planners.bound(
                models, decisions, time_limit=time_limit or _BOUND_SECONDS, **objective.keywords
            ).upper
            is_optimum = isinstance(model, DecPOMDP) and ValueScale.of(model, decisions).meets(
                planned.value, upper
            )
    reports = [
        {"file": name, **diagnosed(model, objective, team, planned, recurrent, **run)}
        for name, team in zip(controller_files, controllers, strict=True)
    ]
    is_optimum |= planned.optimal and not reaches_untried(model, decisions)
    for report in reports:
        report["verdict"] = verdict(report, is_optimum)
    fields = {"planner_value": planned.value, "upper": upper, "estimated": planned.estimated}
    fields |= {
        "planner_stderr": planned.stderr,
        "cross_play_stderr": errors,
        "markov": planned.markov,
        "still_gaining": planned.settings.get("still_gaining", False),
    }
    if as_json:
        task = {"horizon": decisions, "discount": model.discount, **objective.keywords}
        output.print_json({"controllers": reports, "cross_play": matrix, **fields, **task})
    else:
        _print(reports, fields, matrix)


def _planned(models: list[Model], controllers: list[Controller], **run: Any) -> Result:
    """The planner's own result. If that breaks a limit, it goes on from a given controller."""
    try:
        return planners.solve(models, **run)
    except NotKept:
        for controller in controllers:
            with contextlib.suppress(NotKept):
                return planners.solve(models, initial=controller, **run)
        raise


def _print(reports: list[dict[str, Any]], fields: dict[str, Any], matrix: Any) -> None:
    def shown(value: float | None, stderr: float = 0.0) -> str:
        return "none" if value is None else output.value_text(value, stderr, fields["estimated"])

    for report in reports:
        lines = {"controller": report["file"], "value": shown(report["value"], report["stderr"])}
        responses = dict(enumerate(report["responses"]))
        if (agents := len(responses)) > output.FEW_AGENTS:
            responses = {k: responses[k] for k in report["most_to_gain"][: output.FEW_AGENTS]}
            lines["agents that gain alone"] = f"{len(report['most_to_gain'])} of {agents}"
        for agent, response in responses.items():
            proof = "proven" if response["proven"] else "not proven: it may be more"
            gain = shown(response["gain"], response["stderr"])
            lines[f"agent {agent} alone gains"] = f"{gain} ({proof})"
        for size, value in report["with_memory"].items():
            lines[f"best with memory {size}"] = shown(value, report["with_memory_stderr"][size])
        lines["planner"] = shown(fields["planner_value"], fields["planner_stderr"])
        is_proven = fields["planner_stderr"] > 0 and fields["upper"] is not None
        lines["bound"] = output.number(fields["upper"]) if is_proven else shown(fields["upper"])
        output.print_fields(lines | results.caveat_lines(fields) | {"diagnosis": report["verdict"]})
        print()
    if matrix is not None:
        values = [value for row in matrix for value in row if not math.isnan(value)]
        low, high = min(values, default=0), max(values, default=0)

        def cell(value: float) -> Cell:
            if math.isnan(value):
                return Figure("may never finish")
            shade = _SHADES[round((len(_SHADES) - 1) * (value - low) / (high - low or 1))]
            return Figure(f"{value:.4g} {shade * 2}")

        errors = [error for row in fields["cross_play_stderr"] for error in row if error > 0]
        error = max(errors, default=0)
        label = f" (estimates{f', standard errors up to {error:.2g}' * bool(error)})"
        label *= fields["estimated"]
        names = [report["file"] for report in reports]
        rows: list[list[Cell]] = [
            [name, *map(cell, row)] for name, row in zip(names, matrix, strict=True)
        ]
        print(f"Cross-play{label}: agent 0 of each row, with the others of each column")
        print(ReportTable(["", *names], rows).plain(), end="")
