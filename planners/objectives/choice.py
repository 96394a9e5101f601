"""From a task to the evaluator of its objective."""

import dataclasses

from decpomdp_envs import InputError, TooLargeError
from planners.objectives.average_reward import AverageReward
from planners.objectives.criteria import Criteria
from planners.objectives.expected_return import ExactReturn, SampledReturn
from planners.objectives.parts_return import PartsReturn
from planners.objectives.until_terminal import UntilTerminal
from planners.runtime.evaluator import Evaluator
from planners.runtime.method import can_flatten
from planners.runtime.support import Need, refusal_of
from planners.runtime.task import Task

# Without a discount, the search needs the discounted stand-ins that `tradeoffs/` makes.
_NEED_CRITERIA = {Need.CONSTRAINTS, Need.WORST_CASE, Need.AVERAGE, Need.NO_DISCOUNT}


def evaluator_for(task: Task, time_limit: float | None = None) -> Evaluator:
    """The evaluator of the measure on each model, joined by `Criteria` if there is more to it."""
    _require_method_suffices(task)
    # Only the search from samples takes the average reward as it takes any other return.
    needs = set(task.needs) - ({Need.AVERAGE} if task.method.is_sampled else set())
    if _NEED_CRITERIA.isdisjoint(needs):
        return _measure(task, time_limit)
    time_for_each = time_limit and time_limit / len(task.models)
    tasks = [dataclasses.replace(task, given_model=model) for model in task.models]
    return Criteria(task, [_measure(on_model, time_for_each) for on_model in tasks])


def _measure(task: Task, time_limit: float | None) -> ExactReturn | SampledReturn:
    if task.method.is_sampled:
        return SampledReturn(task, time_limit)
    if task.method.has_parts:
        return PartsReturn(task)
    if Need.NO_DISCOUNT in task.needs:
        return UntilTerminal(task)
    return AverageReward(task) if task.objective.average else ExactReturn(task)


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
