"""The exact value of a controller, and the exact spread of its return.

`evaluate` picks the method from the model and the objective:

    independent parts                     parts.py, or with a risk each part by the rows below
    a finite horizon                      forward.py, and grid.py once large memories fill a grid
    an infinite horizon with a discount   infinite.py, or entropic.py with a risk
    no discount, or the average reward    long_run.py
"""

import contextlib
import math
from collections import deque
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from decpomdp_envs import Controller, DecPOMDP, TooLargeError
from decpomdp_envs.accessors import horizon_on, outcomes_of, parts_of, weighted
from decpomdp_envs.controllers.controller import as_controller
from decpomdp_envs.files import PathLike
from decpomdp_envs.loading import Model, ModelLike, as_tabular
from decpomdp_envs.model.factored.independent.decomposition import Decomposition, paying_model
from decpomdp_envs.model.tabular.metrics import require_known
from decpomdp_envs.sparse import Floats
from planners.evaluation import forward, grid, parts
from planners.evaluation.chain import Chain
from planners.evaluation.entropic import entropic_value
from planners.evaluation.forbidden import require_allowed
from planners.evaluation.infinite import LoopingChain, TooManyMoves, without_remainder
from planners.evaluation.long_run import EndingChain, average_reward
from planners.runtime.constraints import Constraints
from planners.runtime.method import are_parts_exact, can_flatten
from planners.runtime.objective import Objective, as_models, checked_objective, is_open_ended
from planners.runtime.result import Infeasible, Result
from planners.runtime.task import is_estimate


class Moments(NamedTuple):
    """Exact statistics of the discounted return."""

    mean: float
    variance: float
    lowest: float
    highest: float


@forward.within_memory()
def evaluate(
    model: ModelLike | Sequence[ModelLike],
    controller: Controller | PathLike,
    *,
    horizon: int | float | None = None,
    risk: float = 0.0,
    metric: str | None = None,
    average: bool = False,
    constraints: Constraints | None = None,
) -> float:
    """Return the exact value of a controller: the mean of its discounted return `G`.

    A factored model must be small enough to flatten, or fall into independent parts. With a `risk`,
    no term of the reward may read several of those. `simulate` estimates any other value.

    Args:
        model: A model, a built-in's name or a file's path. For a list of them, the result is the
            worst case: the lowest value, or the highest total of a `metric`. The highest is the
            best case of a metric that should be large, so evaluate that on each model.
        controller: A controller that fits the model, or its path.
        horizon: The number of decisions. None means the controller's length, or `math.inf` if it
            loops.
        risk: If not 0, return the entropic value `log(E[exp(risk * G)]) / risk` instead. Positive
            numbers seek risk and negative ones avoid it.
        metric: The name of a metric, which then takes the place of the reward.
        average: Return the long-run reward per decision of a looping controller. It ignores the
            discount.
        constraints: Limits as for `solve`, which the controller must keep in every model.

    Raises:
        Infeasible: If it breaks one. The exception's `result` has the values and the totals.
        InputError: If the controller would take a forbidden action, or if it may never finish an
            episode that has neither a horizon nor a discount.
        TooLargeError: If the evaluation would not fit in memory.
    """
    models = as_models(model)
    given = as_controller(controller)
    objective = checked_objective(models[:1], constraints, risk, average)
    measure = Objective(risk=objective.risk, average=objective.average)
    expectation = Objective(average=objective.average)  # limits hold for that, under any risk
    values = []
    limited = []
    for model in models:
        controller = as_controller(given, model)
        decisions = objective.horizon_of(controller, model, horizon)
        require_allowed(model, controller, decisions)
        for name in [*objective.constraints, *([] if metric is None else [metric])]:
            require_known(name, model.metrics)
        total_of = partial(_total, model, controller, decisions)
        values.append(total_of(measure, metric))
        limited.append({name: total_of(expectation, name) for name in objective.constraints})
    worst = values.index(min(values) if metric is None else max(values))
    _require_kept(objective, given, values, limited, worst, any(map(is_estimate, models)))
    return values[worst]


def _require_kept(
    objective: Objective,
    controller: Controller,
    values: list[float],
    limited: list[dict[str, float]],
    worst: int,
    estimated: bool,
) -> None:
    """Refuse totals that break a limit. Each list has an entry for each model."""
    is_list = len(values) > 1
    broken = [
        limit.excess_text(totals[limit.metric]) + (f" in model {number}" if is_list else "")
        for number, totals in enumerate(limited)
        for limit in objective.limits
        if limit.is_broken_by(totals[limit.metric])
    ]
    if broken:
        result = Result(
            values[worst],
            controller,
            history=(),
            stopped="finished",
            settings=objective.keywords,
            seconds=0.0,
            stderr=math.nan if estimated else 0.0,
            estimated=estimated,
            metrics=limited[worst],
            values=tuple(values) if is_list else (),
            metrics_by_model=tuple(limited),
        )
        raise Infeasible(f"the controller breaks its constraints: {'; '.join(broken)}", result)


