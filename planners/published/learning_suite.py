"""Tasks for learners, each with the values that turn a return into a score."""

import csv
import dataclasses
import json
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from decpomdp_envs import Controller, InputError, load
from decpomdp_envs.errors import suggestion
from decpomdp_envs.loading import Model
from decpomdp_envs.sparse import Floats

FOLDER = Path(__file__).with_name("suite")  # `benchmarks/learning_suite.py` writes it
GROUPS = ("coordination", "memory", "teams")


@dataclasses.dataclass(frozen=True)
class LearningTask:
    """A built-in model with a horizon, and what is known of it. There is no discount.

    Attributes:
        name: Its name in the suite.
        group: "coordination", "memory" or "teams".
        horizon: The number of decisions.
        random: The value of uniformly random actions.
        memoryless: The best known value with one memory state and a clock.
        best: The best known value.
        bound: A proven upper bound on every value.
        stderr: The largest standard error of the first three values. It is 0 if they are exact.
        builtin: The name of the model, for `load`.
        params: Its parameters.
    """

    name: str
    group: str
    horizon: int
    random: float
    memoryless: float
    best: float
    bound: float
    stderr: float
    builtin: str
    params: dict[str, Any] = dataclasses.field(hash=False)

    @cached_property
    def model(self) -> Model:
        """The model."""
        return load(self.builtin, params=self.params)

    @cached_property
    def controller(self) -> Controller:
        """The controller that earns `best`."""
        return Controller.load(FOLDER / f"{self.name}.json")

    def score(self, value: Any) -> Any:
        """0 at `random` and 1 at `best`, for a number or an array of them."""
        values = np.asarray(value, float) if np.ndim(value) else value
        return (values - self.random) / (self.best - self.random)


class LearningSuite(tuple[LearningTask, ...]):
    """A tuple of tasks."""

    def scores(self, values: Mapping[str, Mapping[str, ArrayLike]]) -> dict[str, Floats]:
        """For each method, its scores `[run, task]`, which is what `rliable` takes.

        Args:
            values: For each method, and each task by name, the values of its runs. All methods
                need the same tasks, which come in the order of the suite.
        """
        named = {name for own in values.values() for name in own}
        known = [task.name for task in self]
        for name in sorted(named.difference(known), key=str):
            raise InputError(f"the suite has no task {name!r}{suggestion(str(name), known)}")
        tasks = [task for task in self if task.name in named]
        return {method: _scores(method, own, tasks) for method, own in values.items()}


def learning_suite(group: str | None = None) -> LearningSuite:
    """Return tasks for learners, with their random, memoryless and best known values.

    Args:
        group: "coordination", "memory" or "teams". None gives all.
    """
    if group is not None and group not in GROUPS:
        hint = suggestion(str(group), GROUPS) or f"; it has {', '.join(GROUPS)}"
        raise InputError(f"the suite has no group {group!r}{hint}")
    with (FOLDER / "tasks.tsv").open(encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file, delimiter="\t", quoting=csv.QUOTE_NONE))
    texts = ("name", "group", "builtin")
    tasks: list[dict[str, Any]] = [
        {name: own if name in texts else json.loads(own) for name, own in row.items()}
        for row in rows
    ]
    return LearningSuite(LearningTask(**own) for own in tasks if group in (None, own["group"]))


def _scores(method: str, values: Mapping[str, ArrayLike], tasks: Sequence[LearningTask]) -> Floats:
    runs = {task.name: np.size(values.get(task.name, [])) for task in tasks}
    if len(set(runs.values())) != 1 or 0 in runs.values():
        raise InputError(f"{method!r} needs as many runs on every task, and has {runs}")
    return np.column_stack([task.score(np.ravel(values[task.name])) for task in tasks])
