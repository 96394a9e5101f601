"""`decpomdp solve`."""

from __future__ import annotations

import math
import sys
from contextlib import redirect_stdout
from typing import TYPE_CHECKING, Annotated, Any

import typer

import planners
from decpomdp_envs import DecPOMDP, InputError, __version__
from decpomdp_envs.loading import Model, as_tabular
from planners.cli import arguments, output, results
from planners.cli.constraint_flags import parse_constraints
from planners.cli.out_file import OutFile
from planners.cli.progress import planning_progress
from planners.runtime.method import method_for
from planners.runtime.objective import Objective, checked_objective
from planners.runtime.support import require_support
from planners.runtime.value_scale import ValueScale

if TYPE_CHECKING:
    from planners import Result

commands = typer.Typer()


@commands.command()
def solve(
    source: arguments.Models,
    horizon: arguments.Horizon,
    memory: Annotated[
        str | None,
        typer.Option(
            metavar="Z", help="Memory states per agent, or a list such as 2,3. Default: chosen."
        ),
    ] = None,
    planner: Annotated[
        str,
        typer.Option(metavar="NAME", help="auto, rscpi, exact, jesp, random or module:function."),
    ] = "auto",
    options: Annotated[
        list[str] | None,
        typer.Option("--option", metavar="K=V", help="A setting of the planner; repeatable."),
    ] = None,
    time_limit: arguments.TimeLimit = None,
    seed: arguments.Seed = 0,
    jobs: arguments.Jobs = None,
    initial: Annotated[
        str | None, typer.Option(metavar="CONTROLLER", help="A controller file to go on from.")
    ] = None,
    out: Annotated[
        str | None, typer.Option(metavar="FILE", help="Keep the best controller so far here.")
    ] = None,
    gap: Annotated[
        bool,
        typer.Option("--gap", help="Then prove an upper bound, with a time limit of its own."),
    ] = False,
    shared: Annotated[
        bool, typer.Option("--shared", help="Give all agents one controller.")
    ] = False,
    groups: Annotated[
        list[str] | None,
        typer.Option(
            "--share", metavar="I,J,...", help="Give these agents one controller; repeatable."
        ),
    ] = None,
    verbose: Annotated[
        bool, typer.Option("--verbose", help="Also print each move's share of the work, and gains.")
    ] = False,
    constraints: arguments.Constraints = None,
    risk: arguments.Risk = 0.0,
    average: arguments.Average = False,
    centralised: arguments.Centralised = False,
    delay: arguments.Delay = None,
    loss: arguments.Loss = None,
    links: arguments.Links = None,
    discount: arguments.Discount = None,
    params: arguments.Params = None,
    as_json: arguments.Json = False,
) -> None:
    """Plan a controller, and print its value, which is exact unless the model is very large."""
    decisions = arguments.parse_horizon(horizon)
    if shared and groups:
        raise InputError("--shared puts all agents in one group, so it does not go with --share")
    sharing = [arguments.parse_value(f"[{group}]") for group in groups or []] or shared
    for model_source in source if out is not None else ():
        output.require_free(str(out), model_source)
    models = arguments.load_models(source, discount, params)
    model, *_ = models = arguments.informed(models, centralised, delay, loss, links)
    limits = parse_constraints(constraints)
    objective = checked_objective(models, limits, risk, average)
    decisions = objective.checked_horizon(model, decisions)
    if gap:
        require_support("bound", objective.needs_over(model, decisions))
    if decisions != math.inf:
        output.note_own_discount(model, discount)
    file = None if out is None else OutFile(out, model, decisions, objective)
    try:
        # What a user's planner prints must not spoil the JSON.
        with planning_progress(time_limit, file) as on_improvement, redirect_stdout(sys.stderr):
            result = planners.solve(
                models,
                decisions,
                memory=None if memory is None else arguments.parse_value(memory),
                planner=planner,
                seed=seed,
                time_limit=time_limit,
                jobs=jobs,
                initial=initial,
                options=arguments.parse_pairs(options, "--option"),
                callback=on_improvement,
                shared=sharing,
                **objective.keywords,
            )
    except planners.Interrupted as interruption:
        result = interruption.result
    is_saved = False
    failure = None
    try:
        is_saved = file is not None and file.conclude(result)
    except InputError as error:
        failure = error

    if is_saved:
        output.note_loop(result.controller, decisions)
    fields = results.result_fields(result, source)
    fields |= _request_fields(model, decisions, seed, result, objective)
    interrupted = result.stopped == "interrupted"
    if gap and not interrupted:
        try:
            fields |= _gap(models, decisions, time_limit, result, objective)
        except KeyboardInterrupt:
            interrupted = True
        except (InputError, MemoryError) as error:
            fields |= {"upper": None, "bound_method": None, "gap": None}
            output.note(f"Note: the gap is not known: {str(error) or 'memory ran out'}")
    if as_json:
        output.print_json(fields)
    else:
        saved = {"saved": out} if is_saved else {}
        moves = _moves(result) if verbose else {}
        output.print_fields(_for_people(fields) | saved | moves)
    if failure is not None:
        raise failure
    if interrupted:
        raise typer.Exit(130)


