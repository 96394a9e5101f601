"""`decpomdp evaluate`."""

import functools
import itertools
from typing import Annotated, Any

import typer

import planners
from decpomdp_envs import InputError
from decpomdp_envs.controllers.controller import as_controller
from decpomdp_envs.loading import is_markov
from decpomdp_envs.model.tabular.metrics import require_known
from planners.cli import arguments, output, results
from planners.cli.constraint_flags import parse_constraints
from planners.runtime.constraints import Limit
from planners.runtime.objective import checked_objective
from planners.runtime.task import is_estimate

commands = typer.Typer()


@commands.command()
def evaluate(
    source: arguments.Models,
    controller_file: arguments.ControllerFile,
    horizon: arguments.OptionalHorizon = None,
    constraints: arguments.Constraints = None,
    risk: arguments.Risk = 0.0,
    average: arguments.Average = False,
    metric: Annotated[
        str | None, typer.Option(metavar="NAME", help="Put this metric in the place of the reward.")
    ] = None,
    discount: arguments.Discount = None,
    params: arguments.Params = None,
    as_json: arguments.Json = False,
) -> None:
    """Compute a controller's exact value and the total of each metric, and check any limits."""
    models = arguments.load_models(source, discount, params)
    controller = as_controller(controller_file, models[0])
    objective = checked_objective(models[:1], parse_constraints(constraints), risk, average)
    for model, limited in itertools.product(models, objective.constraints):
        require_known(limited, model.metrics)
    decisions = objective.horizon_of(
        controller, models[0], arguments.parse_optional_horizon(horizon)
    )
    value_on = functools.partial(
        planners.evaluate, controller=controller, horizon=decisions, average=average
    )
    values = [value_on(model, risk=risk, metric=metric) for model in models]
    totals = [{name: value_on(model, metric=name) for name in model.metrics} for model in models]
    worst = values.index(min(values) if metric is None else max(values))
    output.note_own_discount(models[worst], discount)
    fields: dict[str, Any] = {
        "value": values[worst],
        "horizon": decisions,
        "discount": models[worst].discount,
        "risk": risk,
        "estimated": any(map(is_estimate, models)),
        "markov": all(map(is_markov, models)),
        "average": average,
        "metrics": totals[worst],
    }
    if len(models) > 1:
        fields |= {"models": source, "values": values, "metrics_by_model": totals}
    broken = [_broken(objective.limits, on_model) for on_model in totals]
    if objective.constraints:
        fields["constraints"] = objective.constraints
        fields["kept"] = not any(broken)
        fields["kept_by_model"] = [
            {name: name not in on_model for name in objective.constraints} for on_model in broken
        ]
    if as_json:
        output.print_json(fields)
    else:
        output.print_fields(_for_people(fields))
    if any(broken):
        causes = "; ".join(
            f"{cause} in {name}"
            for name, on_model in zip(source, broken, strict=True)
            for cause in on_model.values()
        )
        raise InputError(
            f"the controller breaks its constraints: {causes}. `decpomdp solve` with the same "
            "limits and --initial goes on from it"
        )


def _broken(limits: list[Limit], totals: dict[str, float]) -> dict[str, str]:
    """The metrics whose totals break a limit, each with the words for that."""
    return {
        limit.metric: limit.excess_text(totals[limit.metric])
        for limit in limits
        if limit.is_broken_by(totals[limit.metric])
    }


def _for_people(fields: dict[str, Any]) -> dict[str, object]:
    return {
        "value": output.value_text(fields["value"], 0.0, fields["estimated"]),
        **results.objective_lines(fields),
        "horizon": fields["horizon"],
        "discount": f"{fields['discount']:g}",
        "risk": f"{fields['risk']:g}",
    }
