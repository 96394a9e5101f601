"""`decpomdp simplify`."""

from typing import Annotated

import typer

import planners
from decpomdp_envs import Controller
from decpomdp_envs.accessors import horizon_on
from planners.cli import arguments, output

commands = typer.Typer()


@commands.command()
def simplify(
    source: arguments.Model,
    controller_file: arguments.ControllerFile,
    lose: Annotated[float, typer.Option(metavar="VALUE", help="How much value may be lost.")],
    out: Annotated[
        str | None, typer.Option(metavar="FILE", help="Write the simpler controller here.")
    ] = None,
    horizon: arguments.OptionalHorizon = None,
    constraints: arguments.Constraints = None,
    time_limit: arguments.TimeLimit = None,
    seed: arguments.Seed = 0,
    discount: arguments.Discount = None,
    params: arguments.Params = None,
    as_json: arguments.Json = False,
) -> None:
    """Find the controller with the shortest listing that loses little value."""
    if out is not None:
        output.require_free(out, source)
    model, given = arguments.load_model(source, discount, params), Controller.load(controller_file)
    decisions = horizon_on(given, model, arguments.parse_optional_horizon(horizon))
    limits = arguments.parse_pairs(constraints, "--constraints") or None
    output.note_own_discount(model, discount)
    try:
        result = planners.simplify(
            model,
            given,
            lose=lose,
            horizon=decisions,
            constraints=limits,
            time_limit=time_limit,
            seed=seed,
        )
    except planners.Interrupted as interruption:
        result = interruption.result
    if out is not None:
        result.controller.save(out)
    output.note_loop(result.controller, decisions)
    kept = ("value", "stderr", "estimated", "metrics", "metric_stderr", "seconds", "stopped")
    fields = {name: getattr(result, name) for name in kept} | {
        **{name: result.settings.get(name) for name in ("lines", "lines_before")},
        "memory": list(result.controller.memory),
        "constraints": limits,
        "horizon": decisions,
        "discount": model.discount,
        "out": out,
    }
    if as_json:
        output.print_json(fields)
    else:
        lines = {
            "value": output.value_text(result.value, result.stderr, result.estimated),
            **output.objective_lines(fields),
            "lines": f"{fields['lines']}, down from {fields['lines_before']}",
            "memory": output.sizes(result.controller.memory, ", "),
            "horizon": decisions,
        }
        output.print_fields(lines | ({} if out is None else {"saved": out}))
    if result.stopped == "interrupted":
        raise typer.Exit(130)
