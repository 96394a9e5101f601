"""`simplify`: its arguments. The search itself is in `shortening`."""

import contextlib
from collections.abc import Callable, Sequence
from functools import partial

from decpomdp_envs import Controller, InputError
from decpomdp_envs.errors import finite_number
from decpomdp_envs.files import PathLike
from decpomdp_envs.loading import ModelLike
from planners.runtime.budget import OutOfTime
from planners.runtime.constraints import Constraints
from planners.runtime.monitor import Monitor
from planners.runtime.result import Result
from planners.runtime.task import Task
from planners.search import loop
from planners.solving.registry import Planner
from planners.solving.reshaping.kept_objective import checked_reshaping
from planners.solving.reshaping.shortening import ShorteningSearch
from planners.solving.solve import planned, require_helpers


def simplify(
    model: ModelLike | Sequence[ModelLike],
    controller: Controller | PathLike,
    *,
    lose: float,
    horizon: int | float | None = None,
    constraints: Constraints | None = None,
    risk: float | None = None,
    average: bool | None = None,
    time_limit: float | None = None,
    seed: int = 0,
    callback: Callable[[Result], object] | None = None,
) -> Result:
    """Return the controller with the shortest listing found, whose value is at most `lose` lower.

    It plans with less memory, shorter periods and agents that act alike, each time from the
    nearest form of `controller`. So the result need not resemble that. If the result loops, give
    `horizon` to evaluate it. Its `settings` have `lines` and `lines_before`, the lengths of the two
    listings, in which agents that act alike count once. A deterministic controller is preferred to
    any stochastic one, if its listing is no longer than that of `controller`.

    The objective is the one that `controller` records, unless you state another.

    Args:
        model: A model, a built-in's name or a file's path. For a list, the worst case counts.
        controller: A controller that fits the model, or its path. If nothing shorter is found,
            it is returned with only its ties and its unreached rules changed.
        lose: How much of its value may be lost. Where values are estimates, that is judged on
            paired episodes, and the result's value comes from fresh ones.
        horizon: The number of decisions. None means the controller's length. If it loops, None
            means the horizon that it records, or else `math.inf`.
        constraints: As for `solve`. None keeps the recorded limits, and `{}` drops them.
        risk: As for `solve`. None keeps the recorded risk, and 0 drops it.
        average: As for `solve`. None keeps what is recorded.
        time_limit: Seconds, not counting compilation.
        seed: As for `solve`.
        callback: As for `solve`. It receives the given controller, and then each shorter one.

    Raises:
        Interrupted: On Ctrl-C, with the shortest controller so far.
    """
    reshaping = checked_reshaping(
        model, controller, horizon, constraints=constraints, risk=risk, average=average
    )
    lose = finite_number(lose, "lose")
    if lose < 0:
        raise InputError(f"lose is an amount of value, and must be 0 or more; got {lose:g}")
    require_helpers(callback, None)
    return simplified(reshaping.task(seed), lose, time_limit, callback)


def simplified(
    task: Task,
    lose: float,
    time_limit: float | None = None,
    callback: Callable[[Result], object] | None = None,
) -> Result:
    """Simplify the initial controller of a task."""
    return planned(task, Planner("simplify", partial(_shorten, lose)), time_limit, callback)


def _shorten(lose: float, task: Task, monitor: Monitor) -> None:
    if monitor.best is None:  # the given controller has no value, which `planned` reports
        return
    search = ShorteningSearch(task, monitor, lose)
    with contextlib.suppress(OutOfTime):
        loop.run(search, task, monitor)
