"""What a plan earns, and what planning anew would add, in each of a family of models."""

import contextlib
import dataclasses
import math
import os
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any

from decpomdp_envs import Controller, InputError
from decpomdp_envs.controllers.controller import as_controller
from decpomdp_envs.errors import checked_time_limit
from decpomdp_envs.files import PathLike
from decpomdp_envs.loading import ModelLike
from planners.diagnosis.sensitivity_report import Sensitivity
from planners.evaluation.exact import evaluate
from planners.objectives.choice import evaluator_for
from planners.runtime.clock import Clock
from planners.runtime.constraints import Constraints
from planners.runtime.evaluator import NO_RANK, Score
from planners.runtime.result import Interrupted, NotKept, Result
from planners.runtime.task import Task
from planners.solving import auto
from planners.solving.reshaping.kept_objective import checked_reshaping
from planners.solving.solve import checked_options, solve

_SHORTEST_SEARCH = 1e-3  # seconds, once the time is used up


def sensitivity(
    models: Mapping[Any, ModelLike] | Sequence[ModelLike],
    controller: Controller | PathLike,
    *,
    horizon: int | float | None = None,
    constraints: Constraints | None = None,
    risk: float | None = None,
    average: bool | None = None,
    time_limit: float | None = None,
    seed: int = 0,
    memory: int | Sequence[int] | None = None,
    shared: bool | Sequence[Sequence[int]] = False,
    jobs: int | None = None,
    options: Mapping[str, Any] | None = None,
) -> Sensitivity:
    """Report a plan's value, metrics and regret in each of several models, as a table and a plot.

    The regret is what the team would gain if it knew the model and planned for that alone. Each of
    those searches starts from `controller`, so a regret is never negative. A longer search may find
    more of it.

    The objective is the one that `controller` records, unless you state another.

    Args:
        models: A dict from names to models. Names that are all numbers, such as a demand, become
            the plot's axis. In a list, a model is named by its position, or by its name or path.
        controller: A controller that fits every model, or its path.
        horizon: As for `simplify`.
        constraints: As for `simplify`.
        risk: As for `simplify`.
        average: As for `simplify`.
        time_limit: Seconds for all the models together, not counting compilation.
        seed: As for `solve`.
        memory: As for `solve`. Like `shared` and `options`, it can keep the new plans as simple as
            `controller`, so that the regret does not count what simplicity costs.
        shared: As for `solve`.
        jobs: As for `solve`.
        options: Those of the planner "auto".
    """
    named = _named(models)
    controller = as_controller(controller)
    options = checked_options(options)
    clock = Clock(checked_time_limit(time_limit))
    cases = []
    for name, model in named:
        with _naming(name):
            task = checked_reshaping(
                [model], controller, horizon, constraints=constraints, risk=risk, average=average
            ).task(seed)
        task = auto.checked(dataclasses.replace(task, options=options))
        with _naming(name):
            cases.append(_Case(name, task, clock.share(1 / len(named))))
    rows = []
    plans = []
    for number, case in enumerate(cases):
        seconds = clock.left() / (len(cases) - number)
        with _naming(case.name):
            plans.append(case.replanned(seconds, memory=memory, shared=shared, jobs=jobs))
            rows.append(case.row(plans[-1]))
    return Sensitivity(rows, plans, cases[0].task.objective)


class _Case:
    """One model of the family, in which the task's initial controller is judged."""

    def __init__(self, name: Hashable, task: Task, time_limit: float | None) -> None:
        assert task.initial is not None
        self.name = name
        self.task = task
        self._controller = task.initial
        self._evaluator = evaluator_for(task, time_limit)
        self._score = self._scored(task.initial)

    def replanned(self, seconds: float, **settings: Any) -> Result | None:
        """The best plan for this model alone, or None if none was found that keeps the limits."""
        task = self.task
        try:
            return solve(
                task.given_model,
                task.horizon,
                initial=self._controller,
                seed=task.seed,
                time_limit=max(seconds - 2 * self._evaluator.seconds, _SHORTEST_SEARCH),
                options=task.options,
                **task.objective.keywords,
                **settings,
            )
        except NotKept:
            return None
        except Interrupted:  # its result is not what the caller asked for
            raise KeyboardInterrupt from None

    def row(self, plan: Result | None) -> dict[str, Any]:
        """The model's row of the report."""
        given = self._score
        best: Score | None = None if plan is None and given.broken else given
        regret_stderr = 0.0
        if plan is not None and plan.controller != self._controller:
            best = self._scored(plan.controller)
            regret_stderr = _stderr_of_gap(best, given)
        # A plan that breaks a limit may earn more than any that keeps it, so it has no regret.
        regret = None if best is None or given.broken else max(best.value - given.value, 0.0)
        return {
            "name": self.name,
            "value": given.value,
            "stderr": given.stderr,
            "metrics": dict(given.metrics),
            "replanned": None if best is None else best.value,
            "regret": regret,
            "broken": list(given.broken),
            "metric_stderr": dict(given.metric_stderr),
            "replanned_stderr": None if best is None else best.stderr,
            "regret_stderr": None if regret is None else regret_stderr,
        }

    def _scored(self, controller: Controller) -> Score:
        task = self.task
        rank = self._evaluator.rank(controller)
        if rank == NO_RANK:  # evaluating it raises the cause
            for metric in (None, *task.objective.constraints):
                run = {"horizon": task.horizon, "average": task.objective.average}
                evaluate(task.given_model, controller, metric=metric, **run)  # type: ignore[arg-type]
        score = self._evaluator.score(controller, rank.value, final=True)
        return self._evaluator.completed(controller, score)[1]


def _stderr_of_gap(one: Score, other: Score) -> float:
    """One evaluator plays the same episodes for both, so the luck that they share cancels."""
    unpaired = math.hypot(one.stderr, other.stderr)
    if one.samples is None or other.samples is None or one.samples.size != other.samples.size:
        return unpaired
    if one.extrapolated or other.extrapolated:  # a part of that error is not the episodes' luck
        return unpaired
    gaps = one.samples - other.samples
    return float(gaps.std(ddof=1)) / math.sqrt(gaps.size) or unpaired


def _named(models: Any) -> list[tuple[Hashable, ModelLike]]:
    if not isinstance(models, Mapping | list | tuple) or not models:
        raise InputError(
            "models must be a dict from names to one or more models, such as "
            f"{{0.7: calm, 1.3: busy}}, or a list of them; got {models!r:.80}"
        )
    if isinstance(models, Mapping):
        return list(models.items())
    return [
        (os.fspath(model) if isinstance(model, str | os.PathLike) else number, model)
        for number, model in enumerate(models)
    ]


@contextlib.contextmanager
def _naming(name: Hashable) -> Iterator[None]:
    """Let a refusal say which model it concerns."""
    try:
        yield
    except InputError as error:
        error.args = (f"in the model {name!r:.80}: {error}",)
        raise