def _total(
    model: Model,
    controller: Controller,
    horizon: int | float,
    objective: Objective,
    metric: str | None,
) -> float:
    if metric is not None and objective.risk:
        return _total(weighted(model, 0.0, {metric: 1.0}), controller, horizon, objective, None)
    found = parts_of(model)
    if found is not None and are_parts_exact(model, objective):
        try:
            if objective.risk:
                return entropic_on_parts(found, controller, model.discount, horizon, objective.risk)
            totals = expected_on_parts(found, controller, model.discount, horizon, objective)
            return float(totals[found.totals.index(metric or "")])
        except TooLargeError:  # on tables, only the combinations of memory that occur take room
            if not can_flatten(model):
                raise
    tables = _tables(model, objective)
    if metric is not None:
        tables = weighted(tables, 0.0, {metric: 1.0})
    if objective.average:
        return average_reward(tables, controller)
    return value_on_tables(tables, controller, horizon, objective.risk)


def expected_on_parts(
    found: Decomposition,
    controller: Controller,
    discount: float,
    horizon: int | float,
    objective: Objective,
) -> Floats:
    """The mean of the reward and then of each metric: its total, or its amount per decision."""
    if objective.average:
        return parts.averages(found, controller)
    return parts.totals(found, controller, discount, horizon)


def entropic_on_parts(
    found: Decomposition, controller: Controller, discount: float, horizon: int | float, risk: float
) -> float:
    """The entropic value of a sum of independent returns, which is the sum of their values."""
    teams = parts.teams_of(found, controller)
    values = {}
    for kind, team in teams:
        if id(team) not in values:
            model = paying_model(found.kinds[kind].network, discount)
            part_controller = Controller(team, controller.loop_to)
            values[id(team)] = value_on_tables(model, part_controller, horizon, risk)
    return math.fsum(values[id(team)] for _, team in teams)


def _tables(model: Model, objective: Objective) -> DecPOMDP:
    """The model's tables, or a refusal that says how to estimate the objective's measure."""
    try:
        return as_tabular(model)
    except TooLargeError:
        if objective.measure == "mean":
            raise
    cause = "its agents do not form independent parts"
    if parts_of(model) is not None:
        cause = "the rewards of its parts depend on each other"
    remedy = f").entropic({objective.risk:g})" if objective.risk else ", average=True)"
    raise TooLargeError(
        f"there is no exact {objective.measure} value, since the model is too large to flatten and "
        f"{cause}; estimate it with `planners.simulate(model, controller{remedy}`"
    )


def value_on_tables(
    model: DecPOMDP, controller: Controller, horizon: int | float, risk: float
) -> float:
    """The mean or entropic value of a controller that fits the model. Nothing is checked."""
    if is_open_ended(model, horizon):
        return EndingChain(model, controller).value()
    if horizon == math.inf:
        with contextlib.suppress(TooManyMoves):
            if risk and model.discount:
                return entropic_value(model, controller, risk)
            if not risk:
                return LoopingChain(model, controller).value()
        # The forward pass holds no matrix.
        value_until = partial(value_on_tables, model, controller, risk=risk)
        largest = float(abs(outcomes_of(model).reward).max())
        return without_remainder(value_until, model.discount, largest)
    if risk:
        return float(_ending(model, controller, int(horizon), risk)[forward.MEAN])
    return _mean_return(model, controller, int(horizon))


@forward.within_memory()
def moments(model: DecPOMDP, controller: Controller, horizon: int) -> Moments:
    """The mean, variance and extremes of the discounted return over a finite horizon."""
    ending = _ending(model, controller, int(horizon_on(controller, model, horizon)), 0.0)
    return Moments(*ending[forward.MEAN :].tolist())


def _mean_return(model: DecPOMDP, controller: Controller, horizon: int) -> float:
    chain = Chain(model, controller)
    for decision, nodes in enumerate(forward.walk(model, controller, horizon)):
        if grid.suits(chain, nodes, controller.memory):
            return grid.mean_return(model, controller, chain, nodes, range(decision, horizon))
    return float(nodes.statistics[0, forward.MEAN])


def _ending(model: DecPOMDP, controller: Controller, decisions: int, risk: float) -> Floats:
    return deque(forward.walk(model, controller, decisions, risk), maxlen=1)[0].statistics[0]
