"""`solve`, the one entry point to planning."""

import contextlib
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NoReturn

from decpomdp_envs import Controller, InputError
from decpomdp_envs.controllers.carrying import carried_over
from decpomdp_envs.controllers.controller import as_controller
from decpomdp_envs.controllers.masking import within_masks
from decpomdp_envs.errors import checked_time_limit, whole_number
from decpomdp_envs.files import PathLike
from decpomdp_envs.loading import ModelLike
from decpomdp_envs.model.protocols import step_limit_of
from planners.evaluation.exact import evaluate
from planners.evaluation.forbidden import require_allowed
from planners.evaluation.long_run import NeverEnds
from planners.objectives.choice import evaluator_for
from planners.objectives.criteria import Criteria
from planners.runtime.clock import Clock
from planners.runtime.constraints import Constraints
from planners.runtime.evaluator import Evaluator
from planners.runtime.monitor import Monitor, StoppedByCallback
from planners.runtime.objective import as_models, checked_objective
from planners.runtime.result import Interrupted, NotKept, Result, Stopped
from planners.runtime.shape import Shape, checked_groups, checked_memory
from planners.runtime.task import Task, checked_jobs
from planners.search.simple_teams import constant_fallback
from planners.solving.few_samples import note_few_samples
from planners.solving.registry import Planner, resolve_planner
from planners.solving.tidying.tidier import Tidier, time_to_tidy


def solve(
    model: ModelLike | Sequence[ModelLike],
    horizon: int | float,
    *,
    memory: int | Sequence[int] | None = None,
    planner: str | Callable[..., Controller] = "auto",
    seed: int = 0,
    time_limit: float | None = None,
    jobs: int | None = None,
    initial: Controller | PathLike | None = None,
    options: Mapping[str, Any] | None = None,
    callback: Callable[[Result], object] | None = None,
    executor: Any = None,
    shared: bool | Sequence[Sequence[int]] = False,
    constraints: Constraints | None = None,
    risk: float = 0.0,
    average: bool = False,
) -> Result:
    """Plan a controller, and return it with its value.

    The value is exact, except on a factored model that is too large to flatten and has no
    independent parts. There it is an estimate, with a standard error.

    Where actions have the same effect, "auto" and "exact" take the plainest. At an observation
    that is never reached they act as at other stages, or as at the nearest one that is.

    Args:
        model: A model, a built-in's name or a file's path. For a list of models with the same
            agents, the controller is planned for the best worst case.
        horizon: The number of decisions, or `math.inf` if the discount is below 1, the model has
            terminal states or `average` is true. A model's `step_limit` takes the place of a longer
            horizon, and the result's `settings` then have it too.
        memory: The most memory states an agent may have: one size, or one for each agent. With
            None the planner chooses.
        planner: "auto", "rscpi", "exact", "jesp" or "random"; or your own function
            `f(model, horizon, *, memory, seed, time_limit, **options) -> Controller`, or its
            address as "module:function".
        seed: With the same seed and settings the result is the same, whatever `jobs` and
            `executor` are, unless the time limit ends the run.
        time_limit: Seconds, not counting compilation.
        jobs: The number of threads. None uses the cores that this process may use.
        initial: A controller to go on from. The result is never worse. For a `centralised` or
            `communicating` model, it may be one for the original.
        options: Settings of the chosen planner. "auto" has `period`, `deterministic`, `flatten`
            and `effort`, "jesp" has `restarts`, and "rscpi" has `temperatures`,
            `step_sizes`, `iterations`, `restarts`, `unreached` and `tilted`.
        callback: Receives each improved result. It may raise `StopIteration` to end the planning
            and have that result returned.
        executor: A `concurrent.futures` executor or a Dask client, to run the batches of "auto"
            and "rscpi" in place of this process's threads.
        shared: True gives all agents one controller, and a list of groups such as
            `[[0, 2], [1, 3]]` gives one to each group. A shared controller is often stochastic.
        constraints: For some of the model's metrics, the most that the expected discounted total
            may be, or a pair `(least, most)` with None for an open end. With a list of models, a
            limit must hold in each. The best controller that keeps limits is often stochastic.
        risk: If not 0, maximise the entropic value, as in `evaluate`. Negative numbers avoid risk.
            Constraints still limit expected totals.
        average: Maximise the long-run reward per decision, whatever the discount. Constraints then
            limit the metrics per decision.

    Raises:
        Infeasible: If no controller was found that keeps the constraints.
        InputError: Also if a sampled limit is on an event too rare to confirm, or if a loop pays
            without end, so that there is no best controller.
        Interrupted: On Ctrl-C, with the best result so far.
    """
    model, *_ = models = as_models(model)
    objective = checked_objective(models, constraints, risk, average)
    chosen = resolve_planner(planner)
    require_helpers(callback, executor)
    sizes = checked_memory(memory, model.num_agents)
    task = Task(
        given_model=model,
        horizon=objective.checked_horizon(model, horizon),
        shape=Shape(sizes, checked_groups(shared, model, sizes)),
        seed=whole_number(seed, "the seed", minimum=0),
        jobs=checked_jobs(jobs),
        initial=None if initial is None else carried_over(as_controller(initial), model),
        options=checked_options(options),
        executor=executor,
        objective=objective,
    )
    result = planned(task, chosen, time_limit, callback)
    note_few_samples(task, result.controller)
    return result


