"""`decpomdp simplify`."""

from typing import Annotated, Any

import typer

import planners
from decpomdp_envs import Controller
from decpomdp_envs.accessors import described
from decpomdp_envs.controllers.requirements import Requirements
from planners.cli import arguments, output, results
from planners.cli.constraint_flags import parse_constraints
from planners.cli.out_file import SimplerFile
from planners.cli.progress import planning_progress

commands = typer.Typer()


@commands.command()
def simplify(
    source: arguments.Models,
    controller_file: arguments.ControllerFile,
    lose: Annotated[float, typer.Option(metavar="VALUE", help="How much value may be lost.")],
    out: Annotated[
        str | None, typer.Option(metavar="FILE", help="Keep the shortest controller so far here.")
    ] = None,
    horizon: arguments.OptionalHorizon = None,
    constraints: arguments.Constraints = None,
    risk: Annotated[
        float | None,
        typer.Option(metavar="L", help="Use the entropic value. Default: the controller's."),
    ] = None,
    average: arguments.Average = False,
    new_objective: Annotated[
        bool,
        typer.Option("--new-objective", help="Drop the objective that the controller records."),
    ] = False,
    time_limit: arguments.TimeLimit = None,
    seed: arguments.Seed = 0,
    discount: arguments.Discount = None,
    params: arguments.Params = None,
    as_json: arguments.Json = False,
) -> None:
    """Find the controller with the shortest listing that loses little value."""
    from planners.solving.reshaping.kept_objective import checked_reshaping

    for path in source if out is not None else ():
        output.require_free(str(out), path)
    models = arguments.load_models(source, discount, params)
    given = Controller.load(controller_file)
    if new_objective:
        given = described(given, objective=Requirements())
    reshaping = checked_reshaping(
        models if len(models) > 1 else models[0],
        given,
        arguments.parse_optional_horizon(horizon),
        constraints=parse_constraints(constraints) or None,
        risk=risk,
        average=average or None,
    )
    decisions = reshaping.horizon
    objective = reshaping.objective
    output.note_own_discount(models[0], discount)
    file = None if out is None else SimplerFile(out, reshaping, lose)
    try:
        with planning_progress(time_limit, file) as on_improvement:
            result = planners.simplify(
                models,
                reshaping.controller,
                lose=lose,
                horizon=decisions,
                constraints=objective.constraints,
                risk=objective.risk,
                average=objective.average,
                time_limit=time_limit,
                seed=seed,
                callback=on_improvement,
            )
    except planners.Interrupted as interruption:
        result = interruption.result
    is_saved = False
    try:
        is_saved = file is not None and file.conclude(result)
    finally:  # on a full disk, the result comes before the error
        output.note_loop(result.controller, decisions)
        fields = results.result_fields(result, source) | {
            **{name: result.settings.get(name) for name in ("lines", "lines_before")},
            "memory": list(result.controller.memory),
            "constraints": None,
            **objective.keywords,
            "horizon": decisions,
            "discount": models[0].discount,
            "out": out if is_saved else None,
        }
        if as_json:
            output.print_json(fields)
        else:
            output.print_fields(_for_people(fields))
    if result.stopped == "interrupted":
        raise typer.Exit(130)


def _for_people(fields: dict[str, Any]) -> dict[str, object]:
    lines: dict[str, object] = {
        "value": output.value_text(fields["value"], fields["stderr"], fields["estimated"]),
        **results.objective_lines(fields),
    }
    if "risk" in fields:
        lines["risk"] = f"{fields['risk']:g}"
    if fields["lines"] is not None:
        lines["lines"] = f"{fields['lines']}, down from {fields['lines_before']}"
    lines["memory"] = output.sizes(fields["memory"], ", ")
    lines["horizon"] = fields["horizon"]
    return lines | ({} if fields["out"] is None else {"saved": fields["out"]})
