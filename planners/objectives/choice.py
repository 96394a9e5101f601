"""From a task to the evaluator of its objective."""

import dataclasses

from decpomdp_envs import InputError, TooLargeError
from planners.objectives.average_reward import AverageReward
from planners.objectives.constraints import Constrained
from planners.objectives.criteria import OneCriterion
from planners.objectives.entropic import Entropic
from planners.objectives.expected_return import ExactReturn, SampledReturn
from planners.objectives.parts_return import PartsReturn
from planners.objectives.until_terminal import UntilTerminal
from planners.objectives.worst_case import WorstCase
from planners.runtime.evaluator import Evaluator
from planners.runtime.method import can_flatten
from planners.runtime.objective import Measure
from planners.runtime.support import Need, refusal_of
from planners.runtime.task import Task

_ON_TABLES: dict[Measure, type[ExactReturn]] = {
    "mean": ExactReturn,
    "entropic": Entropic,
    "average": AverageReward,
}


def evaluator_for(task: Task, time_limit: float | None = None) -> Evaluator:
    """The evaluator of the measure, inside that of the worst case or of the constraints."""
    _require_method_suffices(task)
    objective = task.objective
    if objective.models:
        tasks = (dataclasses.replace(task, given_model=model) for model in objective.models)
        return WorstCase(task, list(map(_exact, tasks)))
    measure = SampledReturn(task, time_limit) if task.method.is_sampled else _exact(task)
    if objective.constraints:
        return Constrained(task, measure)
    # Without a discount, the search needs the discounted stand-ins that `tradeoffs/` makes.
    if isinstance(measure, AverageReward | UntilTerminal):
        return OneCriterion(task, measure)
    return measure


def _exact(task: Task) -> ExactReturn:
    if task.method.has_parts:
        return PartsReturn(task)
    if Need.NO_DISCOUNT in task.needs:
        return UntilTerminal(task)
    return _ON_TABLES[task.objective.measure](task)


def _require_method_suffices(task: Task) -> None:
    refusal = refusal_of(task.method.name, task.needs)
    if refusal is None:
        return
    if can_flatten(task.given_model):
        raise InputError(f"{refusal}; drop the option flatten=False")
    raise TooLargeError(
        f"{refusal}, and this one is too large to flatten; use a smaller team, or plan for the "
        "expected discounted return"
    )