def _moves(result: Result) -> dict[str, str]:
    moves = sorted(result.settings.get("moves", {}).items(), key=lambda item: -item[1]["work"])
    return {
        f"move {name}": f"{move['work']:6.1%} of the work, gains: {move['gains']}"
        for name, move in moves
    }


def _request_fields(
    model: Model, horizon: int | float, seed: int, result: Result, objective: Objective
) -> dict[str, Any]:
    best = None if objective.needs else planners.reference(model, horizon)
    kept = ("value", "kind", "method", "source", "decimals", "half_width", "caveat")
    return {
        "optimal": result.optimal,
        **objective.keywords,
        "horizon": horizon,
        "discount": model.discount,
        "memory": list(result.controller.memory),
        "seed": seed,
        "planner": result.settings["planner"],
        "settings": result.settings,
        "version": __version__,
        "model_digest": model.digest,
        "published": None if best is None else {name: getattr(best, name) for name in kept},
    }


def _gap(
    models: list[Model],
    horizon: int | float,
    time_limit: float | None,
    result: Result,
    objective: Objective,
) -> dict[str, Any]:
    from planners.solving.optimism import reaches_untried

    model = models[0]
    bound = planners.bound(models, horizon, time_limit=time_limit, **objective.keywords)
    gap = max(bound.upper - result.value, 0.0)
    meets = False
    if method_for(model).name == "parts":
        meets = bound.optimal and not result.estimated and gap <= 1e-9 * abs(result.value)
    elif isinstance(model, DecPOMDP) or not result.estimated:
        meets = ValueScale.of(as_tabular(model), horizon).meets(result.value, bound.upper)
    return {
        "upper": bound.upper,
        "bound_method": bound.method,
        "gap": gap,
        "optimal": meets or (result.optimal and not reaches_untried(model, horizon)),
    }


def _for_people(fields: dict[str, Any]) -> dict[str, object]:
    error = (fields["stderr"], fields["estimated"])
    lines: dict[str, object] = {"value": output.value_text(fields["value"], *error)}
    lines |= results.objective_lines(fields)
    if "risk" in fields:
        lines["risk"] = f"{fields['risk']:g}"
    if (best := fields["published"]) is not None:
        kind = "proven best" if best["kind"] == "optimal" else "best reached"
        credit = f"{kind}; {best['method']}; {best['source']}"
        spread = "" if best["half_width"] is None else f" ± {best['half_width']:g}"
        figure = f"{best['value']:.{best['decimals']}f}{spread}"
        lines["published"] = f"{figure} ({credit}) {best['caveat']}".rstrip()
    if fields.get("gap") is not None:
        is_on_estimate = math.isnan(fields["stderr"])
        lines["bound"] = (
            f"{output.value_text(fields['upper'], 0.0, is_on_estimate)} ({fields['bound_method']})"
        )
        lines["gap"] = (
            "0 (optimal)" if fields["optimal"] else output.value_text(fields["gap"], *error)
        )
    return lines | {
        "horizon": fields["horizon"],
        "discount": f"{fields['discount']:g}",
        "memory": output.sizes(fields["memory"], ", "),
        "planner": f"{fields['planner']}, seed {fields['seed']}",
        "stopped": f"{fields['stopped'].replace('_', ' ')}, after {fields['seconds']:.2f} s",
    }
