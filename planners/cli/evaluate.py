"""`decpomdp evaluate`."""

from typing import Annotated

import typer

import planners
from decpomdp_envs import Controller
from decpomdp_envs.accessors import horizon_on
from planners.cli import arguments, output

commands = typer.Typer()


@commands.command()
def evaluate(
    source: arguments.Model,
    controller_file: arguments.ControllerFile,
    horizon: arguments.OptionalHorizon = None,
    risk: Annotated[
        float,
        typer.Option(metavar="L", help="Give the entropic value; above 0 seeks risk."),
    ] = 0.0,
    discount: arguments.Discount = None,
    params: arguments.Params = None,
    as_json: arguments.Json = False,
) -> None:
    """Compute a controller's exact value."""
    model = arguments.load_model(source, discount, params)
    controller = Controller.load(controller_file)
    decisions = horizon_on(controller, model, arguments.parse_optional_horizon(horizon))
    value = planners.evaluate(model, controller, horizon=decisions, risk=risk)
    output.note_own_discount(model, discount)
    fields = {"value": value, "horizon": decisions, "discount": model.discount, "risk": risk}
    if as_json:
        output.print_json(fields)
    else:
        output.print_fields({**fields, "discount": f"{model.discount:g}", "risk": f"{risk:g}"})
