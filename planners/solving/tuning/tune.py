"""`tune`: its arguments. The search itself is in `search`."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

from decpomdp_envs import InputError
from decpomdp_envs.errors import checked_time_limit, whole_number
from decpomdp_envs.loading import ModelLike
from planners.objectives.choice import evaluator_for
from planners.runtime.constraints import Constraints
from planners.runtime.monitor import Monitor
from planners.runtime.objective import as_models, checked_objective
from planners.runtime.result import Infeasible, Result
from planners.runtime.task import Task
from planners.search import loop
from planners.solving import auto
from planners.solving.registry import Planner
from planners.solving.solve import checked_options, planned, require_helpers
from planners.solving.tuning.grid import Grid, parameters_text
from planners.solving.tuning.rule import RuleFamily
from planners.solving.tuning.search import GridSearch


def tune(
    model: ModelLike | Sequence[ModelLike],
    act: Callable[..., Any],
    grid: Mapping[str, Any],
    *,
    remember: Callable[..., Any] | None = None,
    period: int | None = 1,
    horizon: int | float | None = None,
    time_limit: float | None = None,
    seed: int = 0,
    constraints: Constraints | None = None,
    risk: float = 0.0,
    average: bool = False,
    options: Mapping[str, Any] | None = None,
    callback: Callable[[Result], object] | None = None,
) -> Result:
    """Find the best parameters of a rule that you have written, and return its controller.

    A small grid is enumerated, and a large one gets a local search. Where values are estimates, all
    points are compared on the same episodes, and the result's value comes from fresh ones.

    The result's `settings` have the `parameters`, the number of `points` that were tried, and
    `exhaustive`, which says whether those were all. `optimal` is false even then, since a
    controller that does not follow the rule may be better.

    Args:
        model: A model, a built-in's name or a file's path. For a list, the worst case counts.
        act: `act(agent, stage, observation, memory, **parameters)` returns an action, or a dict
            from actions to probabilities, as for `Controller.from_rule`.
        grid: For each parameter, a list, range or array of its values, with similar ones side by
            side. Or a dict from groups of agents to such values, as `{(0, 2): range(5), 1: [3]}`.
            Each agent then gets its group's value, and `parameters` has a list with one by agent.
        remember: As for `Controller.from_rule`. It gets those parameters that it takes, as `act`
            does.
        period: The controller loops, and `stage` counts from 0 to `period - 1`. With None, `stage`
            counts all the decisions of a finite horizon.
        horizon: The number of decisions. None means `math.inf`.
        time_limit: Seconds, not counting compilation.
        seed: As for `solve`.
        constraints: As for `solve`.
        risk: As for `solve`.
        average: As for `solve`.
        options: `effort` and `flatten`, as for the planner "auto".
        callback: As for `solve`.

    Raises:
        Infeasible: If no point was found that keeps the constraints. It has the nearest.
        InputError: Also if the rule fails or gives a forbidden action, with the parameters.
        Interrupted: On Ctrl-C, with the best result so far.
    """
    model, *_ = models = as_models(model)
    objective = checked_objective(models, constraints, risk, average)
    require_helpers(callback, None)
    task = Task(
        model,
        objective.checked_horizon(model, math.inf if horizon is None else horizon),
        objective=objective,
        seed=whole_number(seed, "the seed", minimum=0),
        options=checked_options(options),
    )
    task.require_options_among("tune", ("effort", "flatten"))
    task = auto.checked(task)
    if period is None and task.horizon == math.inf:
        raise InputError("without a period the rule cannot loop; give one, or a finite horizon")
    points = Grid(grid, model.agents)
    rule = RuleFamily(model, points, act, remember, period, task.horizon)
    limit = checked_time_limit(time_limit)
    try:
        return planned(task, Planner("tune", partial(_search, points, rule)), limit, callback)
    except Infeasible as error:
        raise _in_terms_of_the_grid(error.result, task, limit) from None


def _search(grid: Grid, rule: RuleFamily, task: Task, monitor: Monitor) -> None:
    monitor.log.note(method=task.method.name, method_reason=task.method.reason)
    loop.run(GridSearch(task, monitor, grid, rule), task, monitor)


def _in_terms_of_the_grid(nearest: Result, task: Task, time_limit: float | None) -> Infeasible:
    """The refusal, with the parameters, and with remedies that a rule has."""
    # The same task and time limit give the same episodes, and so the result's own figures.
    score = evaluator_for(task, time_limit).score(nearest.controller, nearest.value, final=True)
    settings = nearest.settings
    searched = "of the grid" if settings["exhaustive"] else f"of the {settings['points']:,} tried"
    more_time = "" if settings["exhaustive"] else "allow more time, "
    return Infeasible(
        f"no point {searched} keeps the constraints: in the nearest, with "
        f"{parameters_text(settings['parameters'])}, {'; '.join(score.broken)}. You could "
        f"{more_time}ease the limit, widen the grid, or let `solve` plan without the rule",
        nearest,
    )
