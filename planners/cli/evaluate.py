"""`decpomdp evaluate`."""

import functools
from typing import Annotated

import typer

import planners
from decpomdp_envs.controllers.controller import as_controller
from decpomdp_envs.loading import is_markov
from planners.cli import arguments, output
from planners.runtime.objective import checked_objective
from planners.runtime.task import is_estimate

commands = typer.Typer()


@commands.command()
def evaluate(
    source: arguments.Models,
    controller_file: arguments.ControllerFile,
    horizon: arguments.OptionalHorizon = None,
    risk: arguments.Risk = 0.0,
    average: arguments.Average = False,
    metric: Annotated[
        str | None, typer.Option(metavar="NAME", help="Put this metric in the place of the reward.")
    ] = None,
    discount: arguments.Discount = None,
    params: arguments.Params = None,
    as_json: arguments.Json = False,
) -> None:
    """Compute a controller's exact value, and the expected total of each metric."""
    models = arguments.load_models(source, discount, params)
    controller = as_controller(controller_file, models[0])
    objective = checked_objective(models[:1], None, risk, average)
    decisions = objective.horizon_of(
        controller, models[0], arguments.parse_optional_horizon(horizon)
    )
    value_on = functools.partial(
        planners.evaluate, controller=controller, horizon=decisions, average=average
    )
    values = [value_on(model, risk=risk, metric=metric) for model in models]
    value = min(values) if metric is None else max(values)
    model = models[values.index(value)]
    output.note_own_discount(model, discount)
    fields = {"value": value, "horizon": decisions, "discount": model.discount, "risk": risk}
    estimated = any(map(is_estimate, models))
    more = {
        "estimated": estimated,
        "markov": all(map(is_markov, models)),
        "average": average,
        "metrics": {name: value_on(model, metric=name) for name in model.metrics},
        **({"values": values} if len(models) > 1 else {}),
    }
    if as_json:
        output.print_json(fields | more)
    else:
        first = {"value": output.value_text(value, 0.0, estimated), **output.objective_lines(more)}
        output.print_fields(
            first | {"horizon": decisions, "discount": f"{model.discount:g}", "risk": f"{risk:g}"}
        )
