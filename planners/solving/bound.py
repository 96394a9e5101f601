"""`bound`: how much any controller can earn, at most."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial

from decpomdp_envs import DecPOMDP, FactoredDecPOMDP, InputError
from decpomdp_envs.accessors import network_of, parts_of
from decpomdp_envs.errors import checked_time_limit
from decpomdp_envs.loading import Model, ModelLike, as_tabular, is_markov
from planners.factored.bound import bounds
from planners.parts.bound import Summands
from planners.parts.bound import bounds as part_bounds
from planners.runtime.budget import Budget, plain_interrupts
from planners.runtime.constraints import Constraints
from planners.runtime.method import can_flatten
from planners.runtime.objective import Objective, as_models, checked_objective
from planners.runtime.result import Stopped
from planners.runtime.support import require_support
from planners.runtime.task import checked_jobs, is_estimate
from planners.runtime.unmasking import unmasked
from planners.solving.optimism import optimistic, reaches_untried
from planners.tabular.bounds.informed import informed_bound
from planners.tabular.bounds.processes import Processes
from planners.tabular.bounds.table import BoundTable
from planners.tabular.maa.occupancy import first_step
from planners.tabular.maa.rounds import searches

_LEAST_WORK = 1e6
_DEFAULT_WORK = 30e6
_PATIENCE = 3  # rounds without progress, after which a run with no time limit ends
_PROGRESS = 1e-6  # as a share of the bound


@dataclasses.dataclass(frozen=True, repr=False)
class Bound:
    """A proven upper bound on the value of every controller, whatever its memory.

    Attributes:
        upper: The bound.
        method: "Q-MDP", "delayed sharing", "informed bound" or "exact search"; "priced limits"
            under constraints; "sum of parts" or "optimistic blocks" for a factored model; or
            "untried pairs" for the infinite bound of a partly explored estimate.
        optimal: Whether the bound is known to be the optimum itself.
        stopped: Why the work ended: "finished", "time_limit" or "interrupted".
        seconds: The time taken, without compilation.
        estimated: Whether the model is an estimate, so that the bound holds only for that.
        markov: False if that estimate's key is not Markov, so that a controller may earn more than
            the bound in the environment, however many samples the estimate has.
    """

    upper: float
    method: str
    optimal: bool
    stopped: Stopped
    seconds: float
    estimated: bool = False
    markov: bool = True

    def __repr__(self) -> str:
        label = f"optimal={self.optimal}" + ", estimated=True" * self.estimated
        label += "" if self.markov else ", markov=False"
        return f"Bound(upper={self.upper:.6f}, method={self.method!r}, {label})"


class BoundInterrupted(KeyboardInterrupt):
    """Ctrl-C ended the work. `result` is the tightest bound so far."""

    def __init__(self, result: Bound) -> None:
        super().__init__(result)
        self.result = result


def bound(
    model: ModelLike | Sequence[ModelLike],
    horizon: int | float,
    *,
    time_limit: float | None = None,
    jobs: int | None = None,
    constraints: Constraints | None = None,
    risk: float = 0.0,
    average: bool = False,
    max_reward: float | None = None,
) -> Bound:
    """Return the tightest proven upper bound on the optimal value that the time allows.

    Args:
        model: A model, a built-in's name or a file's path. For a list, it bounds the worst case.
        horizon: The number of decisions, or `math.inf` if the discount is below 1.
        time_limit: Seconds, not counting compilation. With None it stops by counting work, so the
            result is the same on every run; that takes up to about a minute.
        jobs: The number of processes. None uses the cores that this process may use.
        constraints: As for `solve`. They enter by their prices, except on a factored model that has
            no exact values.
        risk: As for `solve`. Below 0 the bound is that of the mean, and above 0 there is none.
        average: As for `solve`. There is no bound on the average reward, so true is refused.
        max_reward: For a partly explored estimate, the most that a step can pay. Untried pairs are
            taken to pay that from then on. With None, the bound is infinite if one is in reach.

    Raises:
        KeyboardInterrupt: On Ctrl-C. Once there is a bound, the exception has it as `result`.
    """
    models = as_models(model)
    objective = checked_objective(models, constraints, risk, average)
    horizon = objective.checked_horizon(models[0], horizon)
    seconds = checked_time_limit(time_limit)
    require_support("bound", objective.needs_over(models[0], horizon))
    jobs = checked_jobs(jobs)
    found = list[Bound]()

    def lowest(stopped: Stopped) -> Bound:
        best = min(found, key=lambda candidate: candidate.upper)
        optimal = any(candidate.optimal for candidate in found) and not objective.needs
        spent = sum(candidate.seconds for candidate in found)
        optimal = optimal and not reaches_untried(models[0], horizon)
        estimated = any(map(is_estimate, models))
        markov = all(map(is_markov, models))
        return Bound(best.upper, best.method, optimal, stopped, spent, estimated, markov)

    optimistic_models = [optimistic(member, horizon, max_reward) for member in models]
    for relaxed in optimistic_models:
        budget = Budget(seconds and seconds / len(models), _DEFAULT_WORK)
        try:
            if relaxed is None:
                found.append(Bound(math.inf, "untried pairs", False, "finished", 0.0))
                continue
            ways = _ways(relaxed, objective, horizon, seconds is not None, jobs)
            for done, way in enumerate(ways):
                found.append(way(budget.share(1 / (len(ways) - done))))
        except BoundInterrupted as interruption:
            found.append(interruption.result)
            raise BoundInterrupted(lowest("interrupted")) from None
    return lowest(
        "finished" if all(candidate.stopped == "finished" for candidate in found) else "time_limit"
    )


def _ways(
    model: Model, objective: Objective, horizon: int | float, is_timed: bool, jobs: int
) -> list[Callable[[Budget], Bound]]:
    """The methods that may give the lowest bound."""
    limits = objective.limits
    parts = parts_of(model)

    def tabular(tables: Model, budget: Budget) -> Bound:
        return _tabular_bound(unmasked(as_tabular(tables)), horizon, budget, is_timed, jobs)

    def summed(summands: Summands, budget: Budget) -> Bound:
        def of_part(tables: DecPOMDP, share: Budget) -> tuple[float, bool]:
            part = tabular(tables, share)
            return part.upper, part.optimal and not (parts and parts.couplings)

        found = part_bounds(summands, limits, horizon, model.discount, budget, of_part)
        return _lowest_of(found, "sum of parts" if parts else "priced limits", budget, is_timed)

    ways: list[Callable[[Budget], Bound]] = []
    if parts is not None:
        ways.append(partial(summed, Summands.of_parts(parts, limits)))
        if not parts.couplings:
            return ways
    if isinstance(model, FactoredDecPOMDP) and not can_flatten(model):
        return [*ways, partial(_factored_bound, model, horizon, is_timed)]
    if limits and set(objective.constraints) <= set(model.metrics):
        ways.append(partial(summed, Summands.of_tables(as_tabular(model), limits)))
    return [*ways, partial(tabular, model)]


def _factored_bound(
    model: FactoredDecPOMDP, horizon: int | float, is_timed: bool, budget: Budget
) -> Bound:
    if model.has_terminal_states:
        raise InputError(
            "there is no bound for a model with terminal states that is too large to flatten; "
            "use a smaller team"
        )
    found = bounds(network_of(model), model.discount, horizon, budget)
    return _lowest_of(((upper, False) for upper in found), "optimistic blocks", budget, is_timed)


def _lowest_of(
    found: Iterator[tuple[float, bool]], method: str, budget: Budget, is_timed: bool
) -> Bound:
    """The lowest of some valid bounds, each with whether it is the optimum."""
    upper, optimal = next(found)

    def result(stopped: Stopped) -> Bound:
        return Bound(upper, method, optimal, stopped, budget.elapsed())

    try:
        for tighter, is_optimum in found:
            upper = min(upper, tighter)
            optimal = is_optimum
    except KeyboardInterrupt:
        raise BoundInterrupted(result("interrupted")) from None
    return result("time_limit" if is_timed and not optimal and budget.exhausted() else "finished")


def _tabular_bound(
    model: DecPOMDP, horizon: int | float, budget: Budget, is_timed: bool, jobs: int
) -> Bound:
    table = BoundTable(model, horizon if model.discount else 1, budget)
    upper = loosest = table.first_bound(model)
    optimal = False
    idle = 0
    informed = math.inf

    def result(stopped: Stopped) -> Bound:
        relaxation = "delayed sharing" if upper < loosest - 2 * table.margin(upper) else "Q-MDP"
        method = "exact search" if optimal else "informed bound" if informed < upper else relaxation
        is_optimum = optimal and table.is_sharp(upper)
        return Bound(
            table.proven(min(upper, informed)), method, is_optimum, stopped, budget.elapsed()
        )

    try:
        with plain_interrupts(), Processes(table, jobs) as processes:
            if model.num_agents == 1:
                informed = informed_bound(model, horizon, table.scale.centre, budget)
            first = first_step(model)
            for search in (
                [] if first is None else searches(table, first, lambda: -math.inf, processes)
            ):
                idle = idle + 1 if search.upper >= upper - _PROGRESS * abs(upper) else 0
                upper = min(upper, search.upper)
                optimal = search.finished
                if not is_timed and idle > _PATIENCE and budget.spent > _LEAST_WORK:
                    break
    except KeyboardInterrupt:
        raise BoundInterrupted(result("interrupted")) from None
    timed_out = is_timed and not optimal and budget.exhausted()
    return result("time_limit" if timed_out else "finished")
