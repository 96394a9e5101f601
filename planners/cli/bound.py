"""`decpomdp bound`."""

import dataclasses

import typer

import planners
from planners.cli import arguments, output

commands = typer.Typer()


@commands.command()
def bound(
    source: arguments.Model,
    horizon: arguments.Horizon,
    time_limit: arguments.TimeLimit = None,
    jobs: arguments.Jobs = None,
    discount: arguments.Discount = None,
    params: arguments.Params = None,
    as_json: arguments.Json = False,
) -> None:
    """Prove an upper bound on the value of every controller."""
    from planners.core.bound import BoundInterrupted

    model = arguments.load_model(source, discount, params)
    decisions = arguments.parse_horizon(horizon)
    output.note_own_discount(model, discount)
    try:
        found = planners.bound(model, decisions, time_limit=time_limit, jobs=jobs)
    except BoundInterrupted as interruption:
        found = interruption.result
    fields = {**dataclasses.asdict(found), "horizon": decisions, "discount": model.discount}
    if as_json:
        output.print_json(fields)
    else:
        readable = {
            "optimal": "yes" if found.optimal else "not known",
            "seconds": f"{found.seconds:.2f}",
            "discount": f"{model.discount:g}",
        }
        output.print_fields(fields | readable)
    if found.stopped == "interrupted":
        raise typer.Exit(130)
