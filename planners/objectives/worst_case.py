"""Robust planning: the lowest of a controller's values on several models."""

from collections.abc import Sequence

import numpy as np

from decpomdp_envs import Controller, DecPOMDP
from decpomdp_envs.accessors import first_of, from_parts, outcomes_of
from decpomdp_envs.loading import Model, as_tabular
from decpomdp_envs.model.tabular.parts import Parts
from decpomdp_envs.model.tabular.tables import Entries, FirstEntries
from decpomdp_envs.sparse import Floats, entry_rows
from planners.objectives.criteria import Criteria
from planners.objectives.expected_return import exact_score
from planners.runtime.evaluator import Evaluator, Score
from planners.runtime.task import Task
from planners.runtime.unmasking import unmasked


class WorstCase(Criteria):
    """The criteria are the values on the models. There is an evaluator for each."""

    def __init__(self, task: Task, evaluators: Sequence[Evaluator]) -> None:
        super().__init__(task, evaluators[0])
        self._evaluators = evaluators
        self.goals = len(evaluators)

    def weighted(self, weights: Floats) -> Model:
        used = np.flatnonzero(weights)
        models = [unmasked(as_tabular(self._task.objective.models[k])) for k in used]
        return _drawn_at_first(models, weights[used] / weights.sum())

    def score(self, controller: Controller, value: float, *, final: bool) -> Score:
        return exact_score(value, self._task.objective.models)

    def completed(self, controller: Controller, score: Score) -> tuple[Controller, Score]:
        values = self.levels(controller)
        worst = self._evaluators[int(values.argmin())]
        return worst.completed(controller, score._replace(values=tuple(values.tolist())))

    def _levels(self, controller: Controller) -> Floats:
        return np.array([evaluator.rank(controller).value for evaluator in self._evaluators])


def _drawn_at_first(models: Sequence[DecPOMDP], chances: Floats) -> DecPOMDP:
    """The model in which one of `models` is drawn at the start, unseen by the agents."""
    if len(models) == 1:
        return models[0]
    *offsets, total = np.cumsum([0, *(len(model.states) for model in models)]).tolist()
    entries = []
    firsts = []
    terminal = np.zeros(total, bool)
    for model, offset, chance in zip(models, offsets, chances, strict=True):
        table = outcomes_of(model)
        first = first_of(model)
        count = len(model.states)
        action, state = np.divmod(entry_rows(table.row_start), count)
        entries.append((action * total + state + offset, table.next_state + offset, *table[2:]))
        firsts.append((first.state + offset, first.observations, chance * first.probability))
        terminal[offset : offset + count] = False if model.terminal is None else model.terminal
    parts = Parts(
        total,
        models[0].actions,
        models[0].observations,
        Entries(*map(np.concatenate, zip(*entries, strict=True))),
        FirstEntries(*map(np.concatenate, zip(*firsts, strict=True))),
        terminal,
    )
    return from_parts(parts, models[0].discount)
