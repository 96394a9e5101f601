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
from planners.runtime.objective import is_open_ended
from planners.runtime.task import Task, is_large


def evaluator_for(task: Task, time_limit: float | None, is_exact: bool) -> Evaluator:
    """Unless it `is_exact`, it samples, and so serves only the expected return and constraints."""
    objective = task.objective
    if not is_exact:
        _require_samples_suffice(task)
    if objective.models:
        each = (dataclasses.replace(task, given_model=own) for own in objective.models)
        return WorstCase(task, list(map(_exact, each)))
    plain = _exact(task) if is_exact else SampledReturn(task, time_limit)
    if objective.constraints:
        return Constrained(task, plain)
    return OneCriterion(task, plain) if isinstance(plain, AverageReward | UntilTerminal) else plain


def _exact(task: Task) -> ExactReturn:
    if task.objective.average:
        return AverageReward(task)
    if task.objective.risk:
        return Entropic(task)
    if task.has_parts:
        return PartsReturn(task)
    return (UntilTerminal if is_open_ended(task.given_model, task.horizon) else ExactReturn)(task)


def _require_samples_suffice(task: Task) -> None:
    names = [name for name in task.objective.names if name != "constraints"]
    if is_open_ended(task.given_model, task.horizon):
        names.append("an infinite horizon without a discount")
    if names and is_large(task.given_model):
        raise TooLargeError(
            f"planning for {names[0]} needs the model's tables, and this one is too large to "
            "flatten; use a smaller team, or plan for the expected discounted return"
        )
    if names:
        raise InputError(f"planning for {names[0]} needs tables; drop the option flatten=False")