def planned(
    task: Task,
    planner: Planner,
    time_limit: float | None,
    callback: Callable[[Result], object] | None = None,
) -> Result:
    """Run a planner on a task, under a monitor."""
    task = planner.checked(task)
    if task.initial is not None:
        _require_usable(task.initial, task)
        task = dataclasses.replace(task, initial=task.tied(task.initial, "the initial controller"))
    limit = checked_time_limit(time_limit)
    evaluator = evaluator_for(task, limit)
    reserve = time_to_tidy(task, limit) if planner.is_tidied else 0.0
    clock = Clock(limit and limit - evaluator.seconds - reserve)
    fallback = None
    if planner.has_fallback and _has_quick_constant_team(task, evaluator):
        fallback = constant_fallback(task, is_timed=limit is not None)
    monitor = Monitor(evaluator, clock, initial=task.initial, callback=callback, fallback=fallback)
    monitor.log.note(planner=planner.name, **task.objective.keywords)
    if task.horizon == step_limit_of(task.given_model):
        monitor.log.note(step_limit=task.horizon)
    try:
        if task.initial is not None:
            monitor.offer(task.initial)
        planner.plan(task, monitor)
        if not monitor.has_result:
            _refuse_for_lack_of_a_value(task, evaluator)
        stopped: Stopped = "time_limit" if clock.timed_out else "finished"
        if planner.is_tidied:
            clock.limit = clock.limit and clock.limit + reserve
            Tidier(task).tidy_best(monitor)
        return monitor.result(stopped)
    except StoppedByCallback:
        return monitor.result("interrupted")
    except KeyboardInterrupt:
        if monitor.has_result:
            clock.interrupt()
            if planner.is_tidied:
                Tidier(task).tidy_best(monitor)
            with contextlib.suppress(NotKept):
                raise Interrupted(monitor.result("interrupted")) from None
        raise


def _has_quick_constant_team(task: Task, evaluator: Evaluator) -> bool:
    """Whether the chain of the states alone gives such a team's rank, and nothing else would."""
    is_on_tables_alone = task.method.has_tables and not task.method.has_parts
    return is_on_tables_alone and not isinstance(evaluator, Criteria) and task.initial is None


def _refuse_for_lack_of_a_value(task: Task, evaluator: Evaluator) -> NoReturn:
    """Say why no controller had a value. Evaluating the last one raises any other cause."""
    model = task.given_model
    objective = task.objective
    if isinstance(evaluator, Criteria) and evaluator.last is not None:
        last = within_masks(evaluator.last, model)
        with contextlib.suppress(NeverEnds):
            for metric in (None, *objective.constraints):
                evaluate(objective.models or model, last, metric=metric, average=objective.average)
    raise NeverEnds("every controller that was found may never reach a terminal state")


def require_helpers(callback: object, executor: object) -> None:
    """Refuse a `callback` or an `executor` that is none."""
    if callback is not None and not callable(callback):
        raise InputError(f"callback must be a function of one result; got {callback!r}")
    if executor is not None and not hasattr(executor, "submit"):
        raise InputError(
            f"executor must be a concurrent.futures executor or a Dask client; got {executor!r}"
        )


def checked_options(options: object) -> dict[str, Any]:
    """A planner's options as a dict."""
    if options is None:
        return {}
    if not isinstance(options, Mapping) or not all(isinstance(key, str) for key in options):
        raise InputError(f"options must be a dict from names to values; got {options!r}")
    return dict(options)


def _require_usable(initial: Controller, task: Task) -> None:
    for model in task.models:
        task.objective.horizon_of(initial, model, task.horizon)
        require_allowed(model, initial, task.horizon)
    task.shape.require_fit(initial)
