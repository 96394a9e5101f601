"""The mean of the discounted return."""

from decpomdp_envs import Controller
from planners.core.task import Task
from planners.evaluation.evaluator import Score
from planners.evaluation.exact import evaluate


class ExactReturn:
    """The `Evaluator` of a task that has tables."""

    def __init__(self, task: Task) -> None:
        self._task = task

    def rank(self, controller: Controller) -> float:
        return evaluate(self._task.model, controller, horizon=self._task.horizon)

    def rounding(self, rank: float) -> float:
        return 1e-13 * max(abs(rank), abs(self._task.model.expected_reward).max())

    def score(self, controller: Controller, rank: float | None, *, final: bool) -> Score:
        value = self.rank(controller) if rank is None else rank
        return Score(value, 0.0, estimated=self._task.model.samples is not None)
