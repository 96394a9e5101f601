"""Tasks for learners, each with the values that turn a return into a score."""

import contextlib
import csv
import dataclasses
import json
import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from decpomdp_envs import Controller, InputError, load
from decpomdp_envs.errors import suggestion, whole_number
from decpomdp_envs.loading import Model
from decpomdp_envs.sparse import Floats
from planners.evaluation.monte_carlo import simulate

FOLDER = Path(__file__).with_name("suite")  # `benchmarks/learning_suite.py` writes it
GROUPS = ("coordination", "memory", "teams")

_FEW_EPISODES = 10  # what Stable-Baselines3 and BenchMARL evaluate with by default
_LUCK = 4  # standard errors, by which an estimate may pass a bound
_ROUNDING = 1e-3  # of a score, by which a value that was logged with few digits may pass a bound
_DEVIATION_EPISODES = 2000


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

    def score(self, value: Any, *, episodes: int = _FEW_EPISODES) -> Any:
        """Return 0 at `random` and 1 at `best`, for a number or an array of them.

        Args:
            value: The team's expected return, or an estimate of it. One that is above `bound` by
                more than the luck of its episodes can explain is refused.
            episodes: The fewest episodes that an estimate is the mean of.
        """
        values = np.asarray(value, float) if np.ndim(value) else value
        self._require_possible(values, whole_number(episodes, "episodes"))
        return (values - self.random) / (self.best - self.random)

    def _require_possible(self, values: Any, episodes: int) -> None:
        highest = np.fmax.reduce(np.ravel(values), initial=self.bound, dtype=float)
        excess = highest - self.bound - _ROUNDING * (self.best - self.random)
        if excess > 0 and excess > _LUCK * self._return_deviation / math.sqrt(episodes):
            raise InputError(
                f"no team can earn {highest:.6g} on {self.name!r}, whose proven bound is "
                f"{self.bound:.6g}; count the team's reward once and not for each of its "
                f"{self.model.num_agents} agents, over {self.horizon} decisions, or give "
                f"`episodes` if this is the mean of fewer than {episodes}"
            )

    @cached_property
    def _return_deviation(self) -> float:
        """The standard deviation of one episode's return, for a team that is near the bound."""
        estimate = simulate(self.model, self.controller, episodes=_DEVIATION_EPISODES)
        return estimate.stderr * math.sqrt(_DEVIATION_EPISODES)


class LearningSuite(tuple[LearningTask, ...]):
    """A tuple of tasks, which also finds a task by its name. Its slices and sums are suites."""

    def __getitem__(self, key: Any) -> Any:
        """Return the task with this name or position, or the suite of a slice."""
        if isinstance(key, slice):
            return LearningSuite(super().__getitem__(key))
        return self._named(key) if isinstance(key, str) else super().__getitem__(key)

    def __contains__(self, wanted: object) -> bool:
        """Return whether the suite has this task, or a task of this name."""
        return any(wanted in (task, task.name) for task in self)

    def __add__(self, tasks: Any) -> "LearningSuite":
        """Return the suite with these tasks after its own."""
        return LearningSuite(super().__add__(tasks))

    def scores(
        self, values: Mapping[str, Mapping[str, ArrayLike]], *, episodes: int = _FEW_EPISODES
    ) -> dict[str, Floats]:
        """Return each method's scores, `[run, task]` or `[run, task, checkpoint]`, for `rliable`.

        Args:
            values: For each method, and each task by name, the values of its runs, or their
                learning curves as `[run, checkpoint]`. All methods need the same tasks, which
                come in the order of the suite.
            episodes: As for a task's `score`.
        """
        named = {self._named(name) for runs_by_task in values.values() for name in runs_by_task}
        tasks = [task for task in self if task in named]
        return {
            method: _scores(method, runs_by_task, tasks, episodes)
            for method, runs_by_task in values.items()
        }

    def _named(self, name: str) -> LearningTask:
        tasks = {task.name: task for task in self}
        if name not in tasks:
            hint = suggestion(str(name), list(tasks)) or f"; it has {', '.join(tasks)}"
            raise InputError(f"the suite has no task {name!r}{hint}")
        return tasks[name]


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
        {column: cell if column in texts else json.loads(cell) for column, cell in row.items()}
        for row in rows
    ]
    return LearningSuite(LearningTask(**task) for task in tasks if group in (None, task["group"]))


def _scores(
    method: str, runs_by_task: Mapping[str, ArrayLike], tasks: Sequence[LearningTask], episodes: int
) -> Floats:
    runs = [_runs(method, task.name, runs_by_task.get(task.name, [])) for task in tasks]
    shapes = {task.name: values.shape for task, values in zip(tasks, runs, strict=True)}
    if len(set(shapes.values())) != 1 or runs[0].size == 0:
        raise InputError(
            f"{method!r} needs as many runs, and as many checkpoints, on every task; its values "
            f"have the shapes {shapes}"
        )
    scores = [
        task.score(values, episodes=episodes) for task, values in zip(tasks, runs, strict=True)
    ]
    return np.stack(scores, axis=1)


def _runs(method: str, task: str, values: ArrayLike) -> Floats:
    """Return the values as `[run]` or `[run, checkpoint]`."""
    with contextlib.suppress(TypeError, ValueError):
        runs = np.array(values, float, ndmin=1)
        if runs.ndim <= 2:
            return runs
    raise InputError(
        f"the values of {method!r} on {task!r} must be a number for each run, or a learning curve "
        f"of one length for each run; got {values!r:.80}"
    )
