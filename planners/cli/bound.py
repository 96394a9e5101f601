"""`decpomdp bound`."""

import dataclasses
from typing import Annotated

import typer

import planners
from decpomdp_envs.model.protocols import horizon_for
from planners.cli import arguments, output, results
from planners.cli.constraint_flags import parse_constraints

commands = typer.Typer()


@commands.command()
def bound(
    source: arguments.Models,
    horizon: arguments.Horizon,
    time_limit: arguments.TimeLimit = None,
    jobs: arguments.Jobs = None,
    constraints: arguments.Constraints = None,
    risk: arguments.Risk = 0.0,
    average: arguments.Average = False,
    max_reward: Annotated[
        float | None,
        typer.Option(
            metavar="R", help="For a partly explored estimate, the most that a step pays."
        ),
    ] = None,
    centralised: arguments.Centralised = False,
    delay: arguments.Delay = None,
    loss: arguments.Loss = None,
    links: arguments.Links = None,
    discount: arguments.Discount = None,
    params: arguments.Params = None,
    as_json: arguments.Json = False,
) -> None:
    """Prove an upper bound on the value of every controller."""
    from planners.solving.bound import BoundInterrupted

    models = arguments.load_models(source, discount, params)
    model, *_ = models = arguments.informed(models, centralised, delay, loss, links)
    decisions = arguments.parse_horizon(horizon)
    output.note_own_discount(model, discount)
    limits = parse_constraints(constraints)
    try:
        found = planners.bound(
            models,
            decisions,
            time_limit=time_limit,
            jobs=jobs,
            constraints=limits,
            risk=risk,
            average=average,
            max_reward=max_reward,
        )
    except BoundInterrupted as interruption:
        found = interruption.result
    decisions = horizon_for(model, decisions)
    fields = {**dataclasses.asdict(found), "horizon": decisions, "discount": model.discount}
    if as_json:
        output.print_json(fields)
    else:
        readable = {
            "upper": output.value_text(found.upper, 0.0, fields.pop("estimated")),
            "optimal": "yes" if found.optimal else "not known",
            "seconds": f"{found.seconds:.2f}",
            "discount": f"{model.discount:g}",
        }
        caveats = results.caveat_lines({"markov": fields.pop("markov")})
        output.print_fields(fields | readable | caveats)
    if found.stopped == "interrupted":
        raise typer.Exit(130)
